"""The finished model of a build, as it is read from its stages."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from knflow.estimate.counting import context_counts
from knflow.estimate.joins import find_contexts, gather
from knflow.estimate.tables import Counts, Level
from knflow.formats.parts import ModelParts, describe, shards_of
from knflow.options import ModelOptions, TextOptions, VocabularyOptions
from knflow.text.specials import FIRST_TOKEN
from tasks.stage import Stage, graph_of
from tasks.stages.counted import Counted, StoredTables
from tasks.stages.names import of_order
from tasks.stages.probabilities import fitted_parameters
from tasks.store.records import SUMMARY, Role


def _estimated(stage: Stage) -> list[Stage]:
    order = stage.options.order
    return [stage.stage(of_order(n, "PKN")) for n in range(min(order, 2), order + 1)]


def _with_sums(level: Level, tables: StoredTables, key: int) -> Level:
    columns = {}
    for name, role in (("starts", Role.STARTS), ("middles", Role.MIDDLES)):
        if tables.keys(role, level.n):
            sums = tables.get(role, level.n, key) or context_counts(Counts.empty(level.n))
            columns[name] = gather(sums.columns, find_contexts(level.contexts, sums.contexts))
    if level.n == 1 and level.counts is not None:
        table = Counts(level.contexts, level.sizes, level.tokens, level.counts)
        columns["starts"] = context_counts(table).columns
    return replace(level, **columns)


def _parts(stage: Stage, holders: list[Stage], scratch: Path) -> ModelParts:
    options = stage.options
    counted = Counted(stage)
    tables = StoredTables(holders, scratch)

    def load(key: int, n: int) -> Level:
        level = tables.get(Role.LEVEL, n, key) or Level.empty(n)
        return _with_sums(level, tables, key)

    ngrams = [tables.rows(Role.LEVEL, n) for n in range(1, options.order + 1)]
    parameters = fitted_parameters(stage.stage(of_order(options.order, "PKN")))
    info = describe(counted.estimator, options.only(TextOptions), ngrams, parameters)
    shards = shards_of(counted.plan, options.order, load)
    return ModelParts(info, counted.unigrams.vocabulary, load(SUMMARY, 1), shards)


def estimated_model(stage: Stage, scratch: Path) -> ModelParts:
    """Return the model before any pruning by entropy, in the ids of UnigramCounts."""
    return _parts(stage, _estimated(stage), scratch)


def input_account(stage: Stage) -> dict[str, Any]:
    """Return what PrepareCorpus read and kept, with the size of the final vocabulary."""
    account = stage.stage("PrepareCorpus").target.manifest.facts["input"]
    return {**account, "vocabulary": len(Counted(stage).unigrams) - FIRST_TOKEN}


def finished_model(stage: Stage, scratch: Path, with_sums: bool = False) -> ModelParts:
    """The model, to be loaded shard by shard. `with_sums` adds the start and middle counts."""
    options, final = stage.options, stage.final_stage()
    holders = [final] if options.prune_entropy else _estimated(stage)
    if with_sums and options.order > 1:
        holders += [stage.stage(of_order(n, "StartCounts")) for n in range(2, options.order + 1)]
        holders.append(stage.stage("MiddleCounts"))
    parts = _parts(stage, holders, scratch)
    info = replace(
        parts.info,
        identity=final.identity,
        options=asdict(options.only(VocabularyOptions)) | asdict(options.only(ModelOptions)),
        input=input_account(stage),
        stage_seconds={each.name: each.target.manifest.seconds for each in graph_of([final])},
    )
    return replace(parts, info=info).without_pruned_tokens()
