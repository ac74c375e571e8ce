"""Tables that hold only their own columns, aligned with the rows of one partition's counts.

The contexts and tokens are then stored once, with the counts, and no later step has to join.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from knflow.estimate.joins import find_contexts, find_rows, gather
from knflow.estimate.tables import ContextCounts, Counts, Level, Successors, stored_log10
from knflow.runtime.arrays import Floats, Integers, Log10s


@dataclass(frozen=True)
class Continuations:
    """N(• g) for each n-gram g of a table of counts, in groups of that table's `sizes`.

    It is 0 for an n-gram that no token precedes. The length leaves those out.
    """

    sizes: Integers
    counts: Integers

    def __len__(self) -> int:
        return int(np.count_nonzero(self.counts))


def aligned_continuations(table: Counts, found: Continuations | Counts | None) -> Integers:
    """Return N(• g) for each n-gram of `table`. A `Counts` has it by n-gram, for some of them."""
    if isinstance(found, Continuations):
        return found.counts
    counts = np.zeros(len(table), np.int64)
    if found:
        counts[find_rows(found, table)] = found.counts
    return counts


def aligned_sums(table: Successors, sums: ContextCounts | None) -> ContextCounts:
    """Return a row of sums for each context of `table`, given them aligned, or else by context."""
    if sums is None:
        return ContextCounts(np.zeros((len(table.sizes), 4), np.int64))
    if sums.contexts is None:
        return sums
    return ContextCounts(gather(sums.columns, find_contexts(table.contexts, sums.contexts)))


@dataclass(frozen=True)
class Estimates:
    """What a `Level` adds to its counts, if none of their n-grams was pruned.

    Below the top order it has the unrounded `probabilities`, from which their logarithms follow.
    """

    log10_backoffs: Log10s
    log10_probabilities: Log10s | None = None
    probabilities: Floats | None = None

    @classmethod
    def of(cls, level: Level) -> Self:
        """Return the columns that a level of order 2 or more has beside its counts."""
        if level.probabilities is None:
            return cls(level.log10_backoffs, level.log10_probabilities)
        return cls(level.log10_backoffs, probabilities=level.probabilities)

    def __len__(self) -> int:
        return len(self.log10_probabilities if self.probabilities is None else self.probabilities)  # type: ignore[arg-type]

    def beside(self, table: Counts, continuations: Integers | None = None) -> Level:
        """Undo `of`, given the counts, and their continuation counts if those are wanted."""
        log10s = self.log10_probabilities
        if log10s is None:
            assert self.probabilities is not None
            log10s = stored_log10(self.probabilities)
        level = Level(table.contexts, table.sizes, table.tokens, log10s, self.log10_backoffs)
        return replace(
            level,
            counts=table.counts,
            continuations=continuations,
            probabilities=self.probabilities,
        )
