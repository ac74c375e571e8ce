"""Hold data between two passes: in memory up to a limit, and beyond that in a temporary file."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from knflow.runtime import system
from knflow.runtime.arrays import Array, as_bytes


@dataclass(frozen=True)
class Fetch:
    """Calling this returns an array that a spool holds.

    `discard` frees its room, and that of the slices before it in the same `hold_cut`. None of them
    may be fetched afterwards.
    """

    read: Callable[[], Array]
    discard: Callable[[], None]

    def __call__(self) -> Array:
        return self.read()


class Spool:
    """A spool keeps arrays for later, up to `limit` bytes in memory and the rest on disk.

    Any thread may use it. Its temporary file, in `folder`, is deleted when its `with` block ends or
    when the spool is garbage-collected.
    """

    def __init__(self, limit: int, folder: Path | None = None) -> None:
        self._room, self._folder, self._end = limit, folder, 0
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file:
            self._file.close()

    def hold(self, pieces: Iterable[bytes | memoryview]) -> Fetch:
        """Keep the pieces, joined, and return a function that fetches them as an array of bytes."""
        # Unlike bytes.join, this copies without holding the GIL.
        data = np.concatenate([as_bytes(piece) for piece in pieces])
        return self.hold_cut(data, [len(data)])[0]

    def hold_cut(self, rows: Array, stops: list[int]) -> list[Fetch]:
        """Keep an array, and return a function for each of `stops` that fetches one slice of it.

        A slice runs from the previous stop, or from row 0, up to its own stop. The array may be
        kept without a copy, so it must not be changed afterwards.
        """
        cuts, rows = list(pairwise([0, *stops])), np.ascontiguousarray(rows)
        with self._lock:
            if rows.nbytes <= self._room:
                self._room -= rows.nbytes
                rows = rows if rows.base is None else rows.copy()  # The base may be far larger.
                return [self._in_memory(rows, *cut) for cut in cuts]
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset, self._end = self._end, self._end + rows.nbytes
        data, written = rows.reshape(-1).view(np.uint8), 0
        while written < len(data):
            written += system.write_at(self._file, data[written:].data, offset + written)
        return [self._on_disk(rows, offset, *cut) for cut in cuts]

    @staticmethod
    def _in_memory(rows: Array, start: int, stop: int) -> Fetch:
        def discard() -> None:
            system.discard_memory(rows.ctypes.data, rows.ctypes.data + rows[:stop].nbytes)

        return Fetch(lambda: rows[start:stop], discard)

    def _on_disk(self, rows: Array, offset: int, start: int, stop: int) -> Fetch:
        assert self._file
        first, last = (offset + row * rows.strides[0] for row in (start, stop))
        read = partial(self._read, first, (stop - start, *rows.shape[1:]), rows.dtype)
        return Fetch(read, partial(system.discard_bytes, self._file, offset, last))

    def _read(self, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
        assert self._file
        rows, done = np.empty(shape, dtype), 0
        data = rows.reshape(-1).view(np.uint8)
        while done < len(data):
            done += system.read_at(self._file, data[done:].data, offset + done)
        return rows
