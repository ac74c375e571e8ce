"""The job of MiddleCounts, which sums the continuation counts of each context's successors.

Reads the continuation counts of every order. Writes a row beside each context h of the counts,
in order: the sum N(• h •), and how many successors have a continuation count of 1, 2 and more
(Chen and Goodman, 1998, sections 2.7 and 3). Each order's counts of continuation counts go to the
summary.
"""

from collections.abc import Iterator
from dataclasses import replace

from knflow.estimate.counting import context_counts, counts_of_counts
from knflow.estimate.tables import Counts
from tasks.jobs.base import BlockJob
from tasks.jobs.start_counts import add_up_counts_of_counts
from tasks.store.manifest import Entry
from tasks.store.records import SUMMARY, Pair, Record, Role


class MiddleCountsJob(BlockJob):
    """This job does for continuation counts what StartCountsJob does for raw counts."""

    WRITES = Role.MIDDLES

    def reads(self, block: Entry) -> bool:
        return block.role == Role.ENDS

    def destinations(self, block: Entry) -> list[int]:
        return [block.key, SUMMARY]

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Yield a block's sums per context, and for the summary its counts of counts."""
        ends = record.table()
        sums = context_counts(ends.sizes, ends.counts)
        if isinstance(ends, Counts):  # As knflow 1.1 wrote it, so the sums need their contexts.
            sums = replace(sums, contexts=ends.contexts)
        yield key, Record.of(Role.MIDDLES, record.n, sums)
        histogram = counts_of_counts(ends.counts)
        yield SUMMARY, Record.of(Role.CONTINUATION_COUNTS_OF_COUNTS, record.n, histogram)

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        return add_up_counts_of_counts(key, records)
