"""Print the rows of the tables `vocabulary` and `rankings`."""

from collections.abc import Iterator

import numpy as np

from knflow.estimate.index import RankedContexts
from knflow.formats.context_text import ContextPrinter
from knflow.formats.printing import INTEGER, ITEMS, MARK, Printed, render
from knflow.formats.sqlite.records import NULL, Cells, Texts, cells_of
from knflow.formats.sqlite.schema import RANKING_SCALE
from knflow.runtime.arrays import Array, Integers, batches, ranges
from knflow.runtime.thresholds import threshold
from knflow.text.vocabulary import Vocabulary

_BATCH = threshold(1 << 16, 19)  # The n-grams that are printed together.


def _texts(printed: Printed) -> Texts:
    """Return the text between the first and the last mark of each printed row."""
    return Texts(printed.text, printed.marks[:, 0], printed.marks[:, -1])


def _json_lists(sizes: Integers, columns: list[Array]) -> Texts:
    """Print a JSON array for each of `sizes`, which holds that many rows of `columns` as arrays."""
    template = MARK + b"[" + ITEMS + b"]" + MARK
    item = b"[%s]" % b",".join([INTEGER] * len(columns))
    return _texts(render(template, [sizes], None, item, columns))


def vocabulary_rows(vocabulary: Vocabulary) -> Iterator[Cells]:
    """Yield the rows of the table `vocabulary` in batches, in the order of their ids."""
    for start in range(0, len(vocabulary), _BATCH):
        offsets = vocabulary.offsets[start : start + _BATCH + 1]
        ids = np.arange(start, start + len(offsets) - 1)
        tokens = Texts(vocabulary.array, offsets[:-1], offsets[1:] - 1)
        yield cells_of([ids, tokens], len(ids))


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
