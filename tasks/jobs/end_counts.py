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
    """Counts the n-grams that have each suffix, by a join with the order below.

    Most suffixes are in their n-grams' own partition. For the others, a mapper sends its sums.
    """

    WRITES = Role.ENDS

    def reads(self, block: Entry) -> bool:
        return block.role == Role.COUNTS

    def _keys(self, key: int, n: int) -> tuple[int, bool]:
        """Return the key of a block's suffixes, and whether its own key needs the block."""
        below = self.plan.home(key, n - 1) if n > 2 else SUMMARY
        return below, below == key or n < self.build_options.order

    def destinations(self, block: Entry) -> list[int]:
        below, stays = self._keys(block.key, block.n)
        return [below, block.key] if stays else [below]

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Pass a block on to be joined, and sum it if its suffixes are in another partition."""
        below, stays = self._keys(key, record.n)
        if below != key:
            yield from self.routed(Role.ENDS, continuation_counts(record.table()))
        if stays:
            yield key, record

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield one partition's continuation counts, a table for each order, from the top down."""
        found, above = by_label(records), None
        blocks = [parts[0] for (role, _), parts in found.items() if role == Role.COUNTS]
        tables = (each.table() for each in reversed(blocks))
        for counts in [self.unigrams.as_table()] if key == SUMMARY else tables:
            if counts.n < self.build_options.order:
                suffixes = np.empty(0, np.int64) if above is None else find_rows(above, counts)
                totals = np.bincount(suffixes, minlength=len(counts))
                # Partitions hold different n-grams, so their counts of distinct tokens add up.
                for part in (each.table() for each in found.get((Role.ENDS, counts.n), [])):
                    totals[find_rows(part, counts)] += part.counts
                yield key, Record.of(Role.ENDS, counts.n, Continuations(counts.sizes, totals))
            above = counts


if __name__ == "__main__":
    EndCountsJob.run()
