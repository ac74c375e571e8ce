"""The job that counts the n-grams of one order, for TrigramCounts and its like.

Reads the token blocks at the model's top order, and otherwise the counts one order up, which it
sums over their oldest token. Writes (context, token, count), sorted, in the plan's partitions.

An n-gram at the start of a sentence is not the suffix of a longer one there, so that sum would miss
it. The top order therefore counts these *openings* too, and each job hands them down until they
reach their own order.

If sources are weighed, the top order reads their own counts in place of token blocks. All that is
summed and shuffled is then tagged with its source, and each reducer also writes the pooled counts.
"""

from collections.abc import Iterable, Iterator

from knflow.estimate.counting import add_counts, combine_counts, count_ngrams
from knflow.estimate.joins import merge_counts
from knflow.estimate.sources import pooled
from knflow.estimate.suffixes import sum_over_oldest
from knflow.estimate.tables import Counts
from knflow.text.corpus import lead_for
from tasks.jobs.base import BlockJob, by_label
from tasks.store.manifest import Entry
from tasks.store.records import Pair, Record, Role


class NgramCountsJob(BlockJob):
    """This job's mappers count or sum one block each, and its reducers add up each partition."""

    @property
    def reads_corpus(self) -> bool:
        """This is true at the model's top order, where the input is the token blocks."""
        return self.n == self.build_options.order

    def reads(self, block: Entry) -> bool:
        is_pooled = block.role == Role.COUNTS and self.source_count
        return not (is_pooled or (block.role == Role.GIVEN and block.n == 1))

    def gathered_keys(self) -> list[int]:
        return self.plan.homes(self.n) if self.reads_corpus else []

    def destinations(self, block: Entry) -> list[int]:
        return [] if self.reads_corpus else [self.plan.home(block.key, self.n)]

    def _counted(self, block: Record) -> Iterator[Counts]:
        if block.role == Role.GIVEN:
            return iter([block.table().counts_in(self.unigrams.vocabulary)])
        ids = block.table().ids_in(self.unigrams.vocabulary, self.n)
        return count_ngrams(ids, lead_for(self.n), self.n, self.boundaries)

    def _routed(self, tables: Iterable[Counts]) -> Iterator[Pair]:
        """Yield the tables by partition, and label those below this job's order as openings."""
        for counts in tables:
            yield from self.routed(Role.OPENINGS if counts.n < self.n else Role.COUNTS, counts)

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Yield a block's counts by partition. Openings of this order become ordinary counts."""
        if record.role == Role.SOURCE:
            yield from self._routed([self.side(Role.SOURCE_IDS).tagged(record.table(), key)])
        elif self.reads_corpus:
            yield from self._routed(self._counted(record))
        elif record.role != Role.OPENINGS:
            yield from self.routed(Role.COUNTS, sum_over_oldest(record.table()))
        elif record.n == self.n:
            yield key, record.with_role(Role.COUNTS)
        else:
            yield key, record

    def map_all(self, pairs: Iterable[Pair]) -> Iterator[Pair]:
        """Add up a task's counts before they are partitioned, so that blocks stay large."""
        if self.source_count or not self.reads_corpus:
            return super().map_all(pairs)
        tables = (counts for _, token_block in pairs for counts in self._counted(token_block))
        return self._routed(combine_counts(tables, self.budget.rows(self.n)))

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield one partition's summed counts, and its openings of each lower order."""
        room = self.budget.rows(self.n)
        for (role, n), parts in by_label(records).items():
            tables = (part.table() for part in parts)
            total = merge_counts(*tables) if len(parts) == 2 else add_counts(tables, n, room)
            if self.source_count and role == Role.COUNTS:
                yield key, Record.of(Role.SOURCE_COUNTS, n, total)
                total = pooled(total, self.source_count)
            yield key, Record.of(role, n, total)
