"""Choose the rankings that the prediction index stores, and how deep each must be.

A context with few successors is ranked when it is asked for, by merging them with the ranking of
its longest suffix that has many. That suffix's best TOP tokens are enough, unless the longer
contexts *demote* some of them: give them less than backing off would. Interpolated models do so
only by rounding, and others often. Each demoted token needs one more stored.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from knflow.arrays import Ids, Integers, group_sums
from knflow.estimate.joins import find_contexts, find_rows
from knflow.estimate.ranking import Ranking, rank_levels, rank_unigrams
from knflow.estimate.tables import FEW_SUCCESSORS, TOP, Level


@dataclass(frozen=True)
class RankedContexts:
    """The contexts of one order that the index stores."""

    contexts: Ids
    rankings: list[Ranking]  # By probability, and by count if the model has counts.
    depths: list[Integers]  # For each ranking, the tokens to store per context.


def rank_unigrams_for_index(unigrams: Level, counted: bool) -> RankedContexts:
    """Rank the empty context. Its rankings hold the whole vocabulary, for `rank_shard`."""
    rankings = [rank_unigrams(unigrams, by_count) for by_count in (False, True)[: 1 + counted]]
    depths = np.minimum([[TOP + FEW_SUCCESSORS], [TOP]], len(rankings[0].tokens))
    return RankedContexts(unigrams.contexts, rankings, list(depths[: len(rankings)]))


def _demotions(levels: list[Level]) -> list[Integers]:
    """For each context, the most tokens that a chain of unranked longer contexts demotes."""
    most = [np.zeros(len(level.sizes), np.int64) for level in levels]
    for k, (lower, level) in reversed(list(enumerate(pairwise(levels)))):
        backed_off = lower.log10_probabilities.take(find_rows(level, lower)).astype(np.float64)
        backed_off += level.spread(level.log10_backoffs)
        is_demoted = level.log10_probabilities < backed_off
        if is_demoted.any() or most[k + 1].any():
            demoted = most[k + 1] + group_sums(is_demoted, level.offsets)
            found = np.flatnonzero((demoted > 0) & (level.sizes <= FEW_SUCCESSORS))
            suffixes = find_contexts(level.contexts[found], lower.contexts)
            np.maximum.at(most[k], suffixes, np.minimum(demoted[found], FEW_SUCCESSORS))
    return most


def rank_shard(
    root: RankedContexts, levels: list[Level], first_private: int, uniform: float | None
) -> list[RankedContexts]:
    """Rank the contexts with many successors in `levels`, which are of order 2, 3, …

    Below the order `first_private`, other shards hold longer contexts too, so the worst is assumed.
    """
    known = len(root.rankings[0].tokens)
    rows = [np.flatnonzero(level.sizes > FEW_SUCCESSORS) for level in levels]
    wide = [level.take(chosen) for level, chosen in zip(levels, rows, strict=True)]
    extra = [
        demoted[chosen] if level.n >= first_private else np.full(len(chosen), FEW_SUCCESSORS)
        for level, chosen, demoted in zip(levels, rows, _demotions(levels), strict=True)
    ]
    depths = [[np.minimum(TOP + more * needed, known) for more in extra] for needed in (1, 0)]
    rankings = [
        list(rank_levels(unigrams, wide, depths[by_count], bool(by_count), uniform))
        for by_count, unigrams in enumerate(root.rankings)
    ]
    return [
        RankedContexts(
            level.contexts, [r[k] for r in rankings], [d[k] for d in depths[: len(rankings)]]
        )
        for k, level in enumerate(wide)
    ]
