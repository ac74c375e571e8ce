"""Print a model's levels as the rows of the tables that `schema` describes."""

from collections.abc import Iterator

import numpy as np

from knflow.estimate.counting import with_sums
from knflow.estimate.index import RankedContexts
from knflow.estimate.tables import Level
from knflow.formats.context_text import ContextPrinter
from knflow.formats.printing import INTEGER, ITEMS, MARK, Printed, fixed_point, render
from knflow.formats.sqlite.records import NULL, Cells, Texts, cells_of
from knflow.formats.sqlite.schema import PART_SUCCESSORS, RANKING_SCALE
from knflow.runtime.arrays import Array, Integers, batches, ranges
from knflow.runtime.thresholds import threshold
from knflow.text.vocabulary import Vocabulary

_BATCH = threshold(1 << 16, 19)  # The n-grams that are printed together.


def _texts(printed: Printed, rows: Integers | slice = slice(None)) -> Texts:
    """Return the text between the first and the last mark of each of these printed rows."""
    return Texts(printed.text, printed.marks[rows, 0], printed.marks[rows, -1])


def _array_of(columns: int) -> bytes:
    return b"[%s]" % b",".join([INTEGER] * columns)


def _json_lists(sizes: Integers, columns: list[Array]) -> Texts:
    """Print a JSON array for each of `sizes`, which holds that many rows of `columns` as arrays."""
    template = MARK + b"[" + ITEMS + b"]" + MARK
    return _texts(render(template, [sizes], None, _array_of(len(columns)), columns))


def vocabulary_rows(vocabulary: Vocabulary) -> Iterator[Cells]:
    """Yield the rows of the table `vocabulary` in batches, in the order of their ids."""
    for start in range(0, len(vocabulary), _BATCH):
        offsets = vocabulary.offsets[start : start + _BATCH + 1]
        ids = np.arange(start, start + len(offsets) - 1)
        tokens = Texts(vocabulary.array, offsets[:-1], offsets[1:] - 1)
        yield cells_of([ids, tokens], len(ids))


def _eight_sums(level: Level) -> Integers:
    """Return each context's 4 start counts and 4 middle counts. Absent middle counts are zeros."""
    assert level.starts is not None
    return np.hstack([level.starts, 0 * level.starts if level.middles is None else level.middles])


def _stored_sums(level: Level, pruned: bool, first_rows: Integers, rows: int) -> Texts:
    """Return the column `sums`, for so many `rows`. `first_rows` has each context's first.

    It is empty except for contexts that span several rows, or whose sums pruning has changed.
    """
    starts, stops = np.zeros((2, rows), np.int64)
    if level.counts is None or (pruned and level.starts is None):
        return Texts(np.empty(0, np.uint8), starts, stops)
    is_stored = level.sizes > PART_SUCCESSORS
    if pruned:
        sums = _eight_sums(level)
        is_stored |= (sums != _eight_sums(with_sums(level))).any(axis=1)
        sums = sums[is_stored]
    else:
        sums = _eight_sums(with_sums(level.take(np.flatnonzero(is_stored))))
    printed = render(MARK + _array_of(8) + MARK, list(sums.T))
    starts[first_rows[is_stored]], stops[first_rows[is_stored]] = printed.marks.T
    return Texts(printed.text, starts, stops)


def context_rows(level: Level, printer: ContextPrinter, pruned: bool) -> Iterator[Cells]:
    """Yield the rows of `contexts` in batches. A context's parts come in their order."""
    for start, stop in batches(level.sizes + 1, _BATCH):
        batch = level.slice(start, stop)
        parts = np.maximum(-(-batch.sizes // PART_SUCCESSORS), 1)
        context, part = np.arange(len(parts)).repeat(parts), ranges(0 * parts, parts)
        sizes = np.minimum(batch.sizes[context] - part * PART_SUCCESSORS, PART_SUCCESSORS)
        names = printer.printed(batch.contexts)
        counts = [column for column in (batch.counts, batch.continuations) if column is not None]
        columns: list[Texts | Array | int] = [
            _texts(names, context),
            part,
            level.n,
            (names.marks[:, 1] - names.marks[:, 0])[context],
            fixed_point(batch.log10_backoffs)[context],
            _stored_sums(batch, pruned, np.flatnonzero(part == 0), len(part)),
            _json_lists(sizes, [batch.tokens, fixed_point(batch.log10_probabilities), *counts]),
        ]
        yield cells_of(columns, len(part))


def ranking_rows(
    ranked: RankedContexts, depths: list[int], printer: ContextPrinter
) -> Iterator[Cells]:
    """Yield the rows of `rankings`. `depths` says how many tokens to store in each mode."""
    for start, stop in batches(np.full(len(ranked.contexts), depths[0] + 1), _BATCH):
        columns: list[Texts | int] = [_texts(printer.printed(ranked.contexts[start:stop]))]
        for ranking, depth in zip(ranked.rankings, depths, strict=True):
            sizes = np.full(stop - start, depth)
            places = ranges(ranking.offsets[start:stop], sizes)
            scaled = np.maximum(np.rint(ranking.log10_probabilities[places] * RANKING_SCALE), NULL)
            columns.append(_json_lists(sizes, [ranking.tokens[places], scaled]))
        yield cells_of([*columns, NULL][:3], stop - start)
