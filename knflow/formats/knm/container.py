"""Read and write the .knm container: columns of fixed-width integers, and their directory."""

import json
import mmap
import struct
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import IO, Any

import numpy as np
import xxhash

from knflow.errors import ModelError
from knflow.formats.info import ModelInfo, check_version, damaged
from knflow.runtime.arrays import Array
from knflow.runtime.pages import FileBytes, StretchWriter
from knflow.text.vocabulary import SMALL, Vocabulary

MAGIC = b"\x89KNFLOW\n"
VERSION = 2  # It added the hash tables. A file without them is still written as version 1.
MAX_WIDTH = 57  # The most that one unaligned 64-bit read is sure to cover.
_HEADER = struct.Struct("<8sQQQQ")  # magic, version; the directory's offset, size and checksum
_ALIGNMENT = 64


class Column(IntEnum):
    """These are the columns that a trie may store for an order.

    Files store the names in lower case, so they must not change. See docs/formats.md.
    """

    TOKENS = 0
    LOG10S = 1
    BACKOFFS = 2
    CHILDREN = 3  # Where each node's children start, one order up; then where the last ones end.
    COUNTS = 4
    ENDS = 5  # The continuation counts, N(• g).
    LOG10_BINS = 6  # If these two exist, LOG10S and BACKOFFS hold indices into them.
    BACKOFF_BINS = 7
    CHILD_BASES = 8  # If these two exist, CHILDREN is packed in blocks.
    CHILD_PLACES = 9
    WORDS = 10  # Order 1 only: the vocabulary.
    MEMBERS = 11  # A class model's own vocabulary; its WORDS name the classes.
    MEMBER_CLASSES = 12
    MEMBER_LOG10S = 13
    WORD_OFFSETS = 14  # With WORDS, these two are a large vocabulary's `WordTable`.
    WORD_SLOTS = 15
    CHILD_REGIONS = 16  # These two are the hash table of `child_table`.
    CHILD_SLOTS = 17


@dataclass(frozen=True)
class Extent:
    """An extent locates a column of `length` values. `offset` and `size` are in bytes."""

    offset: int
    width: int  # In bits.
    length: int
    checksum: int = 0

    @property
    def size(self) -> int:
        return (self.width * self.length + 7) // 8


Directory = dict[tuple[int, Column], Extent]


class KnmWriter:
    """This writes columns whose sizes are known beforehand, in pieces that may be interleaved."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._end = file, _ALIGNMENT
        self._extents: Directory = {}
        self._stretches: dict[tuple[int, Column], StretchWriter] = {}
        self._hashes: dict[tuple[int, Column], xxhash.xxh3_64] = {}

    def reserve(self, n: int, column: Column, width: int, length: int) -> None:
        """Set aside room for a column of `length` values of `width` bits, for `append` to fill."""
        self._extents[n, column] = extent = Extent(self._end, width, length)
        self._stretches[n, column] = StretchWriter(self._file, self._end, self._end + extent.size)
        self._hashes[n, column] = xxhash.xxh3_64()
        self._end += -(-extent.size // _ALIGNMENT) * _ALIGNMENT

    def append(self, n: int, column: Column, values: Array) -> None:
        """Append the bytes of `values` to a reserved column."""
        data = np.ascontiguousarray(values).view(np.uint8)
        self._stretches[n, column].append(data)
        self._hashes[n, column].update(data.data)

    def add(self, n: int, column: Column, values: Array) -> None:
        """Write a whole column at once, as wide as the type of `values`."""
        self.reserve(n, column, values.itemsize * 8, len(values))
        self.append(n, column, values)

    def read(self, n: int, column: Column, start: int, stop: int) -> Array:
        """Read back some values of a complete column. The file must be open to read too."""
        extent = self._extents[n, column]
        size = extent.width // 8
        self._file.seek(extent.offset + start * size)
        return np.frombuffer(
            self._file.read((min(stop, extent.length) - start) * size), f"<u{size}"
        )

    def add_vocabulary(self, vocabulary: Vocabulary) -> None:
        """Add the words and, if there are too many to hash at each opening, their hash table."""
        self.add(1, Column.WORDS, vocabulary.array)
        if len(vocabulary) > SMALL:
            self.add(1, Column.WORD_OFFSETS, vocabulary.offsets)
            self.add(1, Column.WORD_SLOTS, vocabulary.table[0])

    def finish(self, info: ModelInfo) -> None:
        """Write the directory and the header. Every reserved column must be full."""
        assert all(stretch.is_full for stretch in self._stretches.values())
        columns = [
            [
                n,
                column.name.lower(),
                at.offset,
                at.width,
                at.length,
                self._hashes[n, column].intdigest(),
            ]
            for (n, column), at in self._extents.items()
        ]
        directory = json.dumps({"info": info.as_json(), "columns": columns}).encode()
        checksum = xxhash.xxh3_64_intdigest(directory)
        self._file.seek(self._end)
        self._file.write(directory)
        self._file.seek(0)
        version = VERSION if (1, Column.WORD_SLOTS) in self._extents else 1
        self._file.write(_HEADER.pack(MAGIC, version, self._end, len(directory), checksum))


def _extent(numbers: list[Any], limit: int) -> Extent:
    """Return a directory entry as an extent. Raises ValueError unless it ends by `limit`."""
    extent = Extent(*numbers)
    if not all(type(number) is int and number >= 0 for number in numbers):
        raise ValueError("a column has an impossible place")
    if extent.offset + extent.size > limit or not (
        0 < extent.width <= MAX_WIDTH or extent.width == 64
    ):
        raise ValueError("a column lies outside the file")
    return extent


def read_directory(
    name: Path | str, data: mmap.mmap | bytes | FileBytes
) -> tuple[ModelInfo, Directory]:
    """Return the facts and the columns of a .knm file. `name` is used only in errors.

    Each column is sure to lie inside `data`, with 64 bytes to spare, but its checksum is not
    tested. Raises ModelError if the file is not .knm, is damaged or has a newer version.
    """
    if data[: len(MAGIC)] != MAGIC[: len(data)]:
        raise ModelError(f"{name} is not a .knm file. Name a model that knflow made.")
    if len(data) < _HEADER.size:
        raise damaged(name, "it is cut off")
    _, version, offset, size, checksum = _HEADER.unpack(data[: _HEADER.size])
    check_version(name, version, VERSION)
    if offset + size > len(data):
        raise damaged(name, f"it is cut off: {len(data):,} of {offset + size:,} bytes")
    if xxhash.xxh3_64_intdigest(text := data[offset : offset + size]) != checksum:
        raise damaged(name, "its directory fails the checksum")
    try:
        found = json.loads(text)
        return ModelInfo.from_json(found["info"]), {
            (n, Column[column.upper()]): _extent(numbers, min(offset, len(data) - _ALIGNMENT))
            for n, column, *numbers in found["columns"]
        }
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise damaged(name, error) from None
