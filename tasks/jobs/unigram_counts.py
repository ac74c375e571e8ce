"""c(w), and from it the vocabulary and the partition plan."""

from collections.abc import Iterator

from knflow.estimate.plan import Plan
from knflow.estimate.unigrams import add_unigrams, count_unigrams, limit_vocabulary
from knflow.runtime.parallel import Budget
from tasks.jobs.base import BlockJob
from tasks.store.records import SUMMARY, Pair, Record, Role


class UnigramCountsJob(BlockJob):
    WRITES = Role.UNIGRAMS

    def mapper(self, key: int, passage: Record) -> Iterator[Pair]:
        yield SUMMARY, Record.of(Role.UNIGRAMS, 1, count_unigrams(passage.table(), self.boundaries))

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        options = self.build_options
        unigrams = add_unigrams(record.table() for record in records)
        unigrams = limit_vocabulary(unigrams, options, self.listed)
        fitting = Budget(**self.settings["budget"]).pieces(
            int(unigrams.counts.sum()), options.order
        )
        yield key, Record.of(Role.UNIGRAMS, 1, unigrams)
        yield (
            key,
            Record.of(Role.PLAN, 0, Plan.balanced(unigrams.counts, options.partitions or fitting)),
        )


if __name__ == "__main__":
    UnigramCountsJob.run()
