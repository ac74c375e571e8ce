"""The job of UnigramCounts, which fixes the vocabulary and plans the partitions.

Reads the token blocks, or the unigrams of each weighed source. Writes two whole tables to the
summary: each token with its count c(w), in order of id, and the plan by which all later stages are
partitioned.
"""

import logging
from collections.abc import Iterable, Iterator

from knflow.errors import OptionError
from knflow.estimate.plan import Plan
from knflow.estimate.unigrams import add_unigrams, count_unigrams, limit_vocabulary
from knflow.runtime.machine import format_bytes
from knflow.runtime.parallel import Budget
from tasks.jobs.base import BlockJob
from tasks.store.manifest import Entry
from tasks.store.records import SUMMARY, Pair, Record, Role

log = logging.getLogger("knflow")


class UnigramCountsJob(BlockJob):
    """This job's mappers count the tokens of their blocks, and one reducer adds them all up."""

    WRITES, COMBINES = Role.UNIGRAMS, True

    def reads(self, block: Entry) -> bool:
        return block.role == Role.TOKEN_BLOCK or block.n == 1

    def destinations(self, block: Entry) -> list[int]:
        return [SUMMARY]

    def mapper(self, key: int, block: Record) -> Iterator[Pair]:
        """Yield a block's unigram counts, for the summary: those given, or else its tokens'."""
        table = block.table()
        unigrams = count_unigrams(table, self.boundaries) if block.n == 0 else table
        yield SUMMARY, Record.of(Role.UNIGRAMS, 1, unigrams)

    def map_all(self, pairs: Iterable[Pair]) -> Iterator[Pair]:
        """Add up a task's token blocks, so that the reducer gets one vocabulary from each task."""
        counted = (record.table() for _, record in super().map_all(pairs))
        yield SUMMARY, Record.of(Role.UNIGRAMS, 1, add_unigrams(counted))

    def _partitions(self, tokens: int, vocabulary_cost: int) -> int:
        """Return how many partitions it takes for each to fit in a thread or a container."""
        order, wanted = self.build_options.order, [1]
        if container := self.settings["container"]:
            wanted.append(-(-tokens // Budget(**container).beside(vocabulary_cost).rows(order)))
        if container != self.settings["budget"]:
            wanted.append(self.budget.beside(vocabulary_cost).pieces(tokens, order))
        return max(wanted)

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield the unigram counts, after the limits on the vocabulary, and then the plan.

        It logs a warning if the vocabulary leaves too little of the memory budget.
        """
        options = self.build_options
        unigrams = add_unigrams(record.table() for record in records)
        unigrams = limit_vocabulary(unigrams, options, self.listed)
        if len(unigrams) * self.source_count >= 1 << 31:  # Tagged tokens have 32 bits too.
            raise OptionError(
                f"a vocabulary of {len(unigrams):,} tokens is too large for {self.source_count} "
                "sources. Put some of them together, or limit it with --min-count."
            )
        cost = unigrams.vocabulary.cost
        if self.budget.has_room_for(0) and not self.budget.has_room_for(cost):
            log.warning(
                "a vocabulary of %s tokens needs about %s, so the build will overrun %s. "
                "Give it more, or limit the vocabulary with --min-count or --vocab-size.",
                f"{len(unigrams):,}",
                format_bytes(cost),
                "--task-memory" if self.settings["container"] else "--memory",
            )
        partitions = options.partitions or self._partitions(int(unigrams.counts.sum()), cost)
        yield key, Record.of(Role.UNIGRAMS, 1, unigrams)
        yield key, Record.of(Role.PLAN, 0, Plan.balanced(unigrams.counts, partitions))
