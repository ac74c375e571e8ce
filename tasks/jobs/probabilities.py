"""The job that estimates P(w | h) and the back-off weight γ(h) for one order.

Reads the order's counts, its continuation counts if it is below the top, the sums of both per
context, and the probabilities one order down. Writes a sorted Level for each partition of the
counts. At orders 1 and 2 it writes the unigrams' Level to the summary. The formulas are in
`knflow.estimate.probabilities`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from knflow.estimate.counting import context_counts
from knflow.estimate.probabilities import CountTables, Estimator, unigram_tables
from knflow.estimate.tables import Counts, Level
from knflow.estimate.unigrams import Unigrams
from tasks.jobs.base import BlockJob
from tasks.store.manifest import Entry
from tasks.store.records import SUMMARY, Pair, Record, Role

_JOINED = (Role.COUNTS, Role.STARTS, Role.ENDS, Role.MIDDLES)


def count_tables_from(
    table: Callable[[Role], Any], n: int, order: int, unigrams: Unigrams
) -> CountTables:
    """Collect the tables from which one partition of order `n` is estimated.

    `table` returns the partition's table with a given role, or None if it has none. `order` is the
    model's top order, which has no continuation counts.
    """
    continuations = middles = None
    if n < order:
        continuations = table(Role.ENDS) or Counts.empty(n)
        middles = table(Role.MIDDLES) or context_counts(continuations)
    if n == 1:
        return unigram_tables(unigrams, continuations, middles)
    return CountTables(table(Role.COUNTS), table(Role.STARTS), continuations, middles)


class ProbabilitiesJob(BlockJob):
    """This job is a join: its mapper only routes blocks, and its reducer applies the smoother."""

    WRITES, JOINS = Role.LEVEL, True

    @cached_property
    def estimator(self) -> Estimator:
        """This applies the build's smoother and its count thresholds."""
        return Estimator(self.build_options, self.unigrams, self.listed)

    def _level(self, table: Callable[[Role], Any], n: int, lower: Level | None) -> Level:
        tables = count_tables_from(table, n, self.build_options.order, self.unigrams)
        return self.estimator.level(tables, self.settings["parameters"][n - 1], lower)

    @cached_property
    def unigram_level(self) -> Level:
        """The unigram probabilities, which each task works out from the side tables."""
        return self._level(self.side, 1, None)

    def reads(self, block: Entry) -> bool:
        if block.role == Role.LEVEL:
            return block.n == self.n - 1 > 1
        return block.role == Role.UNIGRAMS or (block.role in _JOINED and block.n == self.n)

    def _keys(self, key: int, role: str, n: int) -> list[int]:
        """Return the partitions that need a block. One of the lower order may serve several."""
        return self.plan.family(key, n) if role == Role.LEVEL else [key]

    def destinations(self, block: Entry) -> list[int]:
        return self._keys(block.key, block.role, block.n)

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Pass a block, undecoded, to each partition that needs it."""
        return ((partition, record) for partition in self._keys(key, record.role, record.n))

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield a partition's Level if it has any counts, or for SUMMARY the unigrams' Level."""
        found = {record.role: record for record in records}
        if key == SUMMARY:
            yield key, Record.of(Role.LEVEL, 1, self.unigram_level)
        elif Role.COUNTS in found:
            tables = {role: record.table() for role, record in found.items()}
            lower = self.unigram_level if self.n == 2 else tables[Role.LEVEL]
            yield key, Record.of(Role.LEVEL, self.n, self._level(tables.get, self.n, lower))


if __name__ == "__main__":
    ProbabilitiesJob.run()
