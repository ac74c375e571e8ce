"""Join sorted tables of the same order, or of neighbouring orders, in one pass."""

import numpy as np
from numpy import uint64

from knflow.estimate.tables import Successors
from knflow.runtime.arrays import Array, Ids, Integers
from knflow.runtime.kernels import kernel
from knflow.runtime.thresholds import threshold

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

    `row_of` is scratch with a cell per token of the vocabulary, and starts as -1. It maps a token
    to its row under the current context, or to an earlier row, so it never needs clearing. A
    context with few successors is scanned instead, which spares the cache.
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
            at = row_of[uint64(wanted[uint64(row)])]
            found[uint64(row)] = at if at >= first else -1
            row += 1


def find_rows(wanted: Successors, table: Successors) -> Integers:
    """Return the row in `table` of each n-gram of `wanted`, or -1 where there is none.

    If `wanted` is one order higher, the suffixes of its n-grams are looked up. Both tables must be
    in table order.
    """
    highest = max(wanted.tokens.max(initial=0), table.tokens.max(initial=0))
    row_of: Array = np.full(highest + 1, -1, np.int32 if len(table) < _NARROW_ROWS else np.int64)
    found = np.empty(len(wanted), np.int64)
    context_of = find_contexts(wanted.contexts, table.contexts)
    _match_rows(wanted.sizes, wanted.tokens, context_of, table.offsets, table.tokens, row_of, found)
    return found


def gather(values: Array, found: Integers, default: float = 0) -> Array:
    """Return the rows of `values` that `found` names, with `default` where it has -1."""
    if not len(values):
        return np.full((len(found), *values.shape[1:]), default, values.dtype)
    result = values.take(found, axis=0)
    result[found < 0] = default
    return result
