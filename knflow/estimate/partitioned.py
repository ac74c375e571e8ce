"""Hold a finished model so that its n-grams are loaded one partition and one order at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from knflow.estimate.plan import Plan
from knflow.estimate.tables import Level
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.runtime.parallel import ordered_map
from knflow.runtime.spool import Fetch, Spool
from knflow.runtime.thresholds import threshold
from knflow.text.specials import BEGIN, END

Result = TypeVar("Result")
_PARTITION_NGRAMS = threshold(1 << 20, 40)


def token_weights(unigrams: Level) -> Floats:
    """Estimate, up to a common factor, how many of a finished model's n-grams each token is in.

    Without counts, the probabilities tell which tokens are frequent. Those of another toolkit may
    mislead, so every token then also gets an equal share.
    """
    if unigrams.counts is not None:
        weights = unigrams.counts.astype(np.float64)
    else:
        weights = 10.0 ** np.fmax(np.minimum(unigrams.log10_probabilities, 0), -30, dtype=float)
        weights[BEGIN] = 0
        weights += weights.mean() / 4
    weights[BEGIN] = weights[END]
    return weights


def plan_from(unigrams: Level, partitions: int) -> Plan:
    """Return a plan of about so many partitions for a finished model."""
    return Plan.balanced(token_weights(unigrams), partitions)


@dataclass(frozen=True)
class Partitioned:
    """This model holds its unigrams, and loads any higher order of any partition on demand.

    The prefix and the suffix of each n-gram are in the model too, and so is the suffix of each
    context.
    """

    unigrams: Level
    ngrams: list[int]  # How many there are of each order.
    plan: Plan
    load: Callable[[int, int], Level]  # It takes the partition and the order.

    @classmethod
    def of(cls, levels: list[Level]) -> Self:
        """Partition a model that is all in memory, given its levels from the unigrams up."""
        unigrams, *higher = levels
        weights = np.zeros(int(unigrams.tokens[-1]) + 1)
        for level in higher:
            weights += np.bincount(level.contexts[:, -1], level.sizes + 1, len(weights))
        plan = Plan.balanced(weights, int(weights.sum()) // _PARTITION_NGRAMS + 1)
        split = {level.n: dict(plan.split(level)) for level in higher}
        return cls(
            unigrams, list(map(len, levels)), plan, lambda p, n: split[n].get(p, Level.empty(n))
        )

    @property
    def order(self) -> int:
        return len(self.ngrams)

    def lower(self, partition: int, n: int) -> Level:
        """Load the level that has the suffixes of a partition's n-grams of order `n`."""
        return self.unigrams if n == 2 else self.load(self.plan.home(partition, n - 1), n - 1)

    def higher(self, partition: int, n: int) -> Iterator[Level]:
        """Load the levels of order `n + 1` whose suffixes are in this partition."""
        members = self.plan.family(partition, n) if n < self.order else []
        return (self.load(member, n + 1) for member in members)

    def each(self, n: int, work: Callable[[int, int], Result], workers: int) -> list[Result]:
        """Call `work(partition, n)` on threads for each partition that can hold order `n`.

        Returns the results in the order of the partitions.
        """
        return list(ordered_map(lambda p: work(p, n), self.plan.homes(n), workers, ahead=8))

    def changed(self, change: Callable[[Level], Level]) -> Self:
        """Return the model whose levels are these, passed through `change` as they are loaded."""
        return replace(
            self, unigrams=change(self.unigrams), load=lambda p, n: change(self.load(p, n))
        )

    def renumbered(self) -> Self:
        """Return the same model with ids only for the tokens that have unigrams."""
        kept = self.unigrams.tokens
        new_id: Ids = np.zeros(int(kept[-1]) + 1, np.int32)
        new_id[kept] = np.arange(len(kept))
        # A partition that started at a token that is gone starts at the next one.
        is_gone = ~np.isin(self.plan.starts, kept)
        starts = np.searchsorted(kept, self.plan.starts) * (is_gone.cumsum(axis=1) <= is_gone)
        renumbered = self.changed(
            lambda old: replace(old, contexts=new_id[old.contexts], tokens=new_id[old.tokens])
        )
        return replace(renumbered, plan=Plan(starts.astype(np.int32)))


class LevelStore:
    """A level store keeps levels by partition and order, in a spool. Any thread may use it."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._held: dict[tuple[int, int], list[dict[str, Fetch]]] = defaultdict(list)

    def _stored(self, level: Level, stops: Integers) -> list[dict[str, Fetch]]:
        """Spool a level in pieces that end at the contexts `stops`.

        Returns, for each piece, the functions that fetch its columns, by name.
        """
        fetches = {
            name: self._spool.hold_cut(
                column.astype(np.int32) if name == "sizes" else column,
                (stops if name in Level.PER_CONTEXT else level.offsets[stops]).tolist(),
            )
            for name in Level.PER_CONTEXT + Level.PER_NGRAM
            if (column := getattr(level, name)) is not None
        }
        return [
            dict(zip(fetches, each, strict=True)) for each in zip(*fetches.values(), strict=True)
        ]

    def put(self, partition: int, level: Level) -> None:
        """Keep a level, in place of what the partition had of that order."""
        self._held[partition, level.n] = self._stored(level, np.array([len(level.sizes)]))

    def distribute(self, level: Level, plan: Plan) -> None:
        """Split a level by `plan`, and append each piece to what its partition already holds."""
        partitions = plan.partitions_of(level.contexts[:, ::-1])
        sizes = np.bincount(partitions)
        pieces = self._stored(level.take(np.argsort(partitions, kind="stable")), sizes.cumsum())
        for partition in np.flatnonzero(sizes).tolist():
            self._held[partition, level.n].append(pieces[partition])

    def get(self, partition: int, n: int) -> Level:
        """Return a partition's level of order `n`, which is empty if none was stored."""
        pieces = self._held.get((partition, n), [])
        levels = [Level(**{name: fetch() for name, fetch in each.items()}) for each in pieces]
        level = Level.concatenate(levels or [Level.empty(n)])
        return replace(level, sizes=level.sizes.astype(np.int64))
