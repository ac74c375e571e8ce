"""c(w), and from it the vocabulary and the partition plan."""

import logging
from collections.abc import Iterator

from knflow.estimate.plan import Plan
from knflow.estimate.unigrams import add_unigrams, count_unigrams, limit_vocabulary
from knflow.runtime.machine import format_bytes
from knflow.runtime.parallel import Budget
from tasks.jobs.base import BlockJob
from tasks.store.records import SUMMARY, Pair, Record, Role

log = logging.getLogger("knflow")


class UnigramCountsJob(BlockJob):
    WRITES = Role.UNIGRAMS

    def mapper(self, key: int, passage: Record) -> Iterator[Pair]:
        yield SUMMARY, Record.of(Role.UNIGRAMS, 1, count_unigrams(passage.table(), self.boundaries))

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        options = self.build_options
        unigrams = add_unigrams(record.table() for record in records)
        unigrams = limit_vocabulary(unigrams, options, self.listed)
        budget, cost = Budget(**self.settings["budget"]), unigrams.vocabulary.cost
        if not budget.has_room_for(cost):
            log.warning(
                "a vocabulary of %s tokens needs about %s, so the build will overrun --memory. "
                "Give it more, or limit the vocabulary with --min-count or --vocab-size.",
                f"{len(unigrams):,}",
                format_bytes(cost),
            )
        fitting = budget.beside(cost).pieces(int(unigrams.counts.sum()), options.order)
        yield key, Record.of(Role.UNIGRAMS, 1, unigrams)
        yield (
            key,
            Record.of(Role.PLAN, 0, Plan.balanced(unigrams.counts, options.partitions or fitting)),
        )


if __name__ == "__main__":
    UnigramCountsJob.run()
