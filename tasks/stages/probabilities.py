"""The base of the estimation stages, which go from counts to probabilities."""

from typing import Any

from knflow.estimate.smoothers import Parameters
from knflow.options import ModelOptions, Options
from tasks.build import file_signature
from tasks.stage import Stage, Work, of_order
from tasks.stages.counted import Counted, unigrams_record
from tasks.stages.job_stage import JobStage
from tasks.store.records import Record, Role


def smoothing_settings(options: Options) -> dict[str, Any]:
    """Return the options that change the estimated probabilities, for a stage's identity.

    A file is represented by its signature. --prune-entropy is blanked, as a later stage applies it.
    """
    files = {name: file_signature(getattr(options, name)) for name in ("tune", "prune_vocab")}
    return options.only(ModelOptions).recorded() | files | {"prune_entropy": None}


def fitted_parameters(stage: Stage) -> list[Parameters]:
    """Return the smoother's parameters, per order, that a finished stage used or found."""
    return list(stage.stored.manifest.facts["parameters"])


class Probabilities(JobStage):
    """The base of the PKN stages, each of which estimates one order with any smoother.

    Its job reads the order's counts and the probabilities one order down, and joins them partition
    by partition. It writes sorted probabilities and back-off weights in the counts' partitions.
    """

    def inputs(self) -> list[Stage]:
        """Return the required job stages, and at order 2 UnigramCounts for the unigrams' Level."""
        tables: list[Stage] = [s for s in self.earlier_stages() if isinstance(s, JobStage)]
        return [*tables, self.stage("UnigramCounts")] if self.n == 2 else tables

    def settings(self) -> Any:
        return smoothing_settings(self.options)

    def side_tables(self) -> list[Record | None]:
        tables = [*super().side_tables(), unigrams_record(self)]
        if self.n <= 2 <= self.options.order:
            tables.append(self.stage("EndCounts").stored.summary(Role.ENDS, 1))
            tables.append(self.stage("MiddleCounts").stored.summary(Role.MIDDLES, 1))
        return tables

    def job_settings(self, work: Work) -> dict[str, Any]:
        """Return the smoother's parameters up to this order, and the tokens of --prune-vocab.

        The parameters come from TuneSmoother, or else from the counts of counts. They are kept in
        the manifest too, where later stages find them.
        """
        if self.options.tune:
            parameters = fitted_parameters(self.stage("TuneSmoother"))[: self.n]
        else:
            lower = of_order(self.n - 1, "PKN")
            parameters = fitted_parameters(self.stage(lower)) if self.n > 2 else []
            parameters += map(Counted(self).fit, range(len(parameters) + 1, self.n + 1))
        work.manifest.facts["parameters"] = parameters
        return {"parameters": parameters} | self.word_list(self.options.prune_vocab)
