"""Holds tables between two passes: in memory up to a limit, and beyond it in a nameless file."""

import tempfile
import threading
from collections import defaultdict
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import IO, Generic, Self, TypeVar

from knflow.formats import blocks

Table = TypeVar("Table")


class Spool(Generic[Table]):
    """Any thread may add or pop."""

    def __init__(self, limit: int, folder: Path | None = None) -> None:
        self._room, self._folder = limit, folder
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._held: dict[Hashable, list[bytes | tuple[int, int]]] = defaultdict(list)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file:
            self._file.close()

    def add(self, key: Hashable, table: Table) -> None:
        data = b"".join(blocks.encode(table))
        with self._lock:
            if len(data) <= self._room:
                self._room -= len(data)
                self._held[key].append(data)
                return
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._held[key].append((self._file.seek(0, 2), len(data)))
            self._file.write(data)

    def _read(self, offset: int, size: int) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    def drain(self, key: Hashable) -> Iterator[Table]:
        """The tables under `key`, one at a time and in no fixed order. The spool forgets them."""
        held = self._held.pop(key, [])
        while held:
            entry = held.pop()
            yield blocks.decode(entry if isinstance(entry, bytes) else self._read(*entry))

    def pop(self, key: Hashable) -> list[Table]:
        return list(self.drain(key))
