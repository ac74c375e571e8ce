"""Join sorted tables of the same order, or of neighbouring orders, in one pass."""

from typing import Any

import numpy as np
from numpy import uint64

from knflow.estimate.tables import Counts, Successors
from knflow.runtime.arrays import Array, Ids, Int, Integers, reused
from knflow.runtime.kernels import kernel
from knflow.runtime.thresholds import threshold

_AFTER_ALL = 1 << 31  # No id is as high.
_FEW = threshold(8, 2)
_NARROW_ROWS = threshold(1 << 31, 20)  # Fewer rows are numbered in 32 bits.


@kernel
def _match_contexts(wanted: Ids, contexts: Ids, found: Integers) -> None:
    """Write to `found`, which has a cell per row of `wanted`, the result of `find_contexts`.

    Both tables are sorted, so the cursor into `contexts` only moves forwards.
    """
    width, extra = contexts.shape[1], wanted.shape[1] - contexts.shape[1]
    at = 0
    for row in range(len(wanted)):
        found[row] = -1
        while at < len(contexts):
            column = width - 1
            while column >= 0 and contexts[at, column] == wanted[row, column + extra]:
                column -= 1
            if column < 0:
                found[row] = at
            if column < 0 or contexts[at, column] > wanted[row, column + extra]:
                break
            at += 1


def find_contexts(wanted: Ids, contexts: Ids) -> Integers:
    """Return the index in `contexts` of each wanted context, or -1 where there is none.

    `contexts` is (contexts, width). `wanted` is (rows, width) or (rows, width + 1); in the second
    case its oldest token is ignored, which joins an order to the one below. Both must be sorted by
    newest token first.
    """
    found = np.empty(len(wanted), np.int64)
    _match_contexts(wanted, contexts, found)
    return found


@kernel
def _match_rows(
    sizes: Integers,
    wanted: Ids,
    context_of: Integers,
    offsets: Integers,
    tokens: Ids,
    row_of: Ids,
    found: Integers,
) -> None:
    """Write to `found` the row of `tokens` that matches each of `wanted`, or -1.

    `wanted` holds successors in groups of `sizes`. `context_of` gives each group's context in the
    other table, or -1, and `offsets` says where that context's `tokens` are.

    `row_of` is scratch with a cell per token of the vocabulary, and may start as anything. It maps
    a token to its row under the current context. What it gives is checked, so it is never cleared.
    A context with few successors is scanned instead, which spares the cache.
    """
    row, current = 0, -1
    for context in range(len(sizes)):
        other = context_of[context]
        first, stop = (offsets[other], offsets[other + 1]) if other >= 0 else (0, 0)
        if stop - first <= _FEW:
            for _ in range(sizes[context]):
                token = wanted[uint64(row)]
                while first < stop and tokens[uint64(first)] < token:
                    first += 1
                found[uint64(row)] = (
                    first if first < stop and tokens[uint64(first)] == token else -1
                )
                row += 1
            continue
        if other != current:
            current = other
            for at in range(first, stop):
                row_of[uint64(tokens[uint64(at)])] = at
        for _ in range(sizes[context]):
            token = wanted[uint64(row)]
            at = row_of[uint64(token)]
            found[uint64(row)] = at if first <= at < stop and tokens[uint64(at)] == token else -1
            row += 1


def find_rows(wanted: Successors, table: Successors) -> Integers:
    """Return the row in `table` of each n-gram of `wanted`, or -1 where there is none.

    If `wanted` is one order higher, the suffixes of its n-grams are looked up. Both tables must be
    in table order.
    """
    highest = int(wanted.tokens.max(initial=0))
    if table.n == 1 and highest < len(table) == table.tokens[-1] + 1:  # It has every token.
        return wanted.tokens.astype(np.int64)
    highest = max(highest, int(table.tokens.max(initial=0)))
    row_of = reused("rows", highest + 1, np.int32 if len(table) < _NARROW_ROWS else np.int64)
    found = np.empty(len(wanted), np.int64)
    context_of = find_contexts(wanted.contexts, table.contexts)
    _match_rows(wanted.sizes, wanted.tokens, context_of, table.offsets, table.tokens, row_of, found)
    return found


@kernel
def _merge_counts(first: Any, second: Any, out: Any) -> tuple[int, int]:
    """Write the sum of two sorted tables to `out`, and return its numbers of contexts and n-grams.

    Each of the three has the columns of a `Counts`, and `out` has room for both of the others.
    """
    (contexts, sizes, tokens, counts), (others, other_sizes, other_tokens, more) = first, second
    new_contexts, new_sizes, new_tokens, sums = out
    ours = theirs = group = row = other_row = at = 0
    while ours < len(sizes) or theirs < len(other_sizes):
        side: Int = np.int64(ours == len(sizes)) - np.int64(theirs == len(other_sizes))
        column = contexts.shape[1]
        while column and not side:
            column -= 1
            side = contexts[ours, column] - others[theirs, column]
        for column in range(contexts.shape[1]):
            new_contexts[group, column] = (
                contexts[ours, column] if side <= 0 else others[theirs, column]
            )
        stop = row + (sizes[ours] if side <= 0 else 0)
        other_stop, start = other_row + (other_sizes[theirs] if side >= 0 else 0), at
        while row < stop or other_row < other_stop:
            token = tokens[uint64(row)] if row < stop else _AFTER_ALL
            other = other_tokens[uint64(other_row)] if other_row < other_stop else _AFTER_ALL
            total = counts[uint64(row)] if token <= other else 0
            total += more[uint64(other_row)] if other <= token else 0
            new_tokens[uint64(at)], sums[uint64(at)], at = min(token, other), total, at + 1
            row, other_row = row + (token <= other), other_row + (other <= token)
        new_sizes[group], group = at - start, group + 1
        ours, theirs = ours + (side <= 0), theirs + (side >= 0)
    return group, at


def merge_counts(first: Counts, second: Counts) -> Counts:
    """Return the sum of two sorted tables of one order, without sorting them again."""
    given = [(each.contexts, each.sizes, each.tokens, each.counts) for each in (first, second)]
    out = [np.empty((len(a) + len(b), *a.shape[1:]), a.dtype) for a, b in zip(*given, strict=True)]
    groups, rows = _merge_counts(given[0], given[1], tuple(out))
    return Counts(out[0][:groups], out[1][:groups], out[2][:rows], out[3][:rows])


def gather(values: Array, found: Integers, default: float = 0) -> Array:
    """Return the rows of `values` that `found` names, with `default` where it has -1."""
    if not len(values):
        return np.full((len(found), *values.shape[1:]), default, values.dtype)
    result = values.take(found, axis=0)
    result[found < 0] = default
    return result
