"""The job of EndCounts, which finds the continuation counts of every order below the top.

Reads the sorted counts of every order above 1. Writes N(• g) beside each n-gram g of the counts one
order down, without g itself; the unigrams' go to the summary. N(• g) is the number of distinct
tokens that precede the n-gram g (Chen and Goodman, 1998, section 2.7).
"""

from collections.abc import Iterator

import numpy as np

from knflow.estimate.aligned import Continuations
from knflow.estimate.joins import find_rows
from knflow.estimate.suffixes import continuation_counts
from tasks.jobs.base import BlockJob, by_label
from tasks.store.manifest import Entry
from tasks.store.records import SUMMARY, Pair, Record, Role


class EndCountsJob(BlockJob):
    """This job counts the distinct tokens before each suffix per partition, and adds those up."""

    WRITES = Role.ENDS

    def reads(self, block: Entry) -> bool:
        return block.role == Role.COUNTS

    def destinations(self, block: Entry) -> list[int]:
        below = self.plan.home(block.key, block.n - 1) if block.n > 2 else SUMMARY
        return [below, block.key] if block.n < self.build_options.order else [below]

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Yield a block's continuation counts one order down, and pass it on to meet its own."""
        yield from self.routed(Role.ENDS, continuation_counts(record.table()))
        if record.n < self.build_options.order:
            yield key, record

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield one partition's continuation counts, a table for each order."""
        found = by_label(records)
        for (role, n), parts in found.items():
            if role == Role.COUNTS:
                continue
            # Partitions hold different n-grams, so their counts of distinct tokens simply add up.
            counts = self.unigrams.as_table() if n == 1 else found[Role.COUNTS, n][0].table()
            totals = np.zeros(len(counts), np.int64)
            for part in (each.table() for each in parts):
                totals[find_rows(part, counts)] += part.counts
            yield key, Record.of(role, n, Continuations(counts.sizes, totals))


if __name__ == "__main__":
    EndCountsJob.run()
