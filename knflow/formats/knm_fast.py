"""Write the fast layout of .knm from a model's shards, in bounded memory.

Shards group n-grams by their newest context token, and the trie by their oldest. So this is one
more shuffle: each shard is cut into buckets by first token, and then each bucket is sorted,
linked to the order below, and appended to the file.
"""

import io
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from knflow.estimate.keys import sorted_order
from knflow.estimate.tables import Level
from knflow.formats import blocks
from knflow.formats.knm import Column, KnmWriter
from knflow.formats.parts import ModelParts, Shard
from knflow.formats.spool import Spool
from knflow.formats.trie import Trie
from knflow.runtime.arrays import Array, Ids, Integers, Log10s
from knflow.runtime.kernels import kernel
from knflow.runtime.parallel import Budget, Progress, ordered_map, unreported


@kernel
def find_parents(
    contexts: Ids, lower: Ids, offsets: Integers, tokens: Ids, parents: Integers
) -> None:
    """For each context, the row of the order below that spells it. Both are in trie order."""
    width, group, row = lower.shape[1], 0, 0
    for context in range(len(contexts)):
        while True:
            column = 0
            while column < width and lower[group, column] == contexts[context, column]:
                column += 1
            if column == width or group == len(lower) - 1:
                break
            group += 1
        row = max(row, offsets[group])
        while row < len(tokens) - 1 and tokens[row] != contexts[context, width]:
            row += 1
        parents[context] = row


@dataclass(frozen=True)
class _Run:
    """One bucket's nodes of one order, and what their parents must store about them."""

    columns: dict[Column, Array]
    parents: Integers  # Counted from the first node of the parents' bucket.
    backoffs: Log10s
    sizes: Integers


class _Piece(NamedTuple):
    bucket: int
    n: int
    fetch: Callable[[], bytes]


def _in_trie_order(level: Level) -> Level:
    """Contexts that differ only in their newest token are in order already."""
    older = list(level.contexts.T[:-1])
    return level.take(sorted_order(older)) if older else level


class _Buckets:
    def __init__(self, parts: ModelParts, budget: Budget, spool: Spool) -> None:
        self._parts, self._spool, unigrams = parts, spool, parts.unigrams
        self._held: dict[tuple[int, int], list[Callable[[], bytes]]] = defaultdict(list)
        counts = np.ones(len(unigrams), np.int64) if unigrams.counts is None else unigrams.counts
        self._types = {Column.TOKENS: np.min_scalar_type(len(unigrams))}
        if unigrams.ends is not None:
            self._types[Column.ENDS] = self._types[Column.TOKENS]
        self._count_type = np.min_scalar_type(counts.max())
        self.plan = parts.plan_by_oldest(budget.pieces(sum(parts.info.ngrams), parts.info.order))

    def columns(self, level: Level) -> dict[Column, Array]:
        """What the nodes store about themselves, each in the narrowest whole-byte type."""
        info, columns = self._parts.info, {Column.LOG10S: level.log10_probabilities}
        if level.n > 1:
            columns[Column.TOKENS] = level.tokens.astype(self._types[Column.TOKENS])
        if info.counted or (level.n == 1 and level.counts is not None):
            columns[Column.COUNTS] = np.asarray(
                level.counts if len(level) else [], self._count_type
            )
        if Column.ENDS in self._types and level.n < info.order:
            columns[Column.ENDS] = np.asarray(
                level.ends if len(level) else [], self._types[Column.ENDS]
            )
        return columns

    def distribute(self, load: Callable[[], Shard]) -> list[_Piece]:
        pieces = []
        for whole in load().owned():
            level = replace(whole, probabilities=None, starts=None, middles=None)
            level = level.take(sorted_order(self.plan.deciding_columns(level.contexts)))
            for bucket, piece in self.plan.split(level, newest_first=False):
                pieces.append(_Piece(bucket, level.n, self._spool.hold(blocks.encode(piece))))
        return pieces

    def add(self, pieces: list[_Piece]) -> None:
        """The shards must come in their order."""
        for piece in pieces:
            self._held[piece.bucket, piece.n].append(piece.fetch)

    def _gathered(self, bucket: int, n: int) -> Level:
        if n == 1:
            return self._parts.unigrams
        pieces: list[Level] = [blocks.decode(fetch()) for fetch in self._held[bucket, n]]
        return _in_trie_order(Level.concatenate(pieces or [Level.empty(n)]))

    def runs(self, bucket: int) -> list[_Run]:
        """A bucket's nodes of order 2, 3, …"""
        runs, lower = [], self._parts.unigrams
        for n in range(2, self._parts.info.order + 1):
            level, home = self._gathered(bucket, n), self.plan.home(bucket, n - 1)
            lower = lower if home == bucket else self._gathered(home, n - 1)
            parents = np.empty(len(level.sizes), np.int64)
            find_parents(level.contexts, lower.contexts, lower.offsets, lower.tokens, parents)
            runs.append(_Run(self.columns(level), parents, level.log10_backoffs, level.sizes))
            lower = level
        return runs


class _ParentColumns:
    """Writes BACKOFFS and CHILDREN for one order, as the children arrive in order."""

    def __init__(self, writer: KnmWriter, parts: ModelParts, n: int) -> None:
        self._writer, self._n, self._count = writer, n, parts.info.ngrams[n - 1]
        self._childless = parts.info.log10_unseen_backoff
        self._type = np.min_scalar_type(parts.info.ngrams[n])
        self._nodes = self._children = 0
        writer.reserve(n, Column.BACKOFFS, 32, self._count)
        writer.reserve(n, Column.CHILDREN, self._type.itemsize * 8, self._count + 1)
        writer.append(n, Column.CHILDREN, np.zeros(1, self._type))

    def add(self, parents: Integers, backoffs: Log10s, sizes: Integers) -> None:
        if len(parents):
            self._write(int(parents[-1]) + 1, parents - self._nodes, backoffs, sizes)

    def finish(self) -> None:
        self._write(
            self._count, np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0, np.int64)
        )

    def _write(self, stop: int, at: Integers, backoffs: Log10s, sizes: Integers) -> None:
        weights = np.full(stop - self._nodes, self._childless, np.float32)
        children = np.zeros(len(weights), self._type)
        weights[at], children[at] = backoffs, sizes
        self._writer.append(self._n, Column.BACKOFFS, weights)
        self._writer.append(
            self._n, Column.CHILDREN, children.cumsum(dtype=self._type) + self._children
        )
        self._nodes, self._children = stop, self._children + int(sizes.sum())


def write_fast(
    parts: ModelParts,
    file: IO[bytes],
    budget: Budget,
    scratch: Path | None = None,
    progress: Progress = unreported,
) -> None:
    writer, order = KnmWriter(file), parts.info.order
    with Spool(budget.spare, scratch) as spool:
        buckets = _Buckets(parts, budget, spool)
        distributed = ordered_map(buckets.distribute, parts.shards, budget.workers, ahead=8)
        for done, pieces in enumerate(distributed, 1):
            buckets.add(pieces)
            progress(done / len(parts.shards) / 2)
        writer.add_vocabulary(parts.vocabulary)
        for column, values in buckets.columns(parts.unigrams).items():
            writer.add(1, column, values)
        for n in range(2, order + 1):
            for column, values in buckets.columns(Level.empty(n)).items():
                writer.reserve(n, column, values.itemsize * 8, parts.info.ngrams[n - 1])
        parents = {n: _ParentColumns(writer, parts, n) for n in range(1, order)}
        first_nodes = {n: [0] for n in range(1, order + 1)}  # Per order, of each bucket.
        numbers = range(len(buckets.plan))
        for bucket, runs in enumerate(ordered_map(buckets.runs, numbers, budget.workers)):
            for n, run in enumerate(runs, 2):
                for column, values in run.columns.items():
                    writer.append(n, column, values)
                first_nodes[n].append(first_nodes[n][-1] + len(run.columns[Column.LOG10S]))
                first = first_nodes[n - 1][buckets.plan.home(bucket, n - 1)]
                parents[n - 1].add(run.parents + first, run.backoffs, run.sizes)
            progress(0.5 + (bucket + 1) / len(numbers) / 2)
    for columns in parents.values():
        columns.finish()
    writer.finish(parts.info)


def trie_of(parts: ModelParts) -> Trie:
    """The model as a trie in memory."""
    file = io.BytesIO()
    write_fast(parts, file, Budget.unlimited())
    return Trie(file.getvalue())
