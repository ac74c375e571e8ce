"""List a model's partitions for the ARPA writer, without making a trie of them first.

A line has its n-gram's back-off weight, which a level keeps with the successors, in another
partition. So the contexts of each order are sent to the partitions in which they are n-grams.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from knflow.estimate.joins import find_rows
from knflow.estimate.keys import row_order
from knflow.estimate.plan import Plan
from knflow.estimate.shuffle import Bins, rows_of
from knflow.estimate.tables import Level, Successors
from knflow.formats.arpa.writer import ArpaWriter, Text
from knflow.formats.backoff_view import Entries, finite, with_boundaries
from knflow.formats.info import ModelInfo
from knflow.formats.parts import ModelParts
from knflow.runtime.arrays import Ids
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.spool import Spool
from knflow.runtime.thresholds import threshold

_PIECE = threshold(1 << 14, 7)  # Lines.


def backoff_rows(level: Level, plan: Plan) -> tuple[Ids, Ids]:
    """Return a row for each context with its weight, and the partition that has it as an n-gram."""
    rows = rows_of(level.contexts, False, level.log10_backoffs)
    if level.n == 2:
        return rows, np.zeros(len(rows), np.int32)
    return rows, plan.partitions_of(rows[:, level.n - 3 :: -1])


def entries_of(
    level: Level, sent: Iterable[Ids], info: ModelInfo, vocabulary_size: int
) -> Iterator[Entries]:
    """Yield a level's n-grams in pieces, with the weights of the `backoff_rows` sent to it."""
    n, backoffs, is_context = level.n, np.zeros(len(level), np.float32), np.zeros(len(level), bool)
    rows = np.concatenate([np.empty((0, n + 1), np.int32), *sent])
    if len(rows):
        rows = rows.take(row_order(rows, [*range(n - 2, -1, -1), n - 1], vocabulary_size), axis=0)
        contexts = np.ascontiguousarray(rows[:, :-2])
        at = find_rows(Successors(contexts, np.ones(len(rows), np.int64), rows[:, -2] - 1), level)
        backoffs[at], is_context[at] = finite(rows[:, -1].view(np.float32)), True
    ngrams, log10s = level.ngrams, finite(level.log10_probabilities)
    for start in range(0, len(level), _PIECE):
        piece = slice(start, start + _PIECE)
        entries = Entries(ngrams[piece], log10s[piece], backoffs[piece], is_context[piece])
        yield with_boundaries(entries, info)


def arpa_of_partitions(parts: ModelParts, budget: Budget, scratch: Path | None) -> Iterator[Text]:
    """Yield the ARPA file as lmplz writes it, piece by piece, in the order of the partitions."""
    model, budget = parts.levels, budget.beside(parts.vocabulary.cost)
    writer = ArpaWriter(parts.info, parts.vocabulary, parts.unigrams, like_lmplz=True)

    def lines_of_order(n: int) -> Iterator[Text]:
        def send(partition: int, above: int) -> None:
            bins.add(*backoff_rows(model.load(partition, above), model.plan))

        def lines(partition: int) -> list[Text]:
            level = model.load(partition, n) if n > 1 else model.unigrams
            sent, size = [bins.take(partition, n + 1)], len(parts.vocabulary)
            return list(map(writer.lines, entries_of(level, sent, parts.info, size)))

        with Spool(budget.spare, scratch) as spool:
            bins = Bins(len(model.plan), spool)
            if n < model.order:
                model.each(n + 1, send, budget.workers)
            for pieces in ordered_map(lines, model.plan.homes(n) if n > 1 else [0], budget.workers):
                yield from pieces

    return writer.text(lines_of_order)
