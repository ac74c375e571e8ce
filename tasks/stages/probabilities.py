"""The bases of the stages that go from counts to probabilities: TuneSmoother and the PKN jobs."""

from dataclasses import replace
from typing import Any

from knflow.errors import OptionError
from knflow.estimate.smoothers import Parameters
from knflow.estimate.tuning import HeldOut, tune
from knflow.options import ModelOptions, ReadOptions, TextOptions
from knflow.runtime.arrays import Ids
from knflow.text.corpus import read_ids
from tasks.build import Build
from tasks.stage import Frames, Stage, Work, of_order
from tasks.stages.counted import Counted, StoredTables, side_table
from tasks.stages.job_stage import JobStage
from tasks.stages.showing import refuse_context
from tasks.store.records import SUMMARY, Record, Role


def smoothing_settings(build: Build) -> dict[str, Any]:
    """Return the options that change the estimated probabilities, for a stage's identity.

    A file is represented by its signature. --prune-entropy is blanked, as a later stage applies it.
    """
    options = build.options
    files = {name: build.file_signature(getattr(options, name)) for name in ("tune", "prune_vocab")}
    return options.only(ModelOptions).recorded() | files | {"prune_entropy": None}


def fitting_stages(stage: Stage) -> list[Stage]:
    """Return the stage that settles the parameters of every order, if the build has one."""
    if stage.build.source_count:
        return stage.stages("WeighSources")
    return stage.stages("TuneSmoother") if stage.options.tune else []


def held_out_ids(stage: Stage, counted: Counted) -> Ids:
    """Return the text of --tune in the build's ids."""
    reading, text = stage.options.only(ReadOptions), stage.options.only(TextOptions)
    reading = replace(reading, format="auto") if reading.format == "counts" else reading
    return read_ids(
        stage.build.held_out(str(stage.options.tune)), reading, text, counted.unigrams.vocabulary
    )


def fitted_parameters(stage: Stage) -> list[Parameters]:
    """Return the smoother's parameters, per order, that a finished stage used or found."""
    return list(stage.stored.manifest.facts["parameters"])


class TuningStage(Stage):
    """The base of TuneSmoother."""

    counted = "tokens"

    def check(self) -> None:
        if not self.options.tune:
            raise OptionError("TuneSmoother needs held-out text. Name it with --tune.")

    def settings(self) -> Any:
        return smoothing_settings(self.build)

    def make(self, work: Work) -> None:
        options, counted = self.options, Counted(self)
        ids = held_out_ids(self, counted)
        held_out = HeldOut(ids, counted.estimator.smoother, options.boundaries == "sentence")
        tables = StoredTables(self.earlier_stages(), work.scratch)
        orders = range(1, options.order + 1)
        for n in orders:
            for key in tables.keys(Role.COUNTS, n) if n > 1 else [SUMMARY]:
                partition = tables.partition(key, n)
                held_out.observe(partition.count_tables(options.order))
            work.progress(n / len(orders) / 2, f"looked up the held-out n-grams to order {n}")
        work.progress(0.5, f"fitting the smoother to {len(ids):,} tokens")
        work.manifest.records = len(ids)
        work.manifest.facts["parameters"] = tune(held_out, [counted.fit(n) for n in orders])

    def frames(self, context: str | None) -> Frames:
        import pandas as pd

        refuse_context(self, context)
        by_order = enumerate(self.stored.manifest.facts["parameters"], 1)
        rows = [(n, k, value) for n, values in by_order for k, value in enumerate(values, 1)]
        yield pd.DataFrame(rows, columns=["n", "parameter", "value"])


class Probabilities(JobStage):
    """The base of the PKN stages, each of which estimates one order with any smoother."""

    def inputs(self) -> list[Stage]:
        """Return the required job stages, and that with the n-grams one order down."""
        tables: list[Stage] = [s for s in self.earlier_stages() if isinstance(s, JobStage)]
        return [*tables, self.stage(of_order(self.n - 1, "Counts"))] if self.n > 1 else tables

    def settings(self) -> Any:
        return smoothing_settings(self.build)

    def side_tables(self) -> list[Record | None]:
        tables = [*super().side_tables(), side_table(self, Role.UNIGRAMS)]
        if self.n <= 2 <= self.options.order:
            tables.append(self.stage("EndCounts").stored.summary(Role.ENDS, 1))
            tables.append(self.stage("MiddleCounts").stored.summary(Role.MIDDLES, 1))
        if self.n <= 2 and self.build.source_count:
            weighing = self.stage("WeighSources").stored
            tables += [weighing.summary(role, 1) for role in (Role.SOURCE_COUNTS, Role.SOURCE_ENDS)]
        return tables

    def job_settings(self, work: Work) -> dict[str, Any]:
        """Return the smoother's parameters up to this order, and the tokens of --prune-vocab.

        The parameters come from `fitting_stages`, or else from the counts of counts. They are kept
        in the manifest too, where later stages find them.
        """
        if fitting := fitting_stages(self):
            parameters = fitted_parameters(fitting[0])[: self.n]
        else:
            lower = of_order(self.n - 1, "PKN")
            parameters = fitted_parameters(self.stage(lower)) if self.n > 2 else []
            parameters += map(Counted(self).fit, range(len(parameters) + 1, self.n + 1))
        work.manifest.facts["parameters"] = parameters
        return {"parameters": parameters} | self.word_list(self.options.prune_vocab)
