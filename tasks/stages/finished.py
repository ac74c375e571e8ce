"""The finished model of a build, read from its stages; and the stage that prunes it by entropy."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from knflow.errors import OptionError
from knflow.estimate.counting import context_counts
from knflow.estimate.entropy import prune_by_entropy
from knflow.estimate.joins import find_contexts, gather
from knflow.estimate.tables import Counts, Level
from knflow.formats.parts import ModelParts, describe, shards_of
from knflow.options import ModelOptions, TextOptions, VocabularyOptions
from knflow.text.vocabulary import FIRST_TOKEN
from tasks.stage import Stage, Work, graph_of
from tasks.stages.corpus import PrepareCorpus
from tasks.stages.counted import Counted, StoredTables
from tasks.stages.counts import START_COUNTS, MiddleCounts
from tasks.stages.probabilities import PKN
from tasks.store.records import SUMMARY, Record, Role


def final_stage(stage: Stage) -> Stage:
    """The stage after which the probabilities no longer change."""
    return stage.stage(PruneEntropy if stage.options.prune_entropy else PKN[stage.options.order])


def _estimated(stage: Stage) -> list[Stage]:
    order = stage.options.order
    return [stage.stage(PKN[n]) for n in range(min(order, 2), order + 1)]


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
    parameters = stage.stage(PKN[options.order]).parameters
    info = describe(counted.estimator, options.only(TextOptions), ngrams, parameters)
    shards = shards_of(counted.plan, options.order, load)
    return ModelParts(info, counted.unigrams.vocabulary, load(SUMMARY, 1), shards)


def input_account(stage: Stage) -> dict[str, Any]:
    account = stage.stage(PrepareCorpus).target.manifest.facts["input"]
    return {**account, "vocabulary": len(Counted(stage).unigrams) - FIRST_TOKEN}


def finished_model(stage: Stage, scratch: Path, with_sums: bool = False) -> ModelParts:
    """The model, to be loaded shard by shard. `with_sums` adds the start and middle counts."""
    options, final = stage.options, final_stage(stage)
    holders = [final] if options.prune_entropy else _estimated(stage)
    if with_sums and options.order > 1:
        holders += [stage.stage(START_COUNTS[n]) for n in range(2, options.order + 1)]
        holders.append(stage.stage(MiddleCounts))
    parts = _parts(stage, holders, scratch)
    info = replace(
        parts.info,
        identity=final.identity,
        options=asdict(options.only(VocabularyOptions)) | asdict(options.only(ModelOptions)),
        input=input_account(stage),
        stage_seconds={each.name: each.target.manifest.seconds for each in graph_of([final])},
    )
    return replace(parts, info=info).without_pruned_tokens()


class PruneEntropy(Stage):
    """Drops the n-grams that matter least, by --prune-entropy. It holds the model in memory."""

    def requires(self) -> list[Stage]:
        return [self.stage(PKN[self.options.order])]

    def settings(self) -> Any:
        if not self.options.prune_entropy:
            raise OptionError("PruneEntropy needs a threshold. Pass --prune-entropy 1e-7, say.")
        return self.options.prune_entropy

    def make(self, work: Work) -> None:
        levels = _parts(self, _estimated(self), work.scratch).levels()
        work.progress(0.3)
        unigrams, *higher = prune_by_entropy(levels, self.settings())
        work.parts.write(SUMMARY, [Record.of(Role.LEVEL, 1, unigrams)])
        split = [dict(Counted(self).plan.split(level)) for level in higher]
        for key in sorted(set().union(*split)):
            found = (parts[key] for parts in split if key in parts)
            work.parts.write(key, (Record.of(Role.LEVEL, level.n, level) for level in found))
