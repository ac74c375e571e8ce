"""The finished model of a build, as it is read from its stages, and as PruneEntropy changes it."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from knflow.errors import OptionError
from knflow.estimate.aligned import aligned_sums
from knflow.estimate.counting import context_counts
from knflow.estimate.entropy import prune_by_entropy
from knflow.estimate.partitioned import Partitioned
from knflow.estimate.tables import Level
from knflow.formats.info import ModelInfo
from knflow.formats.parts import ModelParts, describe
from knflow.options import ModelOptions, TextOptions, VocabularyOptions
from knflow.runtime.parallel import Budget
from knflow.text.specials import FIRST_TOKEN, UNK
from tasks.stage import Frames, Stage, Work, graph_of, of_order
from tasks.stages.counted import Counted, StoredTables, all_counts, cost_of_vocabulary
from tasks.stages.probabilities import fitted_parameters
from tasks.stages.showing import record_frames
from tasks.store.cleaning import remove_earlier_states
from tasks.store.records import SUMMARY, Record, Role

log = logging.getLogger("knflow")


def _pkn_stages(stage: Stage) -> list[Stage]:
    """Return the PKN stages from the lowest order up. BigramPKN holds the unigrams too."""
    order = stage.options.order
    return [stage.stage(of_order(n, "PKN")) for n in range(min(order, 2), order + 1)]


def _with_sums(level: Level, tables: StoredTables, key: int) -> Level:
    """Add to a level its contexts' sums of counts and continuation counts, where they are known."""
    columns: dict[str, Any] = {}
    partition = tables.partition(key, level.n)
    for name, role in (("starts", Role.STARTS), ("middles", Role.MIDDLES)):
        if tables.keys(role, level.n):
            columns[name] = aligned_sums(level, partition.sums(role)).columns
    if level.n == 1 and level.counts is not None:
        columns["starts"] = context_counts(level.sizes, level.counts).columns
    return replace(level, **columns)


def _levels(stage: Stage, holders: list[Stage], scratch: Path) -> Partitioned:
    """Return the model that these stages hold, whose partitions are loaded when asked for."""
    order = stage.options.order
    counts = [*all_counts(stage), stage.stage("EndCounts")] if order > 1 else []
    tables = StoredTables([*holders, *counts], scratch)

    def load(key: int, n: int) -> Level:
        level = tables.partition(key, n).level(with_continuations=n < order)
        return _with_sums(replace(level, probabilities=None), tables, key)

    ngrams = [tables.rows(Role.LEVEL, n) for n in range(1, order + 1)]
    return Partitioned(load(SUMMARY, 1), ngrams, Counted(stage).plan, load)


def client_budget(stage: Stage) -> Budget:
    """Return the budget of a stage that reads the whole model on this machine.

    Partitions that were sized for a cluster's containers may leave room for fewer threads.
    """
    budget, options = stage.build.budget, stage.options
    if not stage.build.container:
        return budget
    rows = [entry.rows for entry in _pkn_stages(stage)[-1].stored.manifest.entries]
    fitting = Budget(budget.memory, 1).rows(options.order) // max([1, *rows])
    return Budget(budget.memory, min(max(fitting, 1), budget.workers))


def reading_report(stage: Stage) -> dict[str, Any]:
    """Return what PrepareCorpus read and kept, and what the final vocabulary holds."""
    report = stage.stage("PrepareCorpus").stored.manifest.facts["input"]
    counts = Counted(stage).unigrams.counts
    return {**report, "vocabulary": len(counts) - FIRST_TOKEN, "unknown": int(counts[UNK])}


def free_earlier_states(stage: Stage) -> None:
    """Remove the stages of earlier states of a build's corpus that nothing needs."""
    in_use = [each.folder for each in stage.requests() if each.folder]
    corpus = stage.stage("PrepareCorpus").stored.manifest
    remove_earlier_states(stage.build.workspace, corpus, in_use)


def holders_of_model(stage: Stage) -> list[Stage]:
    """Return the stages that hold the final probabilities, from the lowest order up."""
    return [stage.final_stage()] if stage.options.prune_entropy else _pkn_stages(stage)


def model_info(stage: Stage, counted: Counted) -> ModelInfo:
    """Return the facts of the finished model, except for the numbers of its n-grams."""
    options, final = stage.options, stage.final_stage()
    parameters = fitted_parameters(stage.stage(of_order(options.order, "PKN")))
    return replace(
        describe(counted.estimator, options.only(TextOptions), parameters),
        identity=final.identity,
        options=options.only(VocabularyOptions).recorded() | options.only(ModelOptions).recorded(),
        input=reading_report(stage),
        stage_seconds={each.name: each.stored.manifest.seconds for each in graph_of([final])},
    )


def finished_model(stage: Stage, scratch: Path, with_sums: bool = False) -> ModelParts:
    """Return the final model for a writer, which loads it one partition at a time.

    `with_sums` adds each context's sums from the StartCounts stages and MiddleCounts. A pruned
    model needs those, since its remaining n-grams no longer add up to them.
    """
    options, holders, counted = stage.options, holders_of_model(stage), Counted(stage)
    if with_sums and options.order > 1:
        holders += [stage.stage(of_order(n, "StartCounts")) for n in range(2, options.order + 1)]
        holders.append(stage.stage("MiddleCounts"))
    levels = _levels(stage, holders, scratch)
    return ModelParts.of(model_info(stage, counted), counted.unigrams.vocabulary, levels)


class PruningStage(Stage):
    """The base of PruneEntropy."""

    def check(self) -> None:
        if not self.options.prune_entropy:
            raise OptionError("PruneEntropy needs a threshold. Pass --prune-entropy 1e-7, say.")

    def settings(self) -> Any:
        return self.options.prune_entropy

    def make(self, work: Work) -> None:
        if self.options.runner == "hadoop":
            log.warning("--prune-entropy runs on this machine, which reads the whole model for it.")
        model = _levels(self, _pkn_stages(self), work.scratch)
        budget = client_budget(self).beside(cost_of_vocabulary(self))
        model = prune_by_entropy(model, self.settings(), budget, work.scratch, work.progress)
        work.parts.write(SUMMARY, [Record.of(Role.LEVEL, 1, model.unigrams)])
        for key in range(len(model.plan)):
            levels = (model.load(key, n) for n in range(2, model.order + 1))
            work.parts.write(key, (Record.of(Role.LEVEL, each.n, each) for each in levels if each))
            work.progress(1, f"wrote {work.manifest.records:,} of {sum(model.ngrams):,} n-grams")

    def frames(self, context: str | None) -> Frames:
        return record_frames(self, context)
