"""Print tables of numbers and tokens as text, in bulk.

A template is a byte string in which each of the codes below stands for the next cell of a row.
"""

from dataclasses import dataclass

import numpy as np

from knflow.estimate.tables import DECIMALS
from knflow.runtime.arrays import Array, Bytes, Integers, as_bytes
from knflow.runtime.kernels import inlined, kernel
from knflow.text.vocabulary import Vocabulary

_INTEGER, _DECIMAL, _TOKEN, _MARK, _ITEMS = range(1, 6)
INTEGER = bytes([_INTEGER])
DECIMAL = bytes([_DECIMAL])  # The cell comes from `fixed_point`.
TOKEN = bytes([_TOKEN])  # The cell is an id.
MARK = bytes([_MARK])  # Takes no cell: reports its position in the text.
ITEMS = bytes([_ITEMS])  # The cell says how many items to print here, with commas between.
NUMBER_BYTES = 20  # The most that a number takes.
_SCALE = 10**DECIMALS
_MINUS_INFINITY = -(1 << 62)
_INFINITY_TEXT = tuple(b"-9e999")  # JSON has no word for it, but reads this as it.


def fixed_point(log10s: Array) -> Integers:
    scaled = np.multiply(log10s, _SCALE, dtype=np.float64)
    return np.rint(np.maximum(scaled, _MINUS_INFINITY, out=scaled), out=scaled).astype(np.int64)


@inlined
def _put_digits(value: np.uint64, least: int, out: Bytes, at: int) -> int:
    digits, bound, ten = 1, np.uint64(10), np.uint64(10)
    while value >= bound:
        digits, bound = digits + 1, bound * ten
    end = at + max(digits, least)
    for place in range(end - 1, at - 1, -1):
        rest = value // ten
        out[np.uint64(place)], value = np.uint8(value - rest * ten) + 48, rest
    return end


@inlined
def _put(code: int, cell: int, words: Bytes, offsets: Integers, out: Bytes, at: int) -> int:
    if code == _TOKEN:
        for byte in range(offsets[cell], offsets[cell + 1] - 1):
            out[np.uint64(at)] = words[np.uint64(byte)]
            at += 1
        return at
    if cell == _MINUS_INFINITY:
        for byte in _INFINITY_TEXT:
            out[at] = byte
            at += 1
        return at
    out[np.uint64(at)] = 45  # A minus sign, which the first digit overwrites if there is none.
    at, size = at + (cell < 0), np.uint64(abs(cell))
    if code == _INTEGER or cell == 0:
        return _put_digits(size, 1, out, at)
    at = _put_digits(size // np.uint64(_SCALE), 1, out, at)
    out[np.uint64(at)] = 46
    return _put_digits(size % np.uint64(_SCALE), DECIMALS, out, at + 1)


@kernel
def fill_templates(
    template: Bytes,
    cells: Integers,
    item_template: Bytes,
    items: Integers,
    words: Bytes,
    offsets: Integers,
    out: Bytes,
    marks: Integers,
) -> int:
    """Print `template` once per column of `cells`, and return the length of the text."""
    at = item = marked = 0
    for row in range(cells.shape[1]):
        column = 0
        for code in template:
            if code > _ITEMS:
                out[np.uint64(at)] = code
                at += 1
            elif code == _MARK:
                marks[marked] = at
                marked += 1
            elif code != _ITEMS:
                at = _put(code, cells[column, row], words, offsets, out, at)
                column += 1
            else:
                for _ in range(cells[column, row]):
                    field = 0
                    for inner in item_template:
                        if inner > _ITEMS:
                            out[np.uint64(at)] = inner
                            at += 1
                        else:
                            at = _put(inner, items[field, item], words, offsets, out, at)
                            field += 1
                    out[np.uint64(at)] = 44
                    at, item = at + 1, item + 1
                at, column = at - (cells[column, row] > 0), column + 1
    return at


@dataclass(frozen=True)
class Printed:
    text: Bytes
    marks: Integers  # A row for each printed row, a column for each MARK.


def render(
    template: bytes,
    columns: list[Array],
    vocabulary: Vocabulary | None = None,
    item_template: bytes = b"",
    items: list[Array] | None = None,
) -> Printed:
    """`template`, filled in from each row of `columns`."""
    cells = np.array(columns, np.int64)
    item_cells = np.array(items, np.int64) if items else np.empty((0, 0), np.int64)
    vocabulary = vocabulary or Vocabulary.of([])
    room = NUMBER_BYTES * (cells.size + item_cells.size)
    room += len(template) * cells.shape[1] + (len(item_template) + 1) * item_cells.shape[1]
    codes = [code for code in template if code <= _ITEMS and code != _MARK]
    token_cells = cells[np.array(codes) == _TOKEN]
    if token_cells.size and vocabulary.longest > NUMBER_BYTES:
        room += int(np.diff(vocabulary.offsets)[token_cells].sum())
    out = np.empty(room, np.uint8)
    marks = np.empty(cells.shape[1] * template.count(MARK), np.int64)
    words, offsets = vocabulary.array, vocabulary.offsets
    size = fill_templates(
        as_bytes(template), cells, as_bytes(item_template), item_cells, words, offsets, out, marks
    )
    return Printed(out[:size], marks.reshape(cells.shape[1], template.count(MARK)))
