"""The job that sums one order's counts per context, for TrigramStartCounts and its like.

Reads the sorted counts of one order. Writes a row beside each of their contexts h, without the
context itself: the total c(h •), and how many successors have a count of 1, 2 and more (Chen and
Goodman, 1998, section 3). Two tables of counts of counts go to the summary: that of all the
n-grams, and that of the n-grams which start with <s>.
"""

from collections.abc import Iterator

from knflow.estimate.counting import (
    add_counts_of_counts,
    bos_counts_of_counts,
    context_counts,
    counts_of_counts,
)
from tasks.jobs.base import BlockJob, by_label
from tasks.store.manifest import Entry
from tasks.store.records import SUMMARY, Pair, Record, Role


def add_up_counts_of_counts(key: int, records: Iterator[Record]) -> Iterator[Pair]:
    """Reduce one key: add up the partitions' counts of counts, and pass other tables on.

    The sums per context need no adding, since all successors of a context are in one partition.
    """
    for (role, n), parts in by_label(records).items():
        whole = parts[0] if len(parts) == 1 else None
        yield key, whole or Record.of(role, n, add_counts_of_counts(part.table() for part in parts))


class StartCountsJob(BlockJob):
    """This job sums each context in its own partition, and gathers only the counts of counts."""

    WRITES = Role.STARTS

    def reads(self, block: Entry) -> bool:
        return block.role == Role.COUNTS

    def destinations(self, block: Entry) -> list[int]:
        return [block.key, SUMMARY]

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Yield a block's sums per context, and for the summary its counts of counts."""
        counts = record.table()
        yield key, Record.of(Role.STARTS, counts.n, context_counts(counts.sizes, counts.counts))
        raw, after_bos = counts_of_counts(counts.counts), bos_counts_of_counts(counts)
        yield SUMMARY, Record.of(Role.RAW_COUNTS_OF_COUNTS, counts.n, raw)
        yield SUMMARY, Record.of(Role.BOS_COUNTS_OF_COUNTS, counts.n, after_bos)

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        return add_up_counts_of_counts(key, records)
