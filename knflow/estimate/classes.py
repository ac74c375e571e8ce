"""Induce token classes by the exchange algorithm.

With N(c, d) for how often class d follows class c, and f(x) = x log x, the log likelihood of a
class bigram model is, but for a constant,

    Σ f(N(c, d)) − Σ f(N(c, •)) − Σ f(N(•, d))

Each token in turn moves to the class where that is greatest. The source is Kneser and Ney (1993),
Improved Clustering Techniques for Class-Based Statistical Language Modelling.
"""

import numpy as np

from knflow.estimate.keys import sorted_order
from knflow.estimate.tables import Counts
from knflow.runtime.arrays import Floats, Ids, Integers, offsets_of
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.progress import Progress, unreported
from knflow.runtime.thresholds import threshold
from knflow.text.specials import FIRST_TOKEN

Neighbours = tuple[Integers, Ids, Integers]  # Per token: offsets into neighbours and their counts.
MAX_SWEEPS = 20
_TABULATED = threshold(1 << 16, 8)


@inlined
def _x_log_x(x: int, table: Floats) -> float:
    """Return x log x, from `table` if x is small enough."""
    return table[x] if x < len(table) else x * np.log(x)


@kernel
def exchange(
    movable: Integers,
    sides: tuple[Neighbours, Neighbours],
    class_of: Ids,
    pairs: Integers,
    totals: Integers,
    table: Floats,
    links: Integers,
    gains: Floats,
) -> int:
    """Move each token of `movable` to its best class, and return how many moved.

    Side 0 is a token's successors and side 1 its predecessors. With C classes, `pairs` is (2, C,
    C), and `pairs[side, d, c]` counts how often class c has class d on that side. `totals` is (2,
    C), and sums that over d. Both are updated along with `class_of`, so that they always agree with
    it. `table` holds x log x for small x. `links`, (2, C + 1), and `gains`, (C,), are scratch.
    """
    moved, classes = 0, len(gains)
    for token in movable:
        loops, old, best = 0, class_of[token], class_of[token]
        for side in range(2):  # links[side] counts the token's neighbours by class; then their sum.
            offsets, neighbours, counts = sides[side]
            for d in range(classes + 1):
                links[side, d] = 0
            for at in range(offsets[token], offsets[token + 1]):
                links[side, classes] += counts[at]
                if neighbours[at] == token:
                    loops = counts[at]
                else:
                    links[side, class_of[neighbours[at]]] += counts[at]
        for sign in (-1, 1):  # Take it out, find the best class, and put it in there.
            for side in range(2):
                totals[side, best] += sign * links[side, classes]
                pairs[side, best, best] += sign * loops
                for d in range(classes):
                    pairs[side, d, best] += sign * links[side, d]
                    pairs[1 - side, best, d] += sign * links[side, d]
            if sign == 1:
                break
            for c in range(FIRST_TOKEN, classes):
                own = pairs[0, c, c]
                gains[c] = _x_log_x(own + links[0, c] + links[1, c] + loops, table) - _x_log_x(
                    own, table
                )
                for side in range(2):
                    gains[c] -= _x_log_x(totals[side, c] + links[side, classes], table)
                    gains[c] += _x_log_x(totals[side, c], table)
            for side in range(2):
                for d in range(classes):
                    for c in range(FIRST_TOKEN, classes if links[side, d] else 0):
                        if c != d:
                            count = pairs[side, d, c]
                            gains[c] += _x_log_x(count + links[side, d], table) - _x_log_x(
                                count, table
                            )
            for c in range(FIRST_TOKEN, classes):
                if gains[c] > gains[best] + 1e-6:
                    best = c
        class_of[token] = best
        moved += best != old
    return moved


def _neighbours(of: Ids, other: Ids, counts: Integers, size: int) -> Neighbours:
    """Group the bigrams by their token `of`, for a vocabulary of `size` tokens."""
    order = sorted_order([of])
    return offsets_of(np.bincount(of, minlength=size)), other[order], counts[order]


def induce_classes(
    counts: Integers, bigrams: Counts, classes: int, progress: Progress = unreported
) -> Ids:
    """Return a class for each token, given the counts of the unigrams and the bigrams.

    Each special token is its own class, and at most `classes` others are numbered from FIRST_TOKEN.
    The exchange stops when no token moves, or after MAX_SWEEPS passes over the vocabulary.
    """
    size, width = len(counts), FIRST_TOKEN + classes
    by_frequency = np.argsort(-counts[FIRST_TOKEN:], kind="stable") + FIRST_TOKEN
    class_of = np.arange(size, dtype=np.int32)
    class_of[by_frequency] = FIRST_TOKEN + np.arange(len(by_frequency)) % classes
    first, second = bigrams.spread(bigrams.contexts[:, 0]), bigrams.tokens
    pairs = np.zeros((2, width, width), np.int64)
    np.add.at(pairs[1], (class_of[first], class_of[second]), bigrams.counts)
    pairs[0] = pairs[1].T
    totals = pairs.sum(axis=1)
    steps = np.arange(_TABULATED, dtype=np.float64)
    sides = (
        _neighbours(first, second, bigrams.counts, size),
        _neighbours(second, first, bigrams.counts, size),
    )
    scratch = (
        steps * np.log(np.maximum(steps, 1)),
        np.empty((2, width + 1), np.int64),
        np.empty(width),
    )
    for sweep in range(1, MAX_SWEEPS + 1):
        if not (moved := exchange(by_frequency, sides, class_of, pairs, totals, *scratch)):
            break
        progress(
            sweep / MAX_SWEEPS, f"sweep {sweep} of at most {MAX_SWEEPS}: {moved:,} tokens moved"
        )
    return np.unique(class_of, return_inverse=True)[1].astype(np.int32)  # Without empty classes.
