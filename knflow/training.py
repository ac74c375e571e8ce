"""Train a model in one process, with the pipeline's functions, on text that fits in memory."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from knflow.estimate import counting, suffixes
from knflow.estimate.entropy import prune_by_entropy
from knflow.estimate.partitioned import Partitioned
from knflow.estimate.probabilities import (
    CountTables,
    Estimator,
    OrderStatistics,
    check_smoothing,
)
from knflow.estimate.tables import Counts, Level
from knflow.estimate.tuning import HeldOut, tune
from knflow.estimate.unigrams import Unigrams, add_unigrams, count_unigrams, limit_vocabulary
from knflow.formats.knm.fast import trie_of
from knflow.formats.parts import ModelParts, describe
from knflow.options import ModelOptions, ReadOptions, TextOptions, VocabularyOptions
from knflow.query.model import Model, model_of
from knflow.query.scorers.trie import TrieScorer
from knflow.runtime.arrays import Ids, as_bytes
from knflow.runtime.parallel import Budget
from knflow.text.corpus import BLOCK_BYTES, lead_for, read_ids, refuse_empty, token_blocks
from knflow.text.reader import joined
from knflow.text.report import ReadingReport
from knflow.text.sources import find_sources
from knflow.text.specials import FIRST_TOKEN, UNK
from knflow.text.strings import Lines, chunks_of
from knflow.text.vocabulary import Vocabulary
from knflow.text.word_list import read_word_list


@dataclass(frozen=True)
class TrainOptions(ModelOptions, VocabularyOptions, TextOptions):
    """These are the options of `train`: those of a build that concern the text and the model."""


def _count_tables(
    streams: Iterable[Ids], unigrams: Unigrams, options: TrainOptions
) -> list[CountTables]:
    """Count the n-grams of all streams, and return the tables of each order, unigrams first.

    Only the top order and the openings are counted from the text. Each lower order is
    derived from the one above it.
    """
    boundaries = options.boundaries == "sentence"
    pieces = [
        table
        for ids in streams
        for table in counting.count_ngrams(ids, lead_for(options.order), options.order, boundaries)
    ]
    found: list[CountTables] = []
    continuations: Counts | None = None
    for n in range(options.order, 1, -1):
        counts = counting.add_counts([piece for piece in pieces if piece.n == n], n)
        found.insert(0, CountTables.of(counts, continuations))
        pieces.append(suffixes.sum_over_oldest(counts))
        continuations = suffixes.continuation_counts(counts)
    return [CountTables.of(unigrams.as_table(), continuations), *found]


def _statistics(tables: CountTables) -> OrderStatistics:
    """Return the counts of counts from which a smoother fits one order's parameters."""
    raw = counting.counts_of_counts(tables.counts.counts)
    after_bos = counting.bos_counts_of_counts(tables.counts) if tables.counts.n > 1 else None
    if tables.continuations is None:
        return OrderStatistics(raw, after_bos)
    return OrderStatistics(raw, after_bos, counting.counts_of_counts(tables.continuations))


def estimate(
    streams: Iterable[Ids], unigrams: Unigrams, options: TrainOptions, held_out: Ids | None = None
) -> ModelParts:
    """Count, smooth and prune, and return the parts of the model.

    Each stream holds ids of the vocabulary of `unigrams`. Its first `lead_for(options.order)` ids
    serve only as context. If `held_out` is given, the smoother's parameters are tuned on it.
    """
    text = options.only(TextOptions)
    listed = read_word_list(options.prune_vocab, text) if options.prune_vocab else None
    estimator = Estimator(options, unigrams, listed)
    orders = _count_tables(streams, unigrams, options)
    parameters = [estimator.fit(n, _statistics(tables)) for n, tables in enumerate(orders, 1)]
    if held_out is not None:
        observed = HeldOut(held_out, estimator.smoother, options.boundaries == "sentence")
        for tables in orders:
            observed.observe(tables)
        parameters = tune(observed, parameters)
    levels: list[Level] = []
    for tables, values in zip(orders, parameters, strict=True):
        levels.append(estimator.level(tables, values, levels[-1] if levels else None))
    model = Partitioned.of(levels)
    if options.prune_entropy:
        model = prune_by_entropy(model, options.prune_entropy, Budget.of())
    return ModelParts.of(describe(estimator, text, parameters), unigrams.vocabulary, model)


def estimate_classes(
    streams: Iterable[Ids], unigrams: Unigrams, class_of: Ids, order: int, text: TextOptions
) -> ModelParts:
    """Return a modified Kneser-Ney model of the classes of the tokens in `streams`.

    `class_of` maps each token's id to the id of its class, as `induce_classes` returns it.
    """
    counts = np.bincount(class_of, unigrams.counts).astype(np.int64)
    names = Vocabulary.of(b"class-%04d" % number for number in range(len(counts) - FIRST_TOKEN))
    options = TrainOptions(**asdict(text), order=order)
    return estimate(map(class_of.take, streams), Unigrams(as_bytes(names.data), counts), options)


def train(lines: Lines, order: int = 3, **options: Any) -> Model:
    """Train a model of `lines` in memory, and return it.

    `lines` is a string, an iterable of strings, or a `Path` or a list of those. `options` are the
    text, vocabulary and model options of a build, such as `unit`, `min_count` and `smoothing`.
    Raises OptionError for a bad option, and InputError if the text is unreadable or has no tokens.

    >>> import knflow
    >>> lines = ["abc", "abc", "abd", "bc"]
    >>> model = knflow.train(lines, order=3, smoothing="kn", discount=0.75, boundaries="none")
    >>> round(model.probability("c", "ab"), 4)  # (2 - 0.75) / 3 + 0.5 * P(c | b), which is 0.3
    0.5667
    """
    settings = TrainOptions.of({"order": order, **options})
    report = ReadingReport()
    check_smoothing(settings)
    text = settings.only(TextOptions)
    corpus = list(token_blocks(joined(chunks_of(lines, text.unit), BLOCK_BYTES), text, report))
    refuse_empty(report, text)
    unigrams = add_unigrams(
        count_unigrams(block, text.boundaries == "sentence") for block in corpus
    )
    unigrams = limit_vocabulary(
        unigrams, settings, read_word_list(settings.vocab, text) if settings.vocab else None
    )
    vocabulary = unigrams.vocabulary
    report.vocabulary, report.unknown = len(unigrams) - FIRST_TOKEN, int(unigrams.counts[UNK])
    tune = find_sources(filter(None, [settings.tune]))
    held_out = read_ids(tune, ReadOptions(), text, vocabulary) if tune else None
    parts = estimate(
        (block.ids_in(vocabulary, settings.order) for block in corpus),
        unigrams,
        settings,
        held_out,
    )
    info = replace(parts.info, options=settings.recorded(), input=asdict(report))
    return model_of(TrieScorer(trie_of(replace(parts, info=info))))
