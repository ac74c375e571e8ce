"""The job of EndCounts, which finds the continuation counts of every order below the top.

Reads the sorted counts of every order above 1. Writes N(• g) beside each n-gram g of the counts one
order down, without g itself; the unigrams' go to the summary. N(• g) is the number of distinct
tokens that precede the n-gram g (Chen and Goodman, 1998, section 2.7).

It does the same for the tagged counts of weighed sources, down to the bigrams.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from knflow.estimate.aligned import Continuations
from knflow.estimate.joins import find_rows
from knflow.estimate.suffixes import continuation_counts
from knflow.estimate.tables import Counts
from tasks.jobs.base import BlockJob, by_label
from tasks.store.manifest import Entry
from tasks.store.records import SUMMARY, Pair, Record, Role

_WRITTEN = {Role.COUNTS: Role.ENDS, Role.SOURCE_COUNTS: Role.SOURCE_ENDS}


class EndCountsJob(BlockJob):
    """Counts the n-grams that have each suffix, by a join with the order below.

    Most suffixes are in their n-grams' own partition. For the others, a mapper sends its sums.
    """

    WRITES = Role.ENDS

    def reads(self, block: Entry) -> bool:
        return block.role in _WRITTEN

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
        if below != key and (record.role == Role.COUNTS or record.n > 2):
            yield from self.routed(_WRITTEN[record.role], continuation_counts(record.table()))
        if stays:
            yield key, record

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield one partition's continuation counts, a table for each order, from the top down."""
        found = by_label(records)
        for read, written in _WRITTEN.items():
            tables = (
                each[0].table() for (role, _), each in reversed(found.items()) if role == read
            )
            has_unigrams = key == SUMMARY and read == Role.COUNTS
            joined = [self.unigrams.as_table()] if has_unigrams else tables
            yield from ((key, each) for each in self._joined(joined, found, written))

    def _joined(
        self, tables: Iterable[Counts], sent: dict[tuple[Role, int], list[Record]], role: Role
    ) -> Iterator[Record]:
        """Yield the records of `role` beside `tables`, whose orders descend."""
        above = None
        for counts in tables:
            if counts.n < self.build_options.order:
                suffixes = np.empty(0, np.int64) if above is None else find_rows(above, counts)
                totals = np.bincount(suffixes, minlength=len(counts))
                # Partitions hold different n-grams, so their counts of distinct tokens add up.
                for part in (each.table() for each in sent.get((role, counts.n), [])):
                    totals[find_rows(part, counts)] += part.counts
                yield Record.of(role, counts.n, Continuations(counts.sizes, totals))
            above = counts
