"""Sort rows of small integers by packing each into one or more 64-bit words."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from knflow.runtime.arrays import Ids, Integers
from knflow.runtime.intrinsics import bit_length, copy
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold

Keys = NDArray[np.uint64]  # keys[word, row]
WORD, SHIFT, MASK, BASE = range(4)
# Wide digits save passes, and Zipf's law keeps the buckets that matter few enough for the cache.
_DIGIT_BITS = threshold(15, 3)
_RUN_BITS = threshold(11, 2)  # For wider keys: the most bits to cut a run by,
_FEW = threshold(12, 2)  # and a run that is not worth cutting.


@dataclass(frozen=True)
class Packing:
    """A packing says where each field sits in a key.

    Word 0 of a key is its least significant. The last field, such as a count or a row's index,
    takes that word's lowest bits. It is carried along, and need not be sorted on.
    """

    fields: Integers  # Per field: WORD, SHIFT, MASK, and the BASE that is subtracted first.
    digits: Integers  # For keys of one word, per pass of a radix sort: the shift and the bits.
    words: int

    @classmethod
    def of(cls, spans: Sequence[tuple[int, int]]) -> Self:
        """Return a packing for fields with these (lowest, highest) values, most significant first.

        No field is split between words, and at most 63 bits of a word are used.
        """
        fields: list[tuple[int, int, int, int]] = []
        used = [0]
        for low, high in reversed(spans):
            bits = (high - low).bit_length()
            if used[-1] + bits > 63:
                used.append(0)
            fields.insert(0, (len(used) - 1, used[-1], (1 << bits) - 1, low))
            used[-1] += bits
        bottom, top = fields[-1][MASK].bit_length(), used[0]
        passes = -(-(top - bottom) // _DIGIT_BITS)
        cuts = [bottom + (top - bottom) * k // max(passes, 1) for k in range(passes + 1)]
        digits = [(low, high - low) for low, high in pairwise(cuts)]
        return cls(np.array(fields), np.array(digits, np.int64).reshape(-1, 2), len(used))

    def blank(self, rows: int) -> Keys:
        """Return zeroed keys for so many rows."""
        return np.zeros((self.words, rows), np.uint64)


@kernel
def radix_pass(source: Keys, shift: int, places: Integers, out: Keys) -> None:
    """Copy keys of one word from `source` to `out`, stably sorted by the digit at bit `shift`.

    Both arrays are (rows,). `places` is scratch with a cell for each value of the digit. Its length
    must be a power of two, and it must start as zeros.
    """
    by, mask = uint64(shift), uint64(len(places) - 1)
    for key in source:
        places[(key >> by) & mask] += 1
    total = 0
    for digit in range(len(places)):
        total, places[digit] = total + places[digit], total
    for key in source:
        bucket = (key >> by) & mask
        out[uint64(places[bucket])] = key
        places[bucket] += 1


@inlined
def _is_before(keys: Keys, word: int, first: int, second: int) -> bool:
    """Return whether key `first` is less than key `second`, comparing from `word` down."""
    while word and keys[uint64(word), uint64(first)] == keys[uint64(word), uint64(second)]:
        word -= 1
    return keys[uint64(word), uint64(first)] < keys[uint64(word), uint64(second)]


@inlined
def _sort_by_insertion(keys: Keys, word: int, low: int, high: int) -> None:
    """Sort the keys from `low` up to `high` in place. Their words above `word` must be equal."""
    for row in range(low + 1, high):
        while row > low and _is_before(keys, word, row, row - 1):
            for each in range(word + 1):
                line, here, before = keys[uint64(each)], uint64(row), uint64(row - 1)
                line[here], line[before] = line[before], line[here]
            row -= 1


@kernel
def sort_wide_keys(keys: Keys, spare: Keys, places: Integers, stack: Integers) -> None:
    """Sort `keys`, which is (words, rows), in place by radix, from the most significant digit.

    `stack` is (runs, 3), and holds the runs that are left to sort: a start, a stop, and the highest
    word in which the run's keys may differ. A run is cut by the top bits that do differ, so it soon
    fits in the cache, and most of a key's bits are never looked at. `spare`, as large as `keys`,
    and `places`, with 2^_RUN_BITS cells, are scratch too.
    """
    stack[0, 0], stack[0, 1], stack[0, 2], size = 0, keys.shape[1], len(keys) - 1, 1
    while size:
        size -= 1
        low, high, word = stack[size, 0], stack[size, 1], stack[size, 2]
        run, differing = keys[word, low:high], uint64(0)
        for row in range(len(run)):
            differing |= run[row] ^ run[0]
        if not differing:
            stack[size, 2], size = word - 1, size + (word > 0)
            continue
        bits = min(bit_length(differing), bit_length(len(run)), _RUN_BITS)
        shift, mask = uint64(bit_length(differing) - bits), uint64((1 << bits) - 1)
        for digit in range(1 << bits):
            places[digit] = 0
        for row in range(len(run)):
            places[run[row] >> shift & mask] += 1
        total = 0
        for digit in range(1 << bits):
            count, places[digit] = places[digit], total
            stack[size, 0], stack[size, 1], stack[size, 2] = low + total, low + total + count, word
            size, total = size + (count > _FEW), total + count
        for row in range(len(run)):
            place = uint64(places[run[row] >> shift & mask])
            places[run[row] >> shift & mask] += 1
            for each in range(word + 1):
                spare[uint64(each), place] = keys[uint64(each), uint64(low + row)]
        for each in range(word + 1):
            copy(keys[each, low:].ctypes.data, spare[each].ctypes.data, 8 * len(run))
        start = 0  # Of the short runs that stand side by side, which are sorted together.
        for digit in range(1 << bits):
            first = places[digit - 1] if digit else 0
            if places[digit] - first > _FEW:
                _sort_by_insertion(keys, word, low + start, low + first)
                start = places[digit]
        _sort_by_insertion(keys, word, low + start, high)


def sort_keys(keys: Keys, packing: Packing) -> Keys:
    """Return the keys in ascending order. The argument may be overwritten.

    Keys that differ only in their carried field keep their order, if that field is ascending.
    """
    if len(keys) > 1:
        stack = np.empty((keys.shape[1] // _FEW + 2, 3), np.int64)
        sort_wide_keys(keys, np.empty_like(keys), np.empty(1 << _RUN_BITS, np.int64), stack)
    elif len(packing.digits) > 2:  # NumPy's SIMD sort beats three radix passes.
        keys[0].sort()
    else:
        spare = np.empty_like(keys)
        for shift, bits in packing.digits.tolist():
            radix_pass(keys[0], shift, np.zeros(1 << bits, np.int64), spare[0])
            keys, spare = spare, keys
    return keys


def sorted_order(columns: Sequence[Ids]) -> Integers:
    """Return the indices that sort rows stably by these columns, the most significant first."""
    rows = len(columns[0])
    if rows < 2:
        return np.arange(rows)
    packing = Packing.of([*((int(c.min()), int(c.max())) for c in columns), (0, rows)])
    keys = packing.blank(rows)
    keys[0] = np.arange(rows, dtype=np.uint64)
    for column, (word, shift, _, base) in zip(columns, packing.fields.tolist(), strict=False):
        field = np.subtract(column, base, dtype=np.int64)
        field <<= shift
        keys[word] |= field.view(np.uint64)
    return sort_keys(keys, packing)[0].view(np.int64) & int(packing.fields[-1, MASK])


@kernel
def pack_rows(rows: Ids, columns: Integers, fields: Integers, keys: Keys) -> None:
    """Pack the chosen `columns` of each row, and then the row's index, into zeroed `keys`.

    `rows` is (rows, width), `fields` is (columns + 1, 4), and `keys` is (words, rows).
    """
    for row in range(len(rows)):
        keys[0, row] = row
        for field in range(len(columns)):
            value = uint64(rows[row, uint64(columns[field])] - fields[field, BASE])
            keys[uint64(fields[field, WORD]), row] |= value << uint64(fields[field, SHIFT])


def row_order(rows: Ids, columns: Sequence[int], highest: int) -> Integers:
    """Return the indices that sort `rows` stably by `columns`, the most significant first.

    The values in those columns must lie between 0 and `highest`.
    """
    if len(rows) < 2:
        return np.arange(len(rows))
    first = rows[:, columns[0]]  # Within a partition, it needs few bits.
    spans = [(int(first.min()), int(first.max())), *[(0, highest)] * (len(columns) - 1)]
    packing = Packing.of([*spans, (0, len(rows))])
    pack_rows(rows, np.array(columns), packing.fields, keys := packing.blank(len(rows)))
    return sort_keys(keys, packing)[0].view(np.int64) & int(packing.fields[-1, MASK])


def newest_first_order(contexts: Ids) -> Integers:
    """Return the indices that put contexts in table order: by newest token, then the next."""
    return sorted_order(list(contexts.T[::-1]))


def distinct_rows(rows: Ids) -> tuple[Ids, Integers]:
    """Return the distinct rows, sorted as contexts are, and each given row's index among them."""
    order = newest_first_order(rows)
    rows = rows.take(order, axis=0)
    new = np.ones(len(rows), np.bool_)
    new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    index = np.empty(len(rows), np.int64)
    index[order] = np.cumsum(new) - 1
    return rows[new], index
