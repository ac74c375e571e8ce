"""Encode rows in SQLite's record format (https://www.sqlite.org/fileformat2.html, section 2.1).

A *cell* is a row as a b-tree page holds it: the size of its record, and then the record. A record
is a header, with its own size and a serial type for each column, and then the columns' bytes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import uint64

from knflow.formats.printing import FIXED_MINUS_INFINITY
from knflow.runtime.arrays import Array, Bytes, Int, Integers, offsets_of
from knflow.runtime.intrinsics import copy, store, swap_bytes
from knflow.runtime.kernels import inlined, kernel
from knflow.text.byte_strings import joined_strings, sum_of_hashes

NULL = FIXED_MINUS_INFINITY  # In a column of integers, so that such a logarithm is stored as NULL.
TEXT = 13  # The serial type of an empty text. Each byte adds 2.


@dataclass(frozen=True)
class Texts:
    """This is a column of text, in which row i is data[starts[i]:stops[i]]."""

    data: Bytes
    starts: Integers
    stops: Integers

    @classmethod
    def of(cls, values: Sequence[bytes]) -> Self:
        """Return a column with a copy of these byte strings."""
        offsets = offsets_of(np.fromiter(map(len, values), np.int64, len(values)))
        return cls(np.frombuffer(bytearray().join(values), np.uint8), offsets[:-1], offsets[1:])

    def __getitem__(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.stops[row]].tobytes()


@dataclass(frozen=True)
class Cells:
    """These are consecutive cells, of which row i is data[offsets[i]:offsets[i + 1]]."""

    data: Bytes
    offsets: Integers

    @classmethod
    def empty(cls) -> Self:
        """Return a table with no rows."""
        return cls(np.empty(0, np.uint8), np.zeros(1, np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence["Cells"]) -> Self:
        """Return a copy of the rows of all `parts`, of which there must be at least one."""
        data = np.concatenate([part.bytes for part in parts])
        return cls(data, offsets_of(np.concatenate([part.sizes for part in parts])))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def sizes(self) -> Integers:
        return np.diff(self.offsets)

    @property
    def bytes(self) -> Bytes:
        return self.data[self.offsets[0] : self.offsets[-1]]

    def keys(self) -> Texts:
        """Return the first column, which must be text."""
        starts, stops = np.empty((2, len(self)), np.int64)
        _find_keys(self.data, self.offsets, starts, stops)
        return Texts(self.data, starts, stops)

    def slice(self, start: int, stop: int) -> Self:
        """Return the rows from `start` to `stop`, without a copy."""
        return type(self)(self.data, self.offsets[start : stop + 1])

    def take(self, rows: Integers) -> Self:
        """Return a copy of the rows with these indices, in this order."""
        return type(self)(*joined_strings(self.data, self.offsets[rows], self.sizes[rows]))

    def checksum(self) -> int:
        """Return the sum of the rows' hashes modulo 2^64, which does not depend on their order."""
        return sum_of_hashes(self.data, self.offsets) % (1 << 64)


@inlined
def varint_size(value: int) -> int:
    size = 1
    while value >> 7 * size:
        size += 1
    return size


@inlined
def put_varint(value: int, out: Bytes, at: int) -> int:
    """Write a value below 2^56 to `out` from `at`, 7 bits a byte, and return where it ends."""
    for shift in range(7 * varint_size(value) - 7, 0, -7):
        out[uint64(at)] = value >> shift | 128
        at += 1
    out[uint64(at)] = value & 127
    return at + 1


@inlined
def read_varint(data: Bytes, at: int) -> tuple[Int, int]:
    """Return the variable-length integer of up to 8 bytes at data[at], and where it ends."""
    value: Int = 0
    while data[uint64(at)] > 127:
        value, at = value << 7 | data[uint64(at)] & 127, at + 1
    return value << 7 | data[uint64(at)], at + 1


@inlined
def _serial_type(value: int, size: int) -> tuple[int, int]:
    """Return a field's serial type, and how many bytes it takes in the record.

    `size` is the length of a text, or is negative if the field is the integer `value`.
    """
    if size >= 0:
        return TEXT + 2 * size, size
    if value == NULL:
        return 0, 0
    if 0 <= value <= 1:
        return 8 + value, 0
    bits = value ^ value >> 63
    size = 1 + (bits >= 1 << 7) + (bits >= 1 << 15) + (bits >= 1 << 23)
    return (size, size) if bits < 1 << 31 else (5, 6) if bits < 1 << 47 else (6, 8)


@inlined
def put_field(value: Int, out: int) -> tuple[int, int]:
    """Write an integer field at the address `out`, and return its serial type and where it ends.

    It may overwrite 8 bytes from `out` on.
    """
    serial, size = _serial_type(value, -1)
    store(out, swap_bytes(value << (64 - 8 * size & 63)))
    return serial, out + size


@kernel
def _write_cells(values: Integers, sizes: Integers, out: Bytes, offsets: Integers) -> None:
    """Write a cell per row to `out`, and their bounds to `offsets`, which is (rows + 1,).

    `values` and `sizes` are (columns, rows). A text's value is its address, and an integer's size
    is negative. `out` needs 8 bytes to spare. The header's size must fit in a byte, as it does for
    up to 25 columns.
    """
    at = 0
    for row in range(values.shape[1]):
        header, body = 1, 0
        for column in range(len(values)):
            serial, size = _serial_type(values[column, row], sizes[column, row])
            header, body = header + varint_size(serial), body + size
        offsets[row] = at
        in_header = put_varint(header + body, out, at)
        out[uint64(in_header)], at, in_header = header, in_header + header, in_header + 1
        for column in range(len(values)):
            value = values[column, row]
            serial, size = _serial_type(value, sizes[column, row])
            in_header = put_varint(serial, out, in_header)
            if serial >= TEXT:
                copy(out.ctypes.data + at, value, size)
            else:
                put_field(value, out.ctypes.data + at)
            at += size
    offsets[values.shape[1]] = at


def cells_of(columns: Sequence[Texts | Array | int], rows: int) -> Cells:
    """Encode a table. Each column holds text, or integers, or one integer for all the rows."""
    values = np.empty((len(columns), rows), np.int64)
    sizes = np.full((len(columns), rows), -1, np.int64)
    room = rows * (6 + 9 * len(columns)) + 8
    for index, column in enumerate(columns):
        if isinstance(column, Texts):
            np.add(column.starts, column.data.ctypes.data, out=values[index])
            room += int(np.subtract(column.stops, column.starts, out=sizes[index]).sum())
        else:
            values[index] = column
    out, offsets = np.empty(room, np.uint8), np.empty(rows + 1, np.int64)
    _write_cells(values, sizes, out, offsets)
    return Cells(out[: offsets[-1]], offsets)


@kernel
def _find_keys(data: Bytes, offsets: Integers, starts: Integers, stops: Integers) -> None:
    """Write the bounds of each cell's first column to `starts` and `stops`, which are (rows,).

    Each header's size must fit in a byte.
    """
    for row in range(len(starts)):
        at = read_varint(data, offsets[row])[1]
        starts[row] = at + data[uint64(at)]
        stops[row] = starts[row] + (read_varint(data, at + 1)[0] - TEXT >> 1)


@kernel
def _find_cells(data: Bytes, offsets: Integers) -> None:
    """Write the bounds of the cells that fill `data` to `offsets`, which is (rows + 1,)."""
    offsets[0] = 0
    for row in range(len(offsets) - 1):
        size, at = read_varint(data, offsets[row])
        offsets[row + 1] = at + size


def parse_cells(data: Bytes, rows: int) -> Cells:
    """Return the `rows` cells that fill `data`."""
    _find_cells(data, offsets := np.empty(rows + 1, np.int64))
    return Cells(data, offsets)
