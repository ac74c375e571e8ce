"""The estimation stages: from counts to probabilities."""

from dataclasses import asdict
from typing import Any

from knflow.arrays import Ids
from knflow.errors import OptionError
from knflow.estimate.smoothers import Parameters
from knflow.estimate.tuning import HeldOut, tune
from knflow.options import ModelOptions, ReadOptions, TextOptions
from knflow.text.corpus import read_ids
from knflow.text.vocabulary import Vocabulary
from tasks.jobs.probabilities import ProbabilitiesJob
from tasks.stage import Stage, Work
from tasks.stages.build import file_signature
from tasks.stages.counted import Counted, StoredTables, count_stages
from tasks.stages.counts import EndCounts, MiddleCounts, PartitionedStage, UnigramCounts
from tasks.stages.job_stage import per_order
from tasks.store.records import SUMMARY, Record, Role


def _smoothing_settings(stage: Stage) -> dict[str, Any]:
    options = stage.options
    files = {name: file_signature(getattr(options, name)) for name in ("tune", "prune_vocab")}
    return asdict(options.only(ModelOptions)) | files | {"prune_entropy": None}


class TuneSmoother(Stage):
    """Fits the smoother's parameters to the text of --tune. Reads all the counts."""

    def requires(self) -> list[Stage]:
        orders = range(1, self.options.order + 1)
        return list(dict.fromkeys(stage for n in orders for stage in count_stages(self, n)))

    def settings(self) -> Any:
        return _smoothing_settings(self)

    def make(self, work: Work) -> None:
        options, counted = self.options, Counted(self)
        ids = held_out_ids(self, counted.unigrams.vocabulary)
        held_out = HeldOut(ids, counted.estimator.smoother, options.boundaries == "sentence")
        tables = StoredTables(self.requires(), work.scratch)
        orders = range(1, options.order + 1)
        for n in orders:
            for key in tables.keys(Role.COUNTS, n) if n > 1 else [SUMMARY]:
                held_out.observe(counted.evidence(tables, n, key))
            work.progress(n / len(orders) / 2)
        work.manifest.records = len(ids)
        work.manifest.facts["parameters"] = tune(held_out, [counted.fit(n) for n in orders])


def held_out_ids(stage: Stage, vocabulary: Vocabulary) -> Ids:
    options = stage.options
    if not options.tune:
        raise OptionError(f"{stage.name} needs held-out text. Name it with --tune.")
    return read_ids(options.tune, options.only(ReadOptions), options.only(TextOptions), vocabulary)


class Probabilities(PartitionedStage):
    """P(w | h) and the back-off weight γ(h) for one order; the lowest also writes P(w).

    Joins the order's counts with the probabilities one order down, partition by partition.
    """

    job = ProbabilitiesJob

    def _lower(self) -> list["Probabilities"]:
        return [self.stage(PKN[self.n - 1])] if self.n > 2 else []

    def _evidence(self) -> list[Stage]:
        unigram_ends = [self.stage(EndCounts), self.stage(MiddleCounts)] if self.n == 2 else []
        return list(dict.fromkeys([*count_stages(self, self.n), *unigram_ends]))

    def requires(self) -> list[Stage]:
        self.check_order()
        tuning = [self.stage(TuneSmoother)] if self.options.tune and self.n <= 2 else []
        return [*self._evidence(), *self._lower(), *tuning]

    def inputs(self) -> list[Stage]:
        unigrams = [self.stage(UnigramCounts)] if self.n == 2 else []
        return [*self._evidence(), *self._lower(), *unigrams]

    def settings(self) -> Any:
        return _smoothing_settings(self)

    def side_tables(self) -> list[Record | None]:
        tables = [*super().side_tables(), self.stage(UnigramCounts).table(Role.UNIGRAMS)]
        if self.n <= 2 <= self.options.order:
            tables.append(self.stage(EndCounts).target.summary(Role.ENDS, 1))
            tables.append(self.stage(MiddleCounts).target.summary(Role.MIDDLES, 1))
        return tables

    @property
    def parameters(self) -> list[Parameters]:
        """The smoother's parameters for the orders up to this one, once the stage is done."""
        return list(self.target.manifest.facts["parameters"])

    def job_settings(self, work: Work) -> dict[str, Any]:
        if self.options.tune:
            parameters = self.stage(TuneSmoother).target.manifest.facts["parameters"][: self.n]
        else:
            parameters = [values for lower in self._lower() for values in lower.parameters]
            parameters += map(Counted(self).fit, range(len(parameters) + 1, self.n + 1))
        work.manifest.facts["parameters"] = parameters
        return {"parameters": parameters} | self.word_list(self.options.prune_vocab)


PKN = per_order(Probabilities, "PKN", lowest=1)
