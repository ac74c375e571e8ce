"""Write the fast layout of .knm from a model's shards, in bounded memory.

Each of the `Buckets` is sorted, linked to the order below, and appended to the file.
"""

import io
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from knflow.errors import ModelError
from knflow.estimate.tables import Level
from knflow.formats.buckets import Buckets, plan_and_spool
from knflow.formats.info import damaged
from knflow.formats.knm.child_table import FEWEST_TOKENS, MOST_CHILDREN, ChildTable
from knflow.formats.knm.container import Column, KnmWriter
from knflow.formats.knm.trie import Trie
from knflow.formats.parts import ModelParts
from knflow.runtime.arrays import Array, Ids, Integers, Log10s
from knflow.runtime.kernels import kernel
from knflow.runtime.pages import mapped
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.progress import Progress, Tally, unreported
from knflow.runtime.thresholds import threshold

# A continuation count is less than the size of the vocabulary. When a trie is read back, it shares
# a signed 64-bit integer with the raw count, which must therefore be less than 2^37.
CONTINUATION_BITS = 26
_IN_MEMORY = threshold(1 << 21, 100)  # N-grams.
_TYPES = {threshold(1 << 8, 6): "u1", threshold(1 << 16, 12): "u2", threshold(1 << 32, 400): "u4"}


@kernel
def find_parents(
    contexts: Ids, lower: Ids, offsets: Integers, tokens: Ids, parents: Integers
) -> int:
    """Write to `parents` the row of the n-gram, one order down, that equals each context.

    `contexts` is (contexts, n - 1), and `parents` is (contexts,). The order below is given as its
    contexts `lower`, of (groups, n - 2); its `offsets`, of (groups + 1,); and its `tokens`, of
    (rows,). Both orders are sorted by oldest token first, so one pass joins them.

    Returns how many were found, which is all of them unless the model is damaged.
    """
    width, group, row = lower.shape[1], 0, 0
    for context in range(len(contexts)):
        while True:
            if group == len(lower):
                return context
            column = 0
            while column < width and lower[group, column] == contexts[context, column]:
                column += 1
            if column == width:
                break
            group += 1
        row = max(row, offsets[group])
        while row < offsets[group + 1] and tokens[row] != contexts[context, width]:
            row += 1
        if row == offsets[group + 1]:
            return context
        parents[context], row = row, row + 1
    return len(contexts)


@dataclass(frozen=True)
class _BucketNodes:
    """These are one bucket's nodes of one order, and what their parents store about them."""

    columns: dict[Column, Array]
    parents: Integers  # Counted from the first node of the parents' bucket.
    backoffs: Log10s
    sizes: Integers


def _narrowest(highest: int) -> np.dtype[Any]:
    """Return the narrowest unsigned type that holds this number."""
    return np.dtype(next((name for stop, name in _TYPES.items() if highest < stop), "u8"))


def _node_types(parts: ModelParts, n: int, highest: Sequence[int]) -> dict[Column, Any]:
    """Return the narrowest whole-byte type of each column in which nodes describe themselves.

    `highest` has the order's greatest count and greatest continuation count.
    """
    types: dict[Column, Any] = {Column.LOG10S: np.dtype(np.float32)}
    if n > 1:
        types[Column.TOKENS] = _narrowest(len(parts.unigrams))
    if parts.info.counted or (n == 1 and parts.unigrams.counts is not None):
        types[Column.COUNTS] = _narrowest(highest[0])
    if parts.unigrams.continuations is not None and n < parts.info.order:
        types[Column.ENDS] = _narrowest(highest[1])
    return types


def _node_columns(level: Level, types: dict[Column, Any]) -> dict[Column, Array]:
    columns = {Column.LOG10S: level.log10_probabilities, Column.TOKENS: level.tokens}
    found: dict[Column, Any] = {
        **columns,
        Column.COUNTS: level.counts,
        Column.ENDS: level.continuations,
    }
    return {column: found[column].astype(dtype, copy=False) for column, dtype in types.items()}


def _runs(
    buckets: Buckets, unigrams: Level, types: dict[int, dict[Column, Any]], bucket: int
) -> list[_BucketNodes]:
    """Return a bucket's nodes of order 2, 3, …, each linked to its parents."""
    runs, lower = [], unigrams
    for n in range(2, len(types) + 1):
        level, home = buckets.level(bucket, n), buckets.plan.home(bucket, n - 1)
        lower = lower if home == bucket or n == 2 else buckets.level(home, n - 1)
        parents = np.empty(len(level.sizes), np.int64)
        found = find_parents(level.contexts, lower.contexts, lower.offsets, lower.tokens, parents)
        if found < len(parents):
            raise damaged("the model", f"a context of order {n} is not among the n-grams")
        runs.append(
            _BucketNodes(_node_columns(level, types[n]), parents, level.log10_backoffs, level.sizes)
        )
        lower = level
    return runs


class _ParentColumns:
    """This writes BACKOFFS and CHILDREN for one order, as the children arrive in order."""

    def __init__(self, writer: KnmWriter, parts: ModelParts, n: int) -> None:
        self._writer, self._n, self._count = writer, n, parts.info.ngrams[n - 1]
        self._childless = parts.info.log10_unseen_backoff
        self._type = _narrowest(parts.info.ngrams[n])
        self._nodes = self._children = 0
        is_hashed = len(parts.vocabulary) >= FEWEST_TOKENS and parts.info.ngrams[n] < MOST_CHILDREN
        self._table = ChildTable(n, self._count) if is_hashed else None
        writer.reserve(n, Column.BACKOFFS, 32, self._count)
        writer.reserve(n, Column.CHILDREN, self._type.itemsize * 8, self._count + 1)
        writer.append(n, Column.CHILDREN, np.zeros(1, self._type))

    def add(self, parents: Integers, backoffs: Log10s, sizes: Integers) -> None:
        """Write the nodes up to the last of `parents`, which have `sizes` children each."""
        if self._table:
            self._table.count(parents, sizes)
        if len(parents):
            self._write(int(parents[-1]) + 1, parents - self._nodes, backoffs, sizes)

    def finish(self, workers: int) -> None:
        """Write the remaining nodes, which have no children, and the hash table if there is one."""
        self._write(
            self._count, np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0, np.int64)
        )
        if self._table:
            self._table.write(self._writer, workers)

    def _write(self, stop: int, at: Integers, backoffs: Log10s, sizes: Integers) -> None:
        """Write the unwritten nodes before `stop`. `at` indexes the contexts among them."""
        weights = np.full(stop - self._nodes, self._childless, np.float32)
        children = np.zeros(len(weights), self._type)
        weights[at], children[at] = backoffs, sizes
        self._writer.append(self._n, Column.BACKOFFS, weights)
        self._writer.append(
            self._n, Column.CHILDREN, children.cumsum(dtype=self._type) + self._children
        )
        self._nodes, self._children = stop, self._children + int(sizes.sum())


def _refuse_huge_counts(highest: list[int]) -> None:
    for n, count in enumerate(highest):
        if count >> 63 - CONTINUATION_BITS:
            raise ModelError(
                f"an n-gram of order {n} has the count {count:,}, and model.knm "
                "holds only counts below 2^37. Pass --dedupe, or leave out some of the corpus."
            )


def write_fast(
    parts: ModelParts,
    file: IO[bytes],
    budget: Budget,
    scratch: Path | None = None,
    progress: Progress = unreported,
) -> None:
    """Write a model as .knm in the fast layout. `file` must be empty, and open to read too.

    What does not fit in the budget waits in the folder `scratch`. Raises ModelError if a context is
    not itself among the n-grams.
    """
    writer, order, budget = KnmWriter(file), parts.info.order, budget.beside(parts.vocabulary.cost)
    plan, spool = plan_and_spool(parts, budget, scratch)
    with spool:
        sorting = Tally(progress, "sorted {} n-grams", sum(parts.info.ngrams), (0, 0.5))
        (buckets := Buckets(parts, plan, spool)).fill(budget.workers, sorting)
        _refuse_huge_counts(buckets.highest[:, 0].tolist())
        writer.add_vocabulary(parts.vocabulary)
        counts = (parts.unigrams.counts, parts.unigrams.continuations)
        buckets.highest[1] = [0 if column is None else column.max() for column in counts]
        types = {n: _node_types(parts, n, buckets.highest[n].tolist()) for n in range(1, order + 1)}
        for n, count in enumerate(parts.info.ngrams, 1):
            for column, dtype in types[n].items():
                writer.reserve(n, column, dtype.itemsize * 8, count)
        for column, values in _node_columns(parts.unigrams, types[1]).items():
            writer.append(1, column, values)
        parents = {n: _ParentColumns(writer, parts, n) for n in range(1, order)}
        first_nodes = {n: [0] for n in range(1, order + 1)}  # Per order, of each bucket.
        numbers = range(len(buckets.plan))
        writing = Tally(progress, "wrote {} n-grams", sum(parts.info.ngrams), (0.5, 1))
        writing.add(len(parts.unigrams))
        runs_of = partial(_runs, buckets, parts.unigrams, types)
        for bucket, runs in enumerate(ordered_map(runs_of, numbers, budget.workers)):
            buckets.forget_before(plan.home(min(bucket + 1, numbers[-1]), 2))
            for n, run in enumerate(runs, 2):
                for column, values in run.columns.items():
                    writer.append(n, column, values)
                first_nodes[n].append(first_nodes[n][-1] + len(run.columns[Column.LOG10S]))
                first = first_nodes[n - 1][buckets.plan.home(bucket, n - 1)]
                parents[n - 1].add(run.parents + first, run.backoffs, run.sizes)
            writing.add(sum(len(run.columns[Column.LOG10S]) for run in runs))
    for columns in parents.values():
        columns.finish(budget.workers)
    writer.finish(parts.info)


def trie_of(
    parts: ModelParts,
    budget: Budget | None = None,
    scratch: Path | None = None,
    progress: Progress = unreported,
) -> Trie:
    """Return the model as a trie: in memory, or if it is large, in a temporary file."""
    if sum(parts.info.ngrams) <= _IN_MEMORY:
        write_fast(parts, held := io.BytesIO(), budget or Budget.of(), None, progress)
        return Trie(held.getvalue())
    with tempfile.TemporaryFile(dir=scratch) as file:
        write_fast(parts, file, budget or Budget.of(), scratch, progress)
        file.flush()
        return Trie(mapped(file))
