"""A model as the writers take it: the unigrams, and shards that can be loaded one at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from knflow.estimate.plan import Plan
from knflow.estimate.probabilities import Estimator
from knflow.estimate.smoothers import Parameters
from knflow.estimate.tables import Level, stored_log10
from knflow.formats.info import ModelInfo
from knflow.options import ModelOptions, TextOptions
from knflow.runtime.arrays import Ids
from knflow.text.specials import BEGIN, END
from knflow.text.vocabulary import Vocabulary

SHARD_NGRAMS = 1 << 20


@dataclass(frozen=True)
class Shard:
    """One partition's n-grams of order 2, 3, … Each context's shorter context is here too."""

    levels: list[Level]
    first_owned: int = 2  # Lower orders are shared in a family, and its home writes them.

    def owned(self) -> list[Level]:
        return self.levels[self.first_owned - 2 :]


def shards_of(
    plan: Plan, order: int, load: Callable[[int, int], Level]
) -> list[Callable[[], Shard]]:
    """The shards of a model whose levels `load` fetches by partition and order."""

    def shard(partition: int) -> Shard:
        homes = {n: plan.home(partition, n) for n in range(2, order + 1)}
        first_owned = min(n for n, home in homes.items() if home == partition)
        return Shard([load(home, n) for n, home in homes.items()], first_owned)

    used = [p for p in range(len(plan)) if order > 1 and plan.home(p, order) == p]
    return [partial(shard, partition) for partition in used]


@dataclass(frozen=True)
class ModelParts:
    info: ModelInfo
    vocabulary: Vocabulary
    unigrams: Level
    shards: Sequence[Callable[[], Shard]]

    @classmethod
    def of(cls, info: ModelInfo, vocabulary: Vocabulary, levels: list[Level]) -> Self:
        """The parts of a model that is all in memory."""
        unigrams, *higher = levels
        weights = np.zeros(len(vocabulary))
        for level in higher:
            weights += np.bincount(level.contexts[:, -1], level.sizes + 1, len(vocabulary))
        plan = Plan.balanced(weights.astype(np.int64), int(weights.sum()) // SHARD_NGRAMS + 1)
        split = {level.n: dict(plan.split(level)) for level in higher}
        shards = shards_of(plan, len(levels), lambda p, n: split[n].get(p, Level.empty(n)))
        return cls(replace(info, ngrams=list(map(len, levels))), vocabulary, unigrams, shards)

    def plan_by_oldest(self, partitions: int) -> Plan:
        """Plan about so many partitions, for contexts that are sorted from their oldest token."""
        counts = self.unigrams.counts
        weights = np.ones(len(self.unigrams), np.int64) if counts is None else counts.copy()
        weights[BEGIN] = weights[END]
        return Plan.balanced(weights, partitions)

    def levels(self) -> list[Level]:
        """The whole model, in memory."""
        owned = [level for shard in self.shards for level in shard().owned() if len(level.sizes)]
        by_order = (
            [level for level in owned if level.n == n] for n in range(2, self.info.order + 1)
        )
        return [
            self.unigrams,
            *(Level.concatenate(parts or [Level.empty(n)]) for n, parts in enumerate(by_order, 2)),
        ]

    def without_pruned_tokens(self) -> Self:
        """The same model with ids only for the tokens whose unigrams are left."""
        kept = self.unigrams.tokens
        if len(kept) == len(self.vocabulary):
            return self
        new_id: Ids = np.zeros(len(self.vocabulary), np.int32)
        new_id[kept] = np.arange(len(kept))

        def renumber(level: Level) -> Level:
            return replace(level, contexts=new_id[level.contexts], tokens=new_id[level.tokens])

        def load(shard: Callable[[], Shard]) -> Shard:
            return replace(old := shard(), levels=list(map(renumber, old.levels)))

        vocabulary = self.vocabulary.take(kept)
        shards = [partial(load, shard) for shard in self.shards]
        return type(self)(self.info, vocabulary, renumber(self.unigrams), shards)


def is_pruned(options: ModelOptions) -> bool:
    return bool(any(options.prune) or options.prune_vocab or options.prune_entropy)


def describe(
    estimator: Estimator, text: TextOptions, ngrams: list[int], parameters: list[Parameters]
) -> ModelInfo:
    """The facts of a model that `estimator` made."""
    smoother, options = estimator.smoother, estimator.options
    uniform, unseen = stored_log10(
        np.array([1 / smoother.vocabulary_size, smoother.fixed_backoff or 1])
    )
    return ModelInfo(
        ngrams,
        text,
        options.smoothing,
        parameters,
        log10_uniform=float(uniform) if smoother.flat else None,
        log10_unseen_backoff=float(unseen),
        counted=True,
        pruned=is_pruned(options),
    )
