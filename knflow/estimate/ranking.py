"""Rank the best next tokens of every context, exactly.

A context's ranking merges its own successors with the shorter context's ranking, less those
successors. So the shorter context, its *parent*, must be ranked deeper, by as many places as there
are successors. That holds for any model, interpolated or not.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from knflow.estimate.joins import find_contexts
from knflow.estimate.tables import Level
from knflow.runtime.arrays import Floats, Ids, Integers, Log10s, offsets_of
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold
from knflow.text.specials import FIRST_TOKEN

_SHALLOW = threshold(32, 12)  # Up to this depth, only the best successors are kept for the heap.


@dataclass(frozen=True)
class Ranking:
    """A ranking lists each context's next tokens, best first, with their log10 probabilities.

    The list of context i runs from `offsets[i]` to `offsets[i + 1]`.
    """

    offsets: Integers
    tokens: Ids
    log10_probabilities: Floats


@inlined
def _sift(heap: Integers, size: int, at: int, merits: Floats) -> None:
    """Move `heap[at]` down until the first `size` cells have the highest merit on top again.

    The cells are indices into `merits`. Of two rows with equal merits, the earlier is the better.
    """
    row = heap[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        best = heap[child]
        if child + 1 < size:
            other = heap[child + 1]
            if merits[other] > merits[best] or (merits[other] == merits[best] and other < best):
                child, best = child + 1, other
        if merits[row] > merits[best] or (merits[row] == merits[best] and row < best):
            break
        heap[at], at = best, child
    heap[at] = row


@inlined
def _insert(heap: Integers, at: int, row: int, merits: Floats) -> None:
    """Put the latest row among heap[:at + 1], which is sorted, best first, and so is a heap too."""
    while at and merits[row] > merits[heap[at - 1]]:
        heap[at], at = heap[at - 1], at - 1
    heap[at] = row


@kernel
def merge_rankings(
    table: tuple[Integers, Ids, Log10s, Log10s],
    merits: Floats,
    by_count: bool,
    uniform: float,
    parent_of: Integers,
    parent: tuple[Integers, Ids, Floats],
    out: tuple[Integers, Ids, Floats],
    owner: Ids,
    heap: Integers,
) -> None:
    """Fill each context's ranking in `out`, to the depth that the offsets of `out` leave room for.

    `table` is a level's (offsets, tokens, log10s, backoffs). `parent` and `out` are the columns of
    a `Ranking`, and `parent_of` gives each context its index in `parent`. A context's own
    successors are ordered by `merits`, one per n-gram; with `by_count` they all come before the
    parent's. `uniform` is NaN, or the log10 probability that a flat model has in place of the
    parent's.

    `owner` and `heap` are scratch, about as long as the vocabulary. `owner` starts as -1, and holds
    the latest context that had each token as a successor, so that no token is listed twice. Special
    tokens are never listed.
    """
    offsets, tokens, log10s, backoffs = table
    parent_offsets, parent_tokens, parent_log10s = parent
    out_offsets, out_tokens, out_log10s = out
    for context in range(len(parent_of)):
        size, depth = 0, out_offsets[context + 1] - out_offsets[context]
        for row in range(offsets[context], offsets[context + 1]):
            if tokens[row] >= FIRST_TOKEN:
                owner[tokens[row]] = context
                if depth > _SHALLOW:
                    heap[size], size = row, size + 1
                elif size < depth or (depth and merits[row] > merits[heap[size - 1]]):
                    size = min(size + 1, depth)
                    _insert(heap, size - 1, row, merits)
        for at in range(size // 2 - 1 if depth > _SHALLOW else -1, -1, -1):
            _sift(heap, size, at, merits)
        backoff, flat = np.float64(backoffs[context]), uniform == uniform
        tied = not by_count and (flat or backoff == -np.inf)  # Then the others go by id.
        at = FIRST_TOKEN if tied else parent_offsets[parent_of[context]]
        stop = len(owner) if tied else parent_offsets[parent_of[context] + 1]
        for place in range(out_offsets[context], out_offsets[context + 1]):
            while at < stop and owner[at if tied else parent_tokens[at]] == context:
                at += 1
            token, value = len(owner), -np.inf
            if at < stop:
                token = at if tied else parent_tokens[at]
                value = backoff + (uniform if flat else 0 if tied else parent_log10s[at])
            if size and (
                by_count
                or log10s[heap[0]] > value
                or (log10s[heap[0]] == value and tokens[heap[0]] < token)
            ):
                token, value = tokens[heap[0]], log10s[heap[0]]
                size -= 1
                heap[0] = heap[size]
                _sift(heap, size, 0, merits)
            else:
                at += 1
            out_tokens[place], out_log10s[place] = token, value


def _merits(level: Level, by_count: bool) -> Floats:
    """Return the values by which a level's n-grams are ranked: counts, or log10 probabilities."""
    return np.asarray(level.counts if by_count else level.log10_probabilities, np.float64)


def rank_unigrams(level: Level, by_count: bool) -> Ranking:
    """Return the ranking of the empty context: every token but the special ones, ties by id."""
    order = np.argsort(-_merits(level, by_count)[FIRST_TOKEN:], kind="stable") + FIRST_TOKEN
    log10s = level.log10_probabilities[order].astype(np.float64)
    return Ranking(np.array([0, len(order)]), order.astype(np.int32), log10s)


def rank_levels(
    unigrams: Ranking,
    levels: list[Level],
    wanted: int,
    by_count: bool,
    uniform: float | None,
) -> Iterator[Ranking]:
    """Yield a ranking for each of `levels`, at least `wanted` tokens deep for every context.

    `levels` are of order 2, 3, and so on, and each must have the suffixes of the next one's
    contexts. `uniform` is the log10 probability that a flat model backs off to, or else None.
    """
    known = len(unigrams.tokens)
    parents = [np.zeros(len(levels[0].sizes), np.int64)] if levels else []
    parents += [find_contexts(b.contexts, a.contexts) for a, b in pairwise(levels)]
    depths = [np.full(len(level.sizes), wanted) for level in levels]
    for k in range(len(levels) - 1, 0, -1):
        np.maximum.at(depths[k - 1], parents[k], np.minimum(depths[k] + levels[k].sizes, known))
    parent = unigrams
    for level, parent_of, depth in zip(levels, parents, depths, strict=True):
        offsets = offsets_of(depth)
        ranking = Ranking(offsets, np.empty(offsets[-1], np.int32), np.empty(offsets[-1]))
        merge_rankings(
            (level.offsets, level.tokens, level.log10_probabilities, level.log10_backoffs),
            _merits(level, by_count),
            by_count,
            np.nan if uniform is None else uniform,
            parent_of,
            (parent.offsets, parent.tokens, parent.log10_probabilities),
            (ranking.offsets, ranking.tokens, ranking.log10_probabilities),
            np.full(known + FIRST_TOKEN, -1, np.int32),
            np.empty(known, np.int64),
        )
        yield (parent := ranking)
