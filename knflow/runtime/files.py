"""Replace a file so that readers see the old one or the new one, never a part."""

import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def publish(finished: Path, target: Path) -> None:
    """Move a finished file over `target`, after its bytes have reached the disk."""
    with finished.open("r+b") as file:
        os.fsync(file.fileno())
    finished.replace(target)


@contextmanager
def writing_back(path: Path) -> Iterator[None]:
    """Keep sending a growing file to the disk, so that `publish` has little left to wait for."""
    finished = threading.Event()
    failures: list[OSError] = []

    def flush() -> None:
        while not finished.wait(0.05):
            try:
                with suppress(FileNotFoundError), path.open("rb") as file:
                    os.fsync(file.fileno())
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


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A temporary path beside `target`, which becomes `target` if the block succeeds."""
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
