"""Choose the rankings that the prediction index stores, and how deep they must be.

A context with few successors is ranked when it is asked for, by merging them with the ranking of
its longest suffix that has many. That suffix's best TOP tokens are enough, unless the longer
contexts *demote* some of them: give them less than backing off would. Interpolated models do so
only by rounding, and others often. Each token that may be demoted needs one more stored.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from knflow.estimate.joins import find_rows
from knflow.estimate.ranking import Ranking, rank_levels, rank_unigrams
from knflow.estimate.tables import FEW_SUCCESSORS, TOP, Level
from knflow.runtime.arrays import Ids, Integers, Log10s
from knflow.runtime.kernels import kernel


@kernel
def count_demoted(level: Any, suffixes: Integers, lower: Log10s) -> int:
    """Return the most successors that a context with few of them demotes.

    `level` has a level's sizes, log10 probabilities and back-off weights. `suffixes` gives each of
    its n-grams a row of `lower`, which has the log10 probabilities one order down.
    """
    sizes, log10s, backoffs = level
    most = row = 0
    for context in range(len(sizes)):
        demoted, weight = 0, np.float64(backoffs[context])
        for at in range(row, row + sizes[context] * (sizes[context] <= FEW_SUCCESSORS)):
            demoted += log10s[at] < weight + lower[suffixes[at]]
        most, row = max(most, demoted), row + sizes[context]
    return most


def most_demoted(levels: list[Level]) -> list[int]:
    """Return, for each order from 2, the most tokens that a context with few successors demotes.

    `levels` are the unigrams and one shard's levels.
    """
    return [
        count_demoted(
            (level.sizes, level.log10_probabilities, level.log10_backoffs),
            find_rows(level, lower),
            lower.log10_probabilities,
        )
        if len(level)
        else 0
        for lower, level in pairwise(levels)
    ]


def depth_needed(demoted_by_shard: Iterable[list[int]]) -> int:
    """Return how deep the rankings by probability must be, given `most_demoted` of each shard."""
    return TOP + min(sum(map(max, zip(*demoted_by_shard, strict=True))), FEW_SUCCESSORS)


@dataclass(frozen=True)
class RankedContexts:
    """This holds contexts of one order, with their rankings by probability and then by count.

    A model without counts has only the first ranking.
    """

    contexts: Ids
    rankings: list[Ranking]


class Ranker:
    """A ranker ranks the next tokens of the contexts that the index stores.

    `root` is the ranking of the empty context, and `depths` says how many tokens to store per
    context: by probability, and then, if the model is `counted`, by count. `uniform` is the log10
    probability that a flat model backs off to, or None for any other model.
    """

    def __init__(self, unigrams: Level, counted: bool, uniform: float | None, depth: int) -> None:
        modes = (False, True) if counted else (False,)
        rankings = [rank_unigrams(unigrams, by_count) for by_count in modes]
        self.root, self._uniform = RankedContexts(unigrams.contexts, rankings), uniform
        known = len(rankings[0].tokens)
        self.depths = [min(TOP if by_count else depth, known) for by_count in modes]

    def rank(self, levels: list[Level]) -> list[RankedContexts]:
        """Return, for each of a shard's levels, the rankings of the contexts with many successors.

        `levels` are of order 2, 3, and so on. Many means more than FEW_SUCCESSORS.
        """
        wide = [level.take(np.flatnonzero(level.sizes > FEW_SUCCESSORS)) for level in levels]
        by_mode = [
            rank_levels(unigrams, wide, depth, bool(mode), self._uniform)
            for mode, (unigrams, depth) in enumerate(
                zip(self.root.rankings, self.depths, strict=True)
            )
        ]
        return [
            RankedContexts(level.contexts, rankings)
            for level, *rankings in zip(wide, *by_mode, strict=True)
        ]
