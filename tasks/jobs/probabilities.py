"""The job that estimates P(w | h) and the back-off weight γ(h) for one order.

Reads the order's counts, its continuation counts if it is below the top, the sums of both per
context, and the n-grams one order down with their probabilities. Writes the probabilities and the
weights beside the rows of the counts; a partition that pruning has changed gets a whole Level. At
orders 1 and 2 it writes the unigrams' Level to the summary. The formulas are in
`knflow.estimate.probabilities`, and for weighed sources in `knflow.estimate.sources`.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

from knflow.estimate.aligned import Estimates
from knflow.estimate.probabilities import Estimator
from knflow.estimate.sources import SourcePart, weighed_shares
from knflow.estimate.tables import Level
from tasks.jobs.base import BlockJob
from tasks.jobs.partition import Partition
from tasks.store.manifest import Entry
from tasks.store.records import SUMMARY, Pair, Record, Role

_JOINED = (Role.COUNTS, Role.STARTS, Role.ENDS, Role.MIDDLES, Role.SOURCE_COUNTS, Role.SOURCE_ENDS)


class ProbabilitiesJob(BlockJob):
    """This job is a join: its mapper only routes blocks, and its reducer applies the smoother."""

    WRITES, JOINS = Role.LEVEL, True

    @cached_property
    def estimator(self) -> Estimator:
        """This applies the build's smoother and its count thresholds."""
        return Estimator(self.build_options, self.unigrams, self.listed)

    def _level(self, partition: Partition, lower: Level | None) -> Level:
        order, parameters = self.build_options.order, self.settings["parameters"][partition.n - 1]
        tables, shares = partition.count_tables(order), None
        if self.source_count:
            pooled = [SourcePart.whole(tables)] if self.build_options.weigh_sources else []
            parts = chain(partition.by_source(order, self.source_count), pooled)
            shares = weighed_shares(self.estimator, partition.counts, parts, parameters)
        return self.estimator.level(tables, parameters, lower, shares)

    @cached_property
    def unigram_level(self) -> Level:
        """The unigram probabilities, which each task works out from the side tables."""
        return self._level(Partition(1, self.side), None)

    def reads(self, block: Entry) -> bool:
        if block.n == self.n - 1 > 1:
            return block.role in (Role.COUNTS, Role.LEVEL)
        return block.role == Role.UNIGRAMS or (block.role in _JOINED and block.n == self.n)

    def _keys(self, key: int, n: int) -> list[int]:
        """Return the partitions that need a block. One of the lower order may serve several."""
        return self.plan.family(key, n) if 1 < n < self.n else [key]

    def destinations(self, block: Entry) -> list[int]:
        return self._keys(block.key, block.n)

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Pass a block, undecoded, to each partition that needs it."""
        return ((partition, record) for partition in self._keys(key, record.n))

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield a partition's probabilities if it has any counts, or for SUMMARY the unigrams'."""
        found, n = list(records), self.n
        if key == SUMMARY:
            yield key, Record.of(Role.LEVEL, 1, self.unigram_level)
        elif counts := (partition := Partition.of(n, found)).counts:
            lower = self.unigram_level if n == 2 else Partition.of(n - 1, found).level()
            level = self._level(partition, lower)
            is_whole = len(level) == len(counts)
            yield key, Record.of(Role.LEVEL, n, Estimates.of(level) if is_whole else level)
