"""What all of a folder's Hadoop jobs take to the nodes: the packed environment, and kernels.

Each is uploaded once, under a hash of its content. YARN then also fetches it once for each node.
"""

import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from knflow.runtime import kernel_cache
from tasks.store import hdfs
from tasks.store.contents import hash_of_values
from tasks.store.java import HadoopError

SHIPPED = "shipped"  # The folder for them, beside the stages.
KERNELS = "kernels.zip"  # As a task finds it in its working folder.


def _exists(address: str) -> bool:
    return bool(hdfs.matching(hdfs.literal(address)))


def _upload_whole(file: Path, address: str) -> None:
    """Upload a file so that no one sees a part of it."""
    hdfs.upload(file, temporary := f"{address}.{secrets.token_hex(4)}.tmp")
    try:
        hdfs.rename(temporary, address)
    finally:
        hdfs.remove(temporary)


def _remove_others(address: str) -> None:
    """Remove what was shipped earlier in a file's place."""
    for each in hdfs.matching(f"{hdfs.literal(address.rpartition('-')[0])}-*"):
        if each.name != address.rpartition("/")[2]:
            hdfs.remove(each.address)


def ship_environment(archive: Path, content: str, root: str) -> str:
    """Return the address of a packed environment's copy. `content` is the hash of its bytes."""
    suffix = ".zip" if archive.suffix == ".zip" else ".tgz"  # YARN unpacks it by its name.
    if not _exists(address := f"{root}/{SHIPPED}/environment-{content}{suffix}"):
        _remove_others(address)
        _upload_whole(archive, address)
    return address


def ship_kernels(root: str, code: str, scratch: Path) -> tuple[str, str]:
    """Return the address of all known kernels, and the folder in which tasks leave new ones.

    They are those of this machine, and those that earlier tasks of this `code` had to compile, as
    for another processor. The client never loads the latter.
    """
    new = f"{root}/{SHIPPED}/compiled-{hash_of_values(code)[:16]}"
    theirs = {each.name: each for each in hdfs.listing(new) if each.name.endswith(".kernel")}
    ours = kernel_cache.files()
    address = f"{root}/{SHIPPED}/kernels-{hash_of_values(sorted({*ours, *theirs}))[:16]}.zip"
    if not _exists(address):
        with zipfile.ZipFile(
            scratch / KERNELS, "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as packed:
            for name, path in ours.items():
                packed.writestr(name, path.read_bytes())
            for name in theirs.keys() - ours.keys():
                packed.writestr(name, bytes(hdfs.read(theirs[name].address, 0, theirs[name].size)))
        _remove_others(address)
        _remove_others(new)
        _upload_whole(scratch / KERNELS, address)
    return address, new


@contextmanager
def shipped_kernels(new: str) -> Iterator[None]:
    """Let a task use the kernels that came with it, and leave any that it compiles in `new`."""
    (folder := Path("kernels").absolute()).mkdir(0o700, exist_ok=True)
    with zipfile.ZipFile(KERNELS) as packed:
        packed.extractall(folder)
    for path in folder.iterdir():
        path.chmod(0o600)  # Whatever the umask, or they would not be trusted.
    os.environ[kernel_cache.SHIPPED] = str(folder)
    known = kernel_cache.files()
    yield
    for name, path in kernel_cache.files().items():
        if name not in known:
            with suppress(HadoopError):  # Another task has left the same.
                _upload_whole(path, f"{new}/{name}")


def remove_if_alone(root: str) -> None:
    """Remove what was shipped for a folder's jobs, once none of their stages is left."""
    if [each.name for each in hdfs.listing(root)] == [SHIPPED]:
        hdfs.remove(f"{root}/{SHIPPED}")
