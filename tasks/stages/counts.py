"""The counting stages. None of them depends on the smoother."""

from dataclasses import asdict
from typing import Any

from knflow.options import VocabularyOptions
from tasks.jobs.end_counts import EndCountsJob
from tasks.jobs.middle_counts import MiddleCountsJob
from tasks.jobs.ngram_counts import NgramCountsJob
from tasks.jobs.start_counts import StartCountsJob
from tasks.jobs.unigram_counts import UnigramCountsJob
from tasks.stage import Stage, Work
from tasks.stages.build import file_signature
from tasks.stages.corpus import PrepareCorpus
from tasks.stages.job_stage import JobStage, per_order
from tasks.store.records import Record, Role


class UnigramCounts(JobStage):
    """c(w), and so the vocabulary and the partition plan. Reads the passages."""

    job = UnigramCountsJob

    def requires(self) -> list[Stage]:
        return [self.stage(PrepareCorpus)]

    def settings(self) -> Any:
        limits = asdict(self.options.only(VocabularyOptions))
        return [self.options.boundaries, limits | {"vocab": file_signature(self.options.vocab)}]

    def job_settings(self, work: Work) -> dict[str, Any]:
        return self.word_list(self.options.vocab)

    def table(self, role: Role) -> Record:
        """Role.UNIGRAMS or Role.PLAN."""
        record = self.target.summary(role, int(role == Role.UNIGRAMS))
        assert record is not None
        return record


class PartitionedStage(JobStage):
    """A stage after UnigramCounts. It writes sorted tables in the partitions of the plan."""

    n = 2

    def side_tables(self) -> list[Record | None]:
        return [self.stage(UnigramCounts).table(Role.PLAN)]


class NgramCounts(PartitionedStage):
    """c(g) for each n-gram g.

    At the top order it reads the passages. Below, it sums the order above over its oldest token,
    and adds the sentence starts, which no longer n-gram ends with.
    """

    job = NgramCountsJob

    def requires(self) -> list[Stage]:
        self.check_order()
        if self.n < self.options.order:
            return [self.stage(COUNTS[self.n + 1])]
        return [self.stage(PrepareCorpus), self.stage(UnigramCounts)]

    def inputs(self) -> list[Stage]:
        return self.requires()[:1]

    def side_tables(self) -> list[Record | None]:
        return [*super().side_tables(), self.stage(UnigramCounts).table(Role.UNIGRAMS)]


class StartCounts(PartitionedStage):
    """Per context h: c(h •), and N(h •) split by count 1, 2 and 3 or more. Reads the counts."""

    job = StartCountsJob

    def requires(self) -> list[Stage]:
        self.check_order()
        return [self.stage(COUNTS[self.n])]


class EndCounts(PartitionedStage):
    """N(• g): how many distinct tokens precede each n-gram g. Reads the counts one order up."""

    job = EndCountsJob

    def requires(self) -> list[Stage]:
        self.check_order()
        return [self.stage(COUNTS[n]) for n in range(self.options.order, 1, -1)]


class MiddleCounts(PartitionedStage):
    """Per context h: N(• h •), split by continuation count 1, 2 and 3 or more. Reads EndCounts."""

    job = MiddleCountsJob

    def requires(self) -> list[Stage]:
        self.check_order()
        return [self.stage(EndCounts)]


COUNTS = per_order(NgramCounts, "Counts", lowest=2)
START_COUNTS = per_order(StartCounts, "StartCounts", lowest=2)
