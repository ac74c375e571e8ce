"""Hold data between two passes: in memory up to a limit, and beyond that in a temporary file."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np

from knflow.runtime import system
from knflow.runtime.arrays import Array, as_bytes

Fetch = Callable[[], Array]


class _Slice(NamedTuple):
    """Fetches a slice of an array that is held in memory."""

    rows: Array
    start: int
    stop: int

    def __call__(self) -> Array:
        return self.rows[self.start : self.stop]


def discard_through(fetch: Fetch) -> None:
    """Free the memory of a slice from `hold_cut` and of those before it. None is fetched again."""
    if isinstance(fetch, _Slice):
        system.discard_memory(fetch.rows.ctypes.data, fetch.rows[: fetch.stop].nbytes)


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
                return [_Slice(rows, *cut) for cut in cuts]
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset, self._end = self._end, self._end + rows.nbytes
        data, written = rows.reshape(-1).view(np.uint8), 0
        while written < len(data):
            written += system.write_at(self._file, data[written:].data, offset + written)
        return [
            partial(
                self._read,
                offset + start * rows.strides[0],
                (stop - start, *rows.shape[1:]),
                rows.dtype,
            )
            for start, stop in cuts
        ]

    def _read(self, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
        assert self._file
        rows, done = np.empty(shape, dtype), 0
        data = rows.reshape(-1).view(np.uint8)
        while done < len(data):
            done += system.read_at(self._file, data[done:].data, offset + done)
        return rows
