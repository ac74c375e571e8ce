"""Relative-entropy pruning (Stolcke, 1998)."""

from itertools import pairwise

import numpy as np

from knflow.estimate.joins import find_rows
from knflow.estimate.listing import linear, renormalise, rows_of_contexts
from knflow.estimate.tables import Level
from knflow.runtime.arrays import Floats, group_sums
from knflow.text.specials import BEGIN, END

_TINY = 1e-12


def _cost(level: Level, below: Floats, context_probabilities: Floats) -> Floats:
    """The relative entropy, in nats, between the model and the model without each n-gram."""
    p = np.maximum(linear(level.log10_probabilities), _TINY)
    left = level.spread(np.maximum(1 - group_sums(p, level.offsets), 0))
    left_below = level.spread(np.maximum(1 - group_sums(below, level.offsets), 0))
    new_backoff = np.log((left + p) / (left_below + below))
    old_backoff = level.spread(level.log10_backoffs) * np.log(10)
    change = p * (np.log(below / p) + new_backoff) + left * (new_backoff - old_backoff)
    cost: Floats = -level.spread(context_probabilities) * change
    return cost


def prune_by_entropy(levels: list[Level], threshold: float) -> list[Level]:
    """Drop each n-gram whose loss alone raises the perplexity by a share below `threshold`.

    The prefix and the suffix of an n-gram that stays, stay too: KenLM's loader counts on that.
    """
    joint = linear(levels[0].log10_probabilities)
    joint[BEGIN] = joint[END]  # Sentences start as often as they end.
    stays, prefixes, suffixes = [np.ones(len(joint), np.bool_)], [], []
    for lower, level in pairwise(levels):
        prefixes.append(rows_of_contexts(level.contexts, lower))
        suffixes.append(find_rows(level, lower))
        below = np.maximum(linear(lower.log10_probabilities[suffixes[-1]]), _TINY)
        stays.append(np.expm1(_cost(level, below, joint[prefixes[-1]])) >= threshold)
        joint = level.spread(joint[prefixes[-1]]) * linear(level.log10_probabilities)
    for k in range(len(levels) - 1, 0, -1):
        stays[k - 1][levels[k].spread(prefixes[k - 1])[stays[k]]] = True
        stays[k - 1][suffixes[k - 1][stays[k]]] = True
    pruned = [level.where(keep) for level, keep in zip(levels, stays, strict=True)]
    return renormalise([level.take(np.flatnonzero(level.sizes)) for level in pruned])
