"""c(g) for the n-grams of one order: from the corpus at the top, and else from the order above."""

from collections.abc import Iterator

from knflow.estimate.counting import add_counts, count_ngrams
from knflow.estimate.suffixes import sum_over_oldest
from knflow.runtime.parallel import Budget
from knflow.text.corpus import lead_for
from tasks.jobs.base import BlockJob, by_label
from tasks.store.records import Pair, Record, Role


class NgramCountsJob(BlockJob):
    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        if record.role == Role.PASSAGE:
            ids = record.table().ids_in(self.unigrams.vocabulary, self.n)
            for counts in count_ngrams(ids, lead_for(self.n), self.n, self.boundaries):
                yield from self.routed(Role.OPENINGS if counts.n < self.n else Role.COUNTS, counts)
        elif record.role == Role.COUNTS:
            yield from self.routed(Role.COUNTS, sum_over_oldest(record.table()))
        elif record.n == self.n:
            yield key, record.with_role(Role.COUNTS)
        else:
            yield key, record

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        room = Budget(**self.settings["budget"]).rows(self.n)
        for (role, n), parts in by_label(records).items():
            yield key, Record.of(role, n, add_counts((part.table() for part in parts), n, room))


if __name__ == "__main__":
    NgramCountsJob.run()
