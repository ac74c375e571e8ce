"""Read a trie back into partitions, for the writers of the other formats."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from knflow.estimate.assembly import Assembly, Listing, RepeatedNgramError
from knflow.estimate.counting import with_sums
from knflow.estimate.tables import Level
from knflow.formats.info import damaged
from knflow.formats.knm.container import Column
from knflow.formats.knm.fast import CONTINUATION_BITS
from knflow.formats.knm.trie import Trie
from knflow.formats.parts import ModelParts
from knflow.runtime.arrays import Integers
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.thresholds import threshold

_PIECE = threshold(1 << 17, 19)


def parts_of(trie: Trie, budget: Budget, scratch: Path | None = None) -> ModelParts:
    """Verify a trie, and return its whole model in partitions.

    Start and middle counts are added up again from the n-grams' counts, which is not possible in a
    pruned model. What does not fit in the budget waits in the folder `scratch`. Raises ModelError
    if the trie is damaged.
    """
    trie.verify()
    info, budget = trie.info, budget.beside(trie.vocabulary.cost)

    def counts(n: int, column: Column, start: int = 0, stop: int | None = None) -> Integers | None:
        return (
            trie.integers(n, column, start, stop).astype(np.int64) if trie.has(n, column) else None
        )

    def add(piece: tuple[int, int, int]) -> None:
        n, start, stop = piece
        log10s, tags = trie.floats(n, Column.LOG10S, start, stop), None
        backoffs = trie.floats(n, Column.BACKOFFS, start, stop) if n < info.order else log10s
        if info.counted:  # Both counts travel in one integer.
            tags = (
                trie.integers(n, Column.COUNTS, start, stop).astype(np.int64) << CONTINUATION_BITS
            )
            if (continuations := counts(n, Column.ENDS, start, stop)) is not None:
                tags |= continuations
        assembly.add(Listing(trie.ngrams(n, start, stop), log10s, backoffs, tags))

    def with_counts(level: Level) -> Level:
        """Unpack the two counts that `add` joined, and add up each context's sums if possible."""
        if level.n > 1 and level.counts is not None:
            low_bits = (1 << CONTINUATION_BITS) - 1
            continuations = level.counts & low_bits if trie.has(level.n, Column.ENDS) else None
            level = replace(
                level, counts=level.counts >> CONTINUATION_BITS, continuations=continuations
            )
        return level if info.pruned else with_sums(level)

    log10s = trie.floats(1, Column.LOG10S).copy()
    unigrams = Level.of_unigrams(log10s, counts(1, Column.COUNTS), counts(1, Column.ENDS))
    tag_type = np.int64 if info.counted else None
    assembly = Assembly(unigrams, info.ngrams, budget, scratch, info.log10_unseen_backoff, tag_type)
    for _ in ordered_map(add, trie.pieces(_PIECE), budget.workers):
        pass
    try:
        levels = assembly.finish()
    except RepeatedNgramError:
        raise damaged(trie.name, "it has an n-gram twice") from None
    return ModelParts.of(
        info, trie.vocabulary, levels.changed(with_counts) if info.counted else levels
    )
