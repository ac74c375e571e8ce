"""Holds bytes between two passes: in memory up to a limit, and beyond it in a nameless file."""

import tempfile
import threading
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, Self


class Spool:
    """Any thread may use it."""

    def __init__(self, limit: int, folder: Path | None = None) -> None:
        self._room, self._folder = limit, folder
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file:
            self._file.close()

    def hold(self, pieces: Iterable[bytes | memoryview]) -> Callable[[], bytes]:
        """Keep the pieces, joined. The result fetches them."""
        data = b"".join(pieces)
        with self._lock:
            if len(data) <= self._room:
                self._room -= len(data)
                return lambda: data
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            offset = self._file.seek(0, 2)
            return partial(self._read, self._file, offset, self._file.write(data))

    def _read(self, file: IO[bytes], offset: int, size: int) -> bytes:
        with self._lock:
            file.seek(offset)
            return file.read(size)
