"""Print tables of numbers and tokens as text, in bulk.

A template is a byte string in which each of the codes below stands for the next cell of a row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import uint64

from knflow.estimate.tables import DECIMALS
from knflow.runtime.arrays import Array, Bytes, Int, Integers, as_bytes
from knflow.runtime.intrinsics import copy, lowest_bit, prefetch, store
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold
from knflow.text.vocabulary import Vocabulary

_INTEGER, _TOKEN, _MARK, _ITEMS = range(1, 5)
INTEGER = bytes([_INTEGER])
TOKEN = bytes([_TOKEN])  # The cell is an id.
MARK = bytes([_MARK])  # Takes no cell: reports its position in the text.
ITEMS = bytes([_ITEMS])  # The cell says how many items to print here, with commas between.
NUMBER_BYTES = 21  # The most that a number takes.
_USUAL_TOKEN = threshold(128, 5)  # If a token is longer, the text's room is worked out exactly.
_NO_WORDS = Vocabulary.of([])
_SCALE = 10**DECIMALS
FIXED_MINUS_INFINITY = -(1 << 62)  # What `scaled_log10` makes of minus infinity.
_ZEROS, _AHEAD = int.from_bytes(b"0" * 8), 6
# JSON has no word for minus infinity, but this number overflows to it.
_INFINITY_TEXT = int.from_bytes(b"-9e999", "little")


@inlined
def scaled_log10(log10: Any) -> Int:
    """Return a float32 in units of 10^-DECIMALS. Minus infinity becomes FIXED_MINUS_INFINITY."""
    return np.int64(np.rint(max(np.float64(log10) * _SCALE, np.float64(FIXED_MINUS_INFINITY))))


@inlined
def _eight_digits(value: int) -> Int:
    """Return the 8 decimal digits of a number below 10^8, a byte each, the first in the lowest.

    The digits are split into fours, twos and ones, with all groups divided at once. For values this
    small, x * 10486 >> 20 equals x // 100, and x * 103 >> 10 equals x // 10.
    """
    fours = value // 10_000 | value % 10_000 << 32
    hundreds = fours * 10_486 >> 20 & 0x7F0000007F
    twos = hundreds | fours - 100 * hundreds << 16
    tens = twos * 103 >> 10 & 0x000F000F000F000F
    return tens | twos - 10 * tens << 8


@inlined
def put_integer(value: int, out: int) -> int:
    """Print a number of 0 or more at the address `out`, and return the address after it.

    It stores 8 bytes at a time, so it may overwrite up to 7 bytes after the number.
    """
    if value < 10:
        store(out, value + 48)
        return out + 1
    unit = 1 if value < 10**8 else 10**8 if value < 10**16 else 10**16
    digits = _eight_digits(value if unit == 1 else value // unit)
    zeros = min(lowest_bit(digits), 56) & 56  # The bits of its leading zeros.
    store(out, (digits | _ZEROS) >> zeros)
    out += 8 - (zeros >> 3)
    while unit > 1:
        unit //= 10**8
        store(out, _eight_digits(value // unit % 10**8) | _ZEROS)
        out += 8
    return out


@inlined
def put_token(token: Int, words: Bytes, offsets: Integers, out: int) -> int:
    """Print a token at the address `out`, and return the address after it.

    `words` and `offsets` are the vocabulary's. Up to 16 bytes after the text may be overwritten.
    """
    start = offsets[uint64(token)]
    size, source = offsets[uint64(token + 1)] - start - 1, words.ctypes.data + start
    if size <= 16 <= len(words) - start:
        copy(out, source, 16)
    else:
        copy(out, source, size)
    return out + size


@inlined
def put_signed(value: int, out: int) -> int:
    """Do as `put_integer` does for any number, or for FIXED_MINUS_INFINITY."""
    if value == FIXED_MINUS_INFINITY:
        store(out, _INFINITY_TEXT)
        return out + 6
    store(out, 45)  # The first digit overwrites it, if the number is not negative.
    return put_integer(abs(value), out + (value < 0))


@inlined
def put_decimal(value: int, out: int) -> int:
    """Do as `put_signed` does for a number from `scaled_log10`, with its decimal point."""
    if value in (FIXED_MINUS_INFINITY, 0):
        return put_signed(value, out)
    store(out, 45)
    out = put_integer(abs(value) // _SCALE, out + (value < 0))
    store(out, (_eight_digits(abs(value) % _SCALE) | _ZEROS) - 2)  # Its first 0 becomes the point.
    return out + 1 + DECIMALS


@inlined
def _put(code: int, cell: int, words: Bytes, offsets: Integers, out: int) -> int:
    """Print one cell as `code` says at the address `out`, and return the address after it."""
    if code == _TOKEN:
        return put_token(cell, words, offsets, out)
    return put_signed(cell, out)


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
    """Print `template` to `out` once for each row of a table, and return the text's length.

    `cells` is (cells per row, rows), and `items` is (cells per item, items). Each ITEMS code prints
    the next items by `item_template`. `words` and `offsets` are the vocabulary's. `marks` is (rows
    * marks per row,), and gets the position of each MARK in `out`. No bounds are checked, so `out`
    must have room for the text and for what `_put` overwrites after it.
    """
    item = marked = 0
    at: Int = np.int64(out.ctypes.data)
    rows = cells.shape[1]
    for row in range(rows):
        column = 0
        for code in template:
            if code > _ITEMS:
                store(at, code)
                at += 1
            elif code == _MARK:
                marks[marked] = at - np.int64(out.ctypes.data)
                marked += 1
            elif code != _ITEMS:
                if code == _TOKEN and row + 2 * _AHEAD < rows:
                    prefetch(offsets.ctypes.data + 8 * cells[column, row + 2 * _AHEAD])
                    prefetch(words.ctypes.data + offsets[uint64(cells[column, row + _AHEAD])])
                at = _put(code, cells[column, row], words, offsets, at)
                column += 1
            else:
                for _ in range(cells[column, row]):
                    field = 0
                    for inner in item_template:
                        if inner > _ITEMS:
                            store(at, inner)
                            at += 1
                        else:
                            at = _put(inner, items[field, item], words, offsets, at)
                            field += 1
                    store(at, 44)
                    at, item = at + 1, item + 1
                at, column = at - (cells[column, row] > 0), column + 1
    return at - np.int64(out.ctypes.data)


@dataclass(frozen=True)
class Printed:
    """This is the text that `render` printed, with the position of each MARK in it."""

    text: Bytes
    marks: Integers  # A row for each printed row, a column for each MARK.


def render(
    template: bytes,
    columns: list[Array],
    vocabulary: Vocabulary | None = None,
    item_template: bytes = b"",
    items: list[Array] | None = None,
) -> Printed:
    """Print `template` once for each row of `columns`.

    There is a column for each code but MARK, in the template's order. TOKEN needs `vocabulary`. For
    ITEMS, `items` has the columns of all rows' items, and `item_template` prints one item.
    """
    cells = np.array(columns, np.int64)
    item_cells = np.array(items, np.int64) if items else np.empty((0, 0), np.int64)
    vocabulary = vocabulary or _NO_WORDS
    room = NUMBER_BYTES * (cells.size + item_cells.size + 1)
    room += len(template) * cells.shape[1] + (len(item_template) + 1) * item_cells.shape[1]
    codes = [code for code in template if code <= _ITEMS and code != _MARK]
    if _TOKEN in codes and vocabulary.longest > _USUAL_TOKEN:
        room += int(vocabulary.sizes.take(cells[np.array(codes) == _TOKEN]).sum())
    elif _TOKEN in codes:  # Pages that the kernel never touches cost nothing.
        room += vocabulary.longest * codes.count(_TOKEN) * cells.shape[1]
    out = np.empty(room, np.uint8)
    marks = np.empty(cells.shape[1] * template.count(MARK), np.int64)
    words, offsets = vocabulary.array, vocabulary.offsets
    size = fill_templates(
        as_bytes(template), cells, as_bytes(item_template), item_cells, words, offsets, out, marks
    )
    return Printed(out[:size], marks.reshape(cells.shape[1], template.count(MARK)))
