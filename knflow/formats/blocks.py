"""A table of arrays as bytes: a versioned header, then the columns. Never pickle.

Integer columns are stored in the narrowest type that holds them, and widened again when read.
"""

import json
import math
import struct
from dataclasses import fields
from typing import Any

import numpy as np
import xxhash

from knflow.errors import KnflowError
from knflow.estimate.plan import Plan
from knflow.estimate.tables import ContextCounts, Counts, Level, Spectrum
from knflow.estimate.unigrams import Unigrams
from knflow.runtime.arrays import Array
from knflow.text.corpus import Passage

_MAGIC, _VERSION = b"KNB", 1
_HEADER = struct.Struct("<3sBIQ")  # magic, version, size of the description, checksum of the rest
_TABLES = {t.__name__: t for t in (Passage, Unigrams, Plan, Counts, ContextCounts, Spectrum, Level)}


class DamagedBlockError(KnflowError):
    """Bytes that should hold a table do not."""


def _narrowed(column: Array) -> Array:
    if column.dtype.kind == "i" and column.size:
        # Seen as unsigned, a negative value is huge, so its column stays as wide as it is.
        highest = column.view(f"u{column.itemsize}").max()
        if (narrow := np.min_scalar_type(highest)).itemsize < column.itemsize:
            return column.astype(narrow, order="C")
    return np.ascontiguousarray(column)


def encode(table: Any) -> list[bytes | memoryview]:
    """The pieces of a table's encoding, to be written one after another."""
    columns = {f.name: c for f in fields(table) if (c := getattr(table, f.name)) is not None}
    stored = {name: _narrowed(column) for name, column in columns.items()}
    shapes = [[name, c.dtype.str, stored[name].dtype.str, c.shape] for name, c in columns.items()]
    description = json.dumps([type(table).__name__, shapes]).encode()
    pieces: list[bytes | memoryview] = [description + b" " * (-len(description) % 8)]
    for column in stored.values():
        pieces += [column.reshape(-1).view(np.uint8).data, bytes(-column.nbytes % 8)]
    digest = xxhash.xxh3_64()
    for piece in pieces:
        digest.update(piece)
    return [_HEADER.pack(_MAGIC, _VERSION, len(pieces[0]), digest.intdigest()), *pieces]


def decode(data: Any) -> Any:
    """The table in a bytes-like object. Its checksum is tested first."""
    view = memoryview(data)
    if len(view) < _HEADER.size:
        raise DamagedBlockError("a block is cut short")
    magic, version, size, checksum = _HEADER.unpack(view[: _HEADER.size])
    view = view[_HEADER.size :]
    if (magic, version) != (_MAGIC, _VERSION) or xxhash.xxh3_64_intdigest(view) != checksum:
        raise DamagedBlockError("a block fails its checksum")
    name, shapes = json.loads(bytes(view[:size]))
    columns = {}
    for column, wide, narrow, shape in shapes:
        stored = np.frombuffer(view, narrow, math.prod(shape), size).reshape(shape)
        columns[column] = stored.astype(wide, copy=False)
        size += stored.nbytes + -stored.nbytes % 8
    return _TABLES[name](**columns)
