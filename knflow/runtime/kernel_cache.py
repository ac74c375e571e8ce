"""Keep kernels' machine code on disk.

To load such a file is to run it. So none is read from a place that another user could write.
"""

import logging
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import xxhash

from knflow.runtime import system
from knflow.runtime.files import replacing

SHIPPED = "KNFLOW_SHIPPED_KERNELS"  # This variable names one more folder, in a cluster's task.
NO_FOLDER = "no folder to keep compiled kernels in; set NUMBA_CACHE_DIR to one that is yours alone"


@cache
def say_once(message: str, level: int = logging.INFO) -> None:
    """Log a message, unless this process has done so before."""
    logging.getLogger("knflow").log(level, message)


def _is_trusted(path: Path) -> bool:
    """Return whether only this user and root can write a folder or a file, which must exist."""
    return system.is_private(path, path.stat())


def _folders() -> list[Path]:
    """Return the folders for the cache, the preferred one first."""
    return [*_own_folders(), *map(Path, filter(None, [os.environ.get(SHIPPED)]))]


def _own_folders() -> list[Path]:
    own = system.cache_folder() / "knflow"
    if not (chosen := os.environ.get("NUMBA_CACHE_DIR")):
        return [Path(__file__).with_name("__pycache__"), own]
    with suppress(OSError):
        if not _is_trusted(Path(chosen, "knflow")):
            message = (
                f"other users can write to {Path(chosen, 'knflow')}, so no kernel is kept there"
            )
            say_once(message, logging.WARNING)
            return [own]
    return [Path(chosen, "knflow")]


def files() -> dict[str, Path]:
    """Return the cached files that may be loaded, by name."""
    found = (path for folder in _folders()[::-1] for path in folder.glob("*.kernel"))
    return {p.name: p for p in found if _is_trusted(p.parent) and _is_trusted(p)}


def is_empty() -> bool:
    """Return whether no kernel has been compiled yet, as after an installation."""
    return not any(next(each.glob("*.kernel"), None) and _is_trusted(each) for each in _folders())


def read(name: str) -> list[bytes] | None:
    """Return the two object files cached under a name, or None if they are missing or damaged.

    A cached file holds a checksum, the size of the first object file, and then both object files.
    """
    for folder in _folders():
        with suppress(OSError), system.open_to_read(folder / name) as file:
            if _is_trusted(folder) and system.is_private(folder / name, os.fstat(file.fileno())):
                data = file.read()
                if data[:8] == xxhash.xxh3_64_digest(data[8:]):
                    cut = 16 + int.from_bytes(data[8:16])
                    return [data[16:cut], data[cut:]]
    return None


def writable_folder() -> Path | None:
    """Return the folder that new kernels go to, which is made if need be, or None."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(0o755, parents=True, exist_ok=True)
            if _is_trusted(folder):
                (probe := folder / f".{os.getpid()}.tmp").touch()
                probe.unlink()
                return folder
    return None


def keep(name: str, objects: list[bytes]) -> None:
    """Cache a kernel's two object files, or warn that there is no place for them."""
    data = len(objects[0]).to_bytes(8) + b"".join(objects)
    with suppress(OSError):
        if folder := writable_folder():
            with replacing(folder / name) as path:
                path.touch(0o644)
                path.write_bytes(xxhash.xxh3_64_digest(data) + data)
            return
    say_once(NO_FOLDER, logging.WARNING)
