"""Object stores, and all else that has a driver in fsspec but the web."""

import glob
import re
from itertools import takewhile
from typing import Any

from knflow.errors import InputError, KnflowError, import_extra
from knflow.text.addresses import links_of, unsealed
from knflow.text.remote.stream import Pieces, RemoteFile, arriving, release
from knflow.text.sources import changed_while_read

_IN_THE_EXTRA = ("http", "https", "s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "hf")
_HASHES = ("ETag", "md5Hash", "blob_id")  # As S3, Google and Hugging Face name a content's hash.
_STAMPS = (
    *("etag", "generation", "sha", "CRC", "mtime", "modificationTime", "modify"),
    *("last_modified", "LastModified", "updated", "created"),
)
_BLOCK_BYTES = 8 << 20  # Of one request, by a driver that cannot stream.


def require_driver(address: str) -> None:
    """Raise KnflowError, with the command that installs it, if an address's driver is missing."""
    fsspec = import_extra("fsspec", "remote", f"Reading {address}")
    for scheme in (link.partition(":")[0].lower() for link in links_of(address)):
        if scheme not in fsspec.available_protocols() and scheme not in fsspec.registry:
            raise InputError(
                f"{address}: fsspec has no driver for {scheme}://. Check the address; or if "
                "Hadoop can read it, install Hadoop 3 and set HADOOP_HOME."
            )
        try:
            fsspec.get_filesystem_class(scheme)
        except ImportError as error:
            package = (getattr(error.__cause__, "name", None) or scheme).partition(".")[0]
            extra = 'pip install ".[remote]" in the knflow checkout (or: {})'
            command = (extra if scheme in _IN_THE_EXTRA else "{}").format(f"pip install {package}")
            raise KnflowError(
                f"Reading {address} needs the {package} package.\nInstall it with: {command}"
            ) from None


def _located(address: str) -> tuple[Any, str]:
    """Return an address's file system, and its path there."""
    from fsspec.core import url_to_fs

    whole = re.sub(r"^\w+:", lambda scheme: scheme[0].lower(), unsealed(address))
    # fsspec would take any :: in a name for a link of a chain.
    system, path = url_to_fs("::".join(each.replace("::", "\ue000") for each in links_of(whole)))
    return system, path.replace("\ue000", "::")


def _hash_in(info: dict[str, Any]) -> str:
    return next((str(info[name]).strip('"') for name in _HASHES if info.get(name)), "")


def _listed(address: str, info: dict[str, Any]) -> RemoteFile:
    """Return a file. A time or a counter says nothing of the content without the file's address."""
    stamp = next((f"{address} {info[name]}" for name in _STAMPS if info.get(name)), "")
    return RemoteFile(address, info["size"], _hash_in(info) or stamp)


def list_files(pattern: str) -> list[RemoteFile]:
    """Return the files at an address, which is taken as a glob unless it exists as written."""
    system, path = _located(pattern)
    system.invalidate_cache()
    first, *later = links_of(pattern)
    scheme, _, place = first.partition("://")
    parts, own = place.rstrip("/").split("/"), path.rstrip("/").split("/")
    try:
        if (info := system.info(path))["type"] == "file" and not first.endswith("/"):
            return [_listed(pattern, info)]
        found, wild = system.find(path, detail=True), 0
    except FileNotFoundError:
        if not glob.has_magic(path):
            raise
        found = system.glob(path, detail=True)
        wild = len(parts) - len(list(takewhile(lambda part: not glob.has_magic(part), parts)))
        folders = {name for name, each in found.items() if each["type"] == "directory"}
        for folder in folders:
            if not path.endswith("**") and folder.rpartition("/")[0] not in folders:
                found |= system.find(folder, detail=True)
    fixed, depth = parts[: len(parts) - wild], len(list(filter(None, own[: len(own) - wild])))

    def address(name: str) -> str:
        below = list(filter(None, name.split("/")))[depth:]
        return "::".join(
            [f"{scheme}://{'/'.join([*fixed, *below] if any(fixed) else below)}", *later]
        )

    files = {n: each for n, each in found.items() if each["type"] == "file" and n[-1] != "/"}
    return [_listed(address(name), each) for name, each in files.items()]


def _refuse_changed(file: RemoteFile, size: int, info: dict[str, Any]) -> None:
    if size != file.size or _hash_in(info) not in file.version:
        raise changed_while_read(file.address)


def _from_s3(system: Any, path: str, file: RemoteFile, start: int) -> Pieces:
    """Yield an object's bytes from one response. s3fs's own files would ask anew for each block."""
    bucket, key, _ = system.split_path(path)
    request = {"Bucket": bucket, "Key": key, "Range": f"bytes={start}-", **system.req_kw}
    answer = system.call_s3("get_object", **request)
    response = getattr(answer["Body"], "raw_stream", answer["Body"])  # It used to be a proxy.
    try:
        _refuse_changed(file, start + answer["ContentLength"], answer)
        yield from arriving(response.content, system.loop)
    finally:
        release(response, system.loop)


def connect(file: RemoteFile, start: int) -> Pieces:
    """Yield a file's bytes from `start` on. Raises InputError if it is no longer as listed."""
    system, path = _located(file.address)
    if hasattr(system, "call_s3"):
        yield from _from_s3(system, path, file, start)
        return
    with system.open(path, "rb", block_size=_BLOCK_BYTES) as opened:
        opened.seek(start)
        while piece := opened.read(_BLOCK_BYTES):
            if opened.tell() >= (file.size or 0):  # Before the reader can take it for whole.
                system.invalidate_cache()
                _refuse_changed(file, (info := system.info(path))["size"], info)
            yield piece
