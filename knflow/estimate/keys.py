"""Sort rows of small integers by packing each into one or more 64-bit words."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from knflow.runtime.arrays import Ids, Integers
from knflow.runtime.kernels import kernel

Keys = NDArray[np.uint64]  # keys[word, row]
WORD, SHIFT, MASK, BASE = range(4)
# Wide digits save passes, and Zipf's law keeps the buckets that matter few enough for the cache.
_DIGIT_BITS = 15


@dataclass(frozen=True)
class Packing:
    """Where each field sits in a key. The last field is carried along, and not sorted on."""

    fields: Integers  # Per field: WORD, SHIFT, MASK, and the BASE that is subtracted first.
    digits: Integers  # Per pass of the sort, least significant first: word, shift, bits.
    words: int

    @classmethod
    def of(cls, spans: Sequence[tuple[int, int]]) -> Self:
        """A packing for fields with these lowest and highest values, most significant first."""
        fields: list[tuple[int, int, int, int]] = []
        used = [0]
        for low, high in reversed(spans):
            bits = (high - low).bit_length()
            if used[-1] + bits > 63:
                used.append(0)
            fields.insert(0, (len(used) - 1, used[-1], (1 << bits) - 1, low))
            used[-1] += bits
        digits = []
        for word, top in enumerate(used):
            bottom = fields[-1][MASK].bit_length() if word == 0 else 0
            passes = -(-(top - bottom) // _DIGIT_BITS)
            cuts = [bottom + (top - bottom) * k // max(passes, 1) for k in range(passes + 1)]
            digits += [(word, a, b - a) for a, b in pairwise(cuts)]
        return cls(np.array(fields), np.array(digits, np.int64).reshape(-1, 3), len(used))

    def blank(self, rows: int) -> Keys:
        return np.zeros((self.words, rows), np.uint64)


@kernel
def radix_pass(keys: Keys, word: int, shift: int, places: Integers, out: Keys) -> None:
    """Copy `keys` to `out`, stably sorted by the digit at `shift`. `places` is zeroed scratch."""
    source, by, mask = keys[word], np.uint64(shift), np.uint64(len(places) - 1)
    for key in source:
        places[(key >> by) & mask] += 1
    total = 0
    for digit in range(len(places)):
        total, places[digit] = total + places[digit], total
    if len(keys) == 1:
        target = out[0]
        for key in source:
            bucket = (key >> by) & mask
            target[np.uint64(places[bucket])] = key
            places[bucket] += 1
        return
    if len(keys) == 2:  # The same as below, but a third quicker with the words named.
        low, high, low_out, high_out = keys[0], keys[1], out[0], out[1]
        for row in range(len(source)):
            bucket = (source[row] >> by) & mask
            place = np.uint64(places[bucket])
            places[bucket] += 1
            low_out[place], high_out[place] = low[row], high[row]
        return
    for row in range(len(source)):
        bucket = (source[row] >> by) & mask
        place = np.uint64(places[bucket])
        places[bucket] += 1
        for each in range(len(keys)):
            out[each, place] = keys[each, row]


def sort_keys(keys: Keys, packing: Packing) -> Keys:
    """The keys in order. It overwrites its argument.

    Keys that differ only in their carried field keep their order, if that field is ascending.
    """
    if len(keys) == 1 and len(packing.digits) > 2:  # NumPy's SIMD sort beats three radix passes.
        keys[0].sort()
        return keys
    spare = np.empty_like(keys)
    for word, shift, bits in packing.digits.tolist():
        radix_pass(keys, word, shift, np.zeros(1 << bits, np.int64), spare)
        keys, spare = spare, keys
    return keys


def sorted_order(columns: Sequence[Ids]) -> Integers:
    """The stable order of rows by these columns, the first being the most significant."""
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


def newest_first_order(contexts: Ids) -> Integers:
    """The order in which tables keep their contexts."""
    return sorted_order(list(contexts.T[::-1]))
