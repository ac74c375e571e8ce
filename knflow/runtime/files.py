"""Replace a file so that readers see the old one or the new one, never a part."""

import errno
import os
import secrets
import shutil
import stat
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from knflow.errors import OptionError
from knflow.runtime import system

STDOUT = 1
_CACHED = 32 << 20


def publish(finished: Path, target: Path) -> None:
    """Move a finished file over `target`, after its bytes have reached the disk."""
    with finished.open("r+b") as file:
        os.fsync(file.fileno())
    system.replace(finished, target)


def link_or_copy(file: Path, new_name: Path) -> None:
    """Give a file a second name, or if its file system has no hard links, a copy."""
    try:
        os.link(os.path.realpath(file), new_name)
    except (FileExistsError, FileNotFoundError):
        raise
    except OSError:
        shutil.copyfile(file, new_name)


@contextmanager
def writing_back(path: Path, is_read_soon: bool = True) -> Iterator[None]:
    """Keep flushing a growing file to disk while the `with` block runs.

    `publish` then has little left to wait for. If a flush fails, its OSError is raised at the end
    of the block. Unless the file `is_read_soon`, what is flushed may leave the system's cache.
    """
    finished = threading.Event()
    failures: list[OSError] = []

    def flush() -> None:
        while not finished.wait(0.05):
            try:
                with suppress(FileNotFoundError), path.open("r+b") as file:
                    os.fsync(file.fileno())
                    if not is_read_soon:
                        system.drop_from_cache(file)
            except OSError as error:  # The system reports it only once.
                failures.append(error)

    (thread := threading.Thread(target=flush)).start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
    if failures:
        raise failures[0]


def write_through(file: IO[bytes], pieces: Iterable[bytes | memoryview]) -> None:
    """Write a long output in a way that lets the system reuse the same few pages of its cache."""
    waiting = 0
    for piece in pieces:
        if (waiting := waiting + file.write(piece)) >= _CACHED:
            system.drop_from_cache(file)
            waiting = 0


def is_stream(target: Path) -> bool:
    """Return whether a path is a pipe, a device or a descriptor, which cannot be replaced."""
    is_descriptor = target.as_posix().startswith(
        ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")
    )
    return is_descriptor or (target.exists() and not (target.is_file() or target.is_dir()))


def folder_beside(target: Path) -> Path:
    """Return the folder for the temporary files that writing `target` needs."""
    return Path(tempfile.gettempdir()) if is_stream(target) else target.parent


@contextmanager
def _copying_to(stream: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield (temporary := Path(folder, stream.name))
        with temporary.open("rb") as finished, system.open_to_append(stream) as out:
            shutil.copyfileobj(finished, out)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file becomes `target` if the `with` block succeeds.

    A symbolic link stays, and the file behind it is replaced. A pipe or a device gets a copy.
    Raises IsADirectoryError if `target` is a folder.
    """
    if is_stream(target):
        with _copying_to(target) as temporary:
            yield temporary
        return
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(target))
    target = Path(os.path.realpath(target)) if target.is_symlink() else target
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        publish(temporary, target)
    except OSError as error:
        if error.filename == str(temporary):
            error.filename = str(target)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _identity(file: str | os.PathLike[str] | int) -> tuple[int, int] | None:
    """Return the device and inode of a regular file, or None for anything else."""
    with suppress(OSError, ValueError):
        if stat.S_ISREG((status := os.stat(0 if file == "-" else file)).st_mode):
            return status.st_dev, status.st_ino
    return None


def refuse_to_overwrite(outputs: Iterable[Any], inputs: Iterable[Any]) -> None:
    """Raise OptionError if an output is the same file as an input, under any name.

    Each item is a path, `-` for standard input, the descriptor STDOUT, or None, which is ignored.
    """
    read = {_identity(name): name for name in inputs if name is not None}
    for output in outputs:
        if output is not None and (found := _identity(output)) and found in read:
            name = "standard output" if output == STDOUT else output
            source = "standard input" if read[found] == "-" else read[found]
            raise OptionError(f"writing {name} would destroy the input {source}. Write elsewhere.")
