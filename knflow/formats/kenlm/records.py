"""Read the n-grams of a KenLM binary file in place, from inside kernels.

`orders` is `KenlmFile.orders`, which is (order, COLUMNS). A `level` is a row of it, so the order
less 1, and a `record` is an n-gram's index in its order. Only `list_records` writes anything. Every
index that comes out of the file is clamped before it is used, so a damaged file cannot lead outside
it.
"""

from typing import Any

import numpy as np
from numpy import uint64

from knflow.formats.kenlm.layout import UNIGRAM_RECORD
from knflow.runtime.arrays import Floats, Ids, Int, Integers
from knflow.runtime.intrinsics import load
from knflow.runtime.kernels import inlined, kernel

# SIZE counts slots or records, and STRIDE is the bytes of a slot or the bits of a record.
ADDRESS, SIZE, STRIDE, WORD_BITS, VALUE_BITS, NEXT_BITS = range(6)
ARRAY, ARRAY_SIZE, BINS, PROBABILITY_BITS, COLUMNS = range(6, 11)
SIGN = 1 << 31  # Of a float32. A back-off weight with only this bit says that nothing extends it.
_LOW = (1 << 32) - 1


@inlined
def as_float(bits: Int) -> Any:
    """Return the float32 that has these bits."""
    return np.uint32(bits).view(np.float32)


@inlined
def bits_at(address: Int, position: Int, width: Int) -> Int:
    """Return `width` bits, at most 57, from the bit `position` after `address`."""
    return load(address + (position >> 3)) >> (position & 7) & (1 << width) - 1


@inlined
def unigram_values(orders: Integers, word: Int) -> tuple[Int, Int]:
    """Return the float32 bits of a word's log10 probability and weight, in either kind of file.

    A probing file uses the probability's sign as a flag, so the sign is set again here.
    """
    both = load(orders[0, ADDRESS] + word * orders[0, STRIDE])
    return both & _LOW | SIGN, both >> 32 & _LOW


@inlined
def slot_values(orders: Integers, level: int, slot: Int) -> tuple[Int, Int]:
    """Return the float32 bits of the log10 probability and back-off weight in a hash table's slot.

    `slot` is its address. At the top order, the weight is 0.
    """
    if level == len(orders) - 1:
        return load(slot + 4) >> 32 & _LOW, 0
    both = load(slot + 8)
    return both & _LOW | SIGN, both >> 32 & _LOW


@inlined
def record_word(orders: Integers, level: int, record: Int) -> Int:
    """Return the word in a trie's record above the unigrams, which is its n-gram's oldest."""
    row = orders[level]
    return bits_at(row[ADDRESS], record * row[STRIDE], row[WORD_BITS])


@inlined
def record_values(orders: Integers, level: int, record: Int) -> tuple[Int, Int]:
    """Return the float32 bits of the log10 probability and back-off weight in a trie's record.

    `level` is at least 1. Quantised values are looked up in their bins. At the top order, the
    weight is 0.
    """
    row, is_top = orders[level], level == len(orders) - 1
    at = record * row[STRIDE] + row[WORD_BITS]
    if not row[BINS]:
        weight = 0 if is_top else bits_at(row[ADDRESS], at + 31, 32)
        return bits_at(row[ADDRESS], at, 31) | SIGN, weight
    codes, width = (
        bits_at(row[ADDRESS], at, row[VALUE_BITS]),
        row[VALUE_BITS] - row[PROBABILITY_BITS],
    )
    weights = row[BINS] + (4 << row[PROBABILITY_BITS])
    weight = 0 if is_top else load(weights + 4 * (codes & (1 << width) - 1)) & _LOW
    return load(row[BINS] + 4 * (codes >> width)) & _LOW, weight


@inlined
def children(orders: Integers, level: int, record: Int) -> tuple[Int, Int]:
    """Return the range of records, one order up, that put an older word before this n-gram.

    `level` is below the top. Even in a damaged file, 0 <= start <= stop <= that order's size.
    """
    row = orders[level]
    if level == 0:
        start = load(row[ADDRESS] + UNIGRAM_RECORD * record + 8)
        stop = load(row[ADDRESS] + UNIGRAM_RECORD * (record + 1) + 8)
    else:
        at = record * row[STRIDE] + row[WORD_BITS] + row[VALUE_BITS]
        top, size = 0, row[ARRAY_SIZE]
        while size > 1:  # The last entry of the array that is at most `record`.
            top += size >> 1 if load(row[ARRAY] + 8 * (top + (size >> 1))) <= record else 0
            size -= size >> 1
        start = top << row[NEXT_BITS] | bits_at(row[ADDRESS], at, row[NEXT_BITS])
        while top + 1 < row[ARRAY_SIZE] and load(row[ARRAY] + 8 * top + 8) == record + 1:
            top += 1
        stop = top << row[NEXT_BITS] | bits_at(row[ADDRESS], at + row[STRIDE], row[NEXT_BITS])
    stop = max(min(stop, orders[level + 1, SIZE]), 0)
    return max(min(start, stop), 0), stop


@inlined
def guess_child(start: Int, stop: Int, lowest: Int, highest: Int, word: Int) -> Int:
    """Guess which record from `start` and before `stop` has `word`, by linear interpolation.

    Their words run from `lowest` to `highest`. Ids are in the order of their hashes, so they are
    spread evenly. The guess is always inside the range.
    """
    share = np.float32(word - lowest) / np.float32(highest - lowest + 1)
    return max(min(start + np.int64(share * np.float32(stop - start)), stop - 1), start)


@inlined
def find_child(orders: Integers, level: int, record: Int, word: Int) -> Int:
    """Return the child of a record that has this word, or -1.

    Children are sorted by word, and are found by interpolation search, as in Heafield (2011).
    """
    start, stop = children(orders, level, record)
    lowest, highest = 0, orders[0, SIZE] - 1
    while start < stop:
        guess = guess_child(start, stop, lowest, highest, word)
        found = record_word(orders, level + 1, guess)
        if found == word:
            return guess
        if found < word:
            start, lowest = guess + 1, found + 1
        else:
            stop, highest = guess, found - 1
    return -1


@kernel
def list_records(orders: Integers, first: int, ngrams: Ids, values: Floats, path: Integers) -> int:
    """Write out consecutive n-grams of one order of a trie, from the record `first` on.

    `ngrams` is (rows, n), and gets the file's ids, the oldest first. `values` is (2, rows), and
    gets the log10 probabilities and back-off weights. `path` is (n,), and keeps the current
    record's ancestor in each order; these only move forward. Returns how many rows were written,
    which is all of them unless the file is damaged.
    """
    top = ngrams.shape[1] - 1
    for row in range(len(ngrams)):
        path[top] = first + row
        for level in range(top - 1, -1, -1):
            low, high = path[level] if row else 0, orders[level, SIZE] - 1
            if row == 0 or children(orders, level, low)[1] <= path[level + 1]:
                reach = 1 if row else high  # The parent is mostly the next record.
                while (
                    low + reach < high
                    and children(orders, level, low + reach)[1] <= path[level + 1]
                ):
                    low, reach = low + reach, 2 * reach
                high = min(low + reach, high)
                while low < high:
                    middle = low + high >> 1
                    is_before = children(orders, level, middle)[1] <= path[level + 1]
                    low, high = (middle + 1, high) if is_before else (low, middle)
            start, stop = children(orders, level, low)
            if high < 0 or not start <= path[level + 1] < stop:
                return row
            path[level] = low
        for level in range(top + 1):
            word = record_word(orders, level, path[level]) if level else path[0]
            if word >= orders[0, SIZE]:
                return row
            ngrams[row, uint64(top - level)] = word
        pair = record_values(orders, top, path[top]) if top else unigram_values(orders, path[0])
        values[0, row], values[1, row] = as_float(pair[0]), as_float(pair[1])
    return len(ngrams)
