"""Derive the counts of the suffixes, one order down, from the n-grams of one order.

In a table, the contexts that differ only in their oldest token sit together. So this needs no sort:
each such group's successors are added up in an array as large as the vocabulary, and read back in
order from a bitmap.
"""

import numpy as np
from numpy import uint64

from knflow.estimate.tables import Counts
from knflow.runtime.arrays import Ids, Integers, reused
from knflow.runtime.intrinsics import lowest_bit, prefetch
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold

_AHEAD = 24
_FEW = threshold(6, 2)  # Insertion is quicker up to so many rows, or more in a large vocabulary.


@inlined
def _same_suffix(contexts: Ids, first: int, second: int) -> bool:
    """Return whether two rows of `contexts` are equal but for their oldest token."""
    difference = 0
    for column in range(1, contexts.shape[1]):
        difference |= contexts[first, column] ^ contexts[second, column]
    return difference == 0


@inlined
def _drain(
    totals: Integers, seen: Integers, busy: Integers, tokens: Ids, counts: Integers, at: int
) -> int:
    """Append the tokens marked in `seen`, with their totals, to `tokens` and `counts` from `at`.

    They come in order of id, and `totals`, `seen` and `busy` are left as zeros. Returns the new
    end.
    """
    for block in range(len(busy)):
        words, busy[block] = busy[block], 0
        while words:
            word = 64 * block + lowest_bit(words)
            bits, seen[word] = seen[word], 0
            while bits:
                token = uint64(64 * word + lowest_bit(bits))
                tokens[uint64(at)], counts[uint64(at)] = token, totals[token]
                totals[token], at, bits = 0, at + 1, bits & (bits - 1)
            words &= words - 1
    return at


@inlined
def _merge_few(
    tokens: Ids, weights: Integers, rows: range, new_tokens: Ids, counts: Integers, first: int
) -> int:
    """Insert `rows` of `tokens` and `weights` into `new_tokens` and `counts`, from `first` on.

    The output stays sorted by token, and equal tokens are added up. Returns its new end.
    """
    end = first
    for row in rows:
        token, weight, place = tokens[uint64(row)], weights[uint64(row)], end
        while place > first and new_tokens[uint64(place - 1)] > token:
            place -= 1
        if place > first and new_tokens[uint64(place - 1)] == token:
            counts[uint64(place - 1)] += weight
            continue
        for later in range(end, place, -1):
            new_tokens[uint64(later)] = new_tokens[uint64(later - 1)]
            counts[uint64(later)] = counts[uint64(later - 1)]
        new_tokens[uint64(place)], counts[uint64(place)], end = token, weight, end + 1
    return end


@kernel
def add_up_suffixes(
    contexts: Ids,
    sizes: Integers,
    tokens: Ids,
    weights: Integers,
    totals: Integers,
    seen: Integers,
    busy: Integers,
    new_contexts: Ids,
    new_sizes: Integers,
    new_tokens: Ids,
    new_counts: Integers,
) -> tuple[int, int]:
    """Give each suffix the sum of its n-grams' weights. Returns the numbers of contexts and rows.

    The first four arrays are a sorted table, with `contexts` of shape (contexts, n - 1). The four
    `new_` arrays are as long, and get the sorted table of order n - 1. The other three are scratch,
    and are zero before and after each group: `totals` has a cell for each token, `seen` a bit for
    each token, and `busy` a bit for each 64-bit word of `seen`.
    """
    groups = at = row = context = 0
    while context < len(sizes):
        first, start, stop = context, at, row
        while context < len(sizes) and _same_suffix(contexts, first, context):
            stop, context = stop + sizes[context], context + 1
        if context - first == 1:
            for each in range(row, stop):
                new_tokens[uint64(at)] = tokens[uint64(each)]
                new_counts[uint64(at)] = weights[uint64(each)]
                at += 1
        elif stop - row <= _FEW + (len(busy) >> 3):
            at = _merge_few(tokens, weights, range(row, stop), new_tokens, new_counts, at)
        else:
            for each in range(row, stop):
                prefetch(
                    totals.ctypes.data + 8 * tokens[uint64(min(each + _AHEAD, len(tokens) - 1))]
                )
                token = tokens[uint64(each)]
                totals[uint64(token)] += weights[uint64(each)]
                seen[uint64(token >> 6)] |= 1 << (token & 63)
                busy[uint64(token >> 12)] |= 1 << (token >> 6 & 63)
            at = _drain(totals, seen, busy, new_tokens, new_counts, at)
        for column in range(1, contexts.shape[1]):
            new_contexts[groups, column - 1] = contexts[first, column]
        new_sizes[groups], groups, row = at - start, groups + (at > start), stop
    return groups, at


def _suffixes(table: Counts, weights: Integers) -> Counts:
    """Return the table one order down, in which each suffix has the sum of its n-grams' weights."""
    vocabulary = int(table.tokens.max(initial=0)) + 1
    totals, seen, busy = [
        reused(f"suffixes {bits}", (vocabulary >> bits) + 1, np.int64) for bits in (0, 6, 12)
    ]
    contexts = np.empty((len(table.sizes), table.n - 2), np.int32)
    sizes = np.empty(len(table.sizes), np.int64)
    tokens, counts = np.empty(len(table), np.int32), np.empty(len(table), np.int64)
    given = (table.contexts, table.sizes, table.tokens, weights)
    groups, rows = add_up_suffixes(*given, totals, seen, busy, contexts, sizes, tokens, counts)
    return Counts(contexts[:groups], sizes[:groups], tokens[:rows], counts[:rows])


def sum_over_oldest(table: Counts) -> Counts:
    """Return Σ_v c(v g) for each suffix g of the table's n-grams.

    That is c(g), less the occurrences of g at the start of a sentence, where no token precedes it.
    """
    return _suffixes(table, table.counts)


def continuation_counts(table: Counts) -> Counts:
    """Return N(• g), the number of distinct tokens before g, for each suffix g of the n-grams.

    These are the lower orders' counts in Kneser and Ney (1995); see Chen and Goodman (1998),
    section 2.7.
    """
    return _suffixes(table, np.ones(len(table), np.int64))
