"""A checksum for a file that is written out of order or grows later, with each byte hashed once.

It is the sum, modulo 2^64, of the XXH3 hash of each piece of the file, with the piece's number as
the seed. A writer hashes the whole pieces that it writes. Only the rest are read back.
"""

from collections.abc import Iterable
from typing import IO, NamedTuple

import xxhash

from knflow.runtime.arrays import Bytes

PIECE = 1 << 20  # Manifests store these checksums, so it cannot change.


class Stretch(NamedTuple):
    """The pieces of a file from `first` up to `stop`, and the sum of their hashes."""

    first: int
    stop: int
    total: int


class StretchHasher:
    """Hashes the whole pieces among bytes that are written one after another from `offset` on."""

    def __init__(self, offset: int) -> None:
        self._first = self._stop = -(-offset // PIECE)
        self._offset, self._total, self._digest = offset, 0, xxhash.xxh3_64(seed=self._first)

    def add(self, data: Bytes) -> None:
        """Take the next bytes."""
        while len(data):
            part, data = data[: PIECE - self._offset % PIECE], data[PIECE - self._offset % PIECE :]
            if self._offset >= self._first * PIECE:
                self._digest.update(part.data)
            self._offset += len(part)
            if self._offset == (self._stop + 1) * PIECE:
                self._total, self._stop = self._total + self._digest.intdigest(), self._stop + 1
                self._digest = xxhash.xxh3_64(seed=self._stop)

    @property
    def stretch(self) -> Stretch:
        return Stretch(self._first, self._stop, self._total % (1 << 64))


def sum_of_pieces(file: IO[bytes], size: int, known: Iterable[Stretch] = ()) -> int:
    """Return the checksum of a file's first `size` bytes, reading all but the `known` stretches."""
    unknown, total = set(range(-(-size // PIECE))), 0
    for first, stop, part in known:
        unknown.difference_update(range(first, stop))
        total += part
    for number in sorted(unknown):
        file.seek(number * PIECE)
        total += xxhash.xxh3_64_intdigest(file.read(min(PIECE, size - number * PIECE)), number)
    return total % (1 << 64)
