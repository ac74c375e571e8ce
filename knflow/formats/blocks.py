"""Encode a table of arrays as a *block* of bytes: a versioned header, and then the columns.

Ids are stored in the narrowest type that holds them all. Counts are mostly small, so each gets one
byte, and the few that need more follow the bytes. Both are widened again when they are read.
Nothing is pickled, so reading a block runs no code from it.
"""

import json
import math
import struct
from dataclasses import fields
from typing import Any

import numpy as np
import xxhash

from knflow.errors import KnflowError
from knflow.estimate.given import CountBlock
from knflow.estimate.plan import Plan
from knflow.estimate.tables import ContextCounts, Counts, CountsOfCounts, Level, Rows
from knflow.estimate.unigrams import Unigrams
from knflow.runtime.arrays import Array, Bytes, Integers
from knflow.runtime.intrinsics import lowest_bit, match_mask_8
from knflow.runtime.kernels import inlined, kernel
from knflow.text.corpus import TokenBlock

_MAGIC, _VERSION = b"KNB", 2  # Version 1 stored counts as it does ids.
_ESCAPE = 255  # In the place of a count that follows the bytes.
_HEADER = struct.Struct("<3sBIQ")  # magic, version, size of the description, checksum of the rest
# The names that blocks store must never change, though those of the classes and fields may.
_TABLES = {
    "Passage": TokenBlock,
    "Unigrams": Unigrams,
    "Plan": Plan,
    "Counts": Counts,
    "ContextCounts": ContextCounts,
    "Spectrum": CountsOfCounts,
    "Level": Level,
    "Rows": Rows,
    "CountBlock": CountBlock,
}
_FIELDS = {"ends": "continuations"}
_STORED_NAMES = {value: name for name, value in (_TABLES | _FIELDS).items()}


class DamagedBlockError(KnflowError):
    """A block is cut short, fails its checksum, or is not of a format that this knflow reads."""


@kernel
def _split_counts(values: Integers, small: Bytes, large: Integers) -> int:
    """Write a byte per value to `small`, and return how many values also went to `large`.

    All three arrays are (values,). A value outside 0 to 254 becomes _ESCAPE in `small`. The start
    of `large` gets those values in their order, so the k-th escape stands for large[k].
    """
    size = 0
    for at in range(len(values)):
        small[at] = min(np.uint64(values[at]), np.uint64(_ESCAPE))
    for start in range(0, len(values), 64):
        found = _escapes(small, start)
        while found:
            large[size], size, found = (
                values[start + lowest_bit(found)],
                size + 1,
                found & found - 1,
            )
    return size


@kernel
def _join_counts(small: Bytes, large: Integers, values: Integers) -> None:
    """Undo `_split_counts`: fill `values` from `small`, with large[k] for its k-th escape.

    `small` and `values` have the same length. `large` is never read past its end.
    """
    size = 0
    for at in range(len(values)):
        values[at] = small[at]
    for start in range(0, len(values), 64):
        found = _escapes(small, start)
        while found and size < len(large):
            values[start + lowest_bit(found)], size, found = (
                large[size],
                size + 1,
                found & found - 1,
            )


@inlined
def _escapes(small: Bytes, start: int) -> int:
    """Return a 64-bit mask in which bit i is set if small[start + i] exists and is _ESCAPE."""
    if start + 64 <= len(small):
        return match_mask_8(small.ctypes.data + start, _ESCAPE)
    found = 0
    for at in range(start, len(small)):
        found |= (small[at] == _ESCAPE) << at - start
    return found


def _narrowed(column: Array) -> list[Array]:
    """Return the arrays to store for a column: two for int64 (see `_split_counts`), or else one."""
    if column.dtype == np.int64:
        small, large = np.empty(column.size, np.uint8), np.empty(column.size, np.int64)
        return [small, large[: _split_counts(column.ravel(), small, large)]]
    if column.dtype.kind == "i" and column.size:
        # Seen as unsigned, a negative value is huge, so its column stays as wide as it is.
        highest = column.view(f"u{column.itemsize}").max()
        if (narrow := np.min_scalar_type(highest)).itemsize < column.itemsize:
            return [column.astype(narrow, order="C")]
    return [np.ascontiguousarray(column)]


def encode(table: Any) -> list[bytes | memoryview]:
    """Return a table's block in pieces, which are to be written one after another.

    The table's class must be in _TABLES. Columns that are None are left out.
    """
    shapes, stored = [], []
    for name in (each.name for each in fields(table)):
        if (column := getattr(table, name)) is not None:
            narrow, *large = arrays = _narrowed(column)
            shapes.append(
                [
                    _STORED_NAMES.get(name, name),
                    column.dtype.str,
                    narrow.dtype.str,
                    column.shape,
                    *map(len, large),
                ]
            )
            stored += arrays
    description = json.dumps([_STORED_NAMES[type(table)], shapes]).encode()
    pieces: list[bytes | memoryview] = [description + b" " * (-len(description) % 8)]
    for column in stored:
        pieces += [column.reshape(-1).view(np.uint8).data, bytes(-column.nbytes % 8)]
    digest = xxhash.xxh3_64()
    for piece in pieces:
        digest.update(piece)
    return [_HEADER.pack(_MAGIC, _VERSION, len(pieces[0]), digest.intdigest()), *pieces]


def decode(data: Any) -> Any:
    """Return the table in a block, which may be any bytes-like object.

    Columns that need no widening share the memory of `data`. Raises DamagedBlockError if the block
    is cut short, fails its checksum or has a newer version.
    """
    view = memoryview(data)
    if len(view) < _HEADER.size:
        raise DamagedBlockError("a block is cut short")
    magic, version, size, checksum = _HEADER.unpack(view[: _HEADER.size])
    view = view[_HEADER.size :]
    if magic != _MAGIC or version > _VERSION or xxhash.xxh3_64_intdigest(view) != checksum:
        raise DamagedBlockError("a block fails its checksum")
    name, shapes = json.loads(bytes(view[:size]))
    columns = {}
    for column, wide, narrow, shape, *large in shapes:
        stored = np.frombuffer(view, narrow, math.prod(shape), size)
        size += stored.nbytes + -stored.nbytes % 8
        if large:
            small, stored = stored, np.empty(len(stored), np.int64)
            _join_counts(small, np.frombuffer(view, np.int64, large[0], size), stored)
            size += 8 * large[0]
        columns[_FIELDS.get(column, column)] = stored.reshape(shape).astype(wide, copy=False)
    return _TABLES[name](**columns)
