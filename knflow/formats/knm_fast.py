"""Write the fast layout of .knm from a model's shards, in bounded memory.

Shards group n-grams by their second-to-last token, and the trie by their first. So this is one
more shuffle: each shard is cut into buckets by first token, and each bucket is sorted, linked
and appended to the file.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from knflow.arrays import Array, Ids, Integers, as_bytes, offsets_of
from knflow.estimate.keys import oldest_first_order
from knflow.estimate.plan import Plan, pair_keys
from knflow.estimate.tables import Level
from knflow.formats.knm import Column, KnmWriter
from knflow.formats.parts import ModelParts, Shard
from knflow.formats.spool import Spool
from knflow.formats.trie import Trie
from knflow.jit import kernel
from knflow.parallel import Budget, ordered_map

Columns = dict[Column, Array]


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


def _by_first_token(level: Level) -> tuple[Level, Integers]:
    """A level in trie order, and each context's pair key."""
    level = replace(level, probabilities=None, starts=None, middles=None)
    if level.n == 2:  # A bigram's key ends with its successor, so each is made its own context.
        contexts, backoffs = level.spread(level.contexts), np.zeros(len(level), np.float32)
        level = replace(
            level, contexts=contexts, sizes=np.ones(len(level), np.int64), log10_backoffs=backoffs
        )
        return level, pair_keys(contexts[:, 0], level.tokens)
    level = level.take(oldest_first_order(level.contexts))
    return level, pair_keys(level.contexts[:, 0], level.contexts[:, 1])


@dataclass(frozen=True)
class _Types:
    """The narrowest whole-byte type for each column."""

    ids: np.dtype[np.unsignedinteger]
    counts: np.dtype[np.unsignedinteger] | None
    with_ends: bool

    def columns(self, level: Level, inner: bool) -> Columns:
        columns: Columns = {Column.LOG10S: level.log10_probabilities}
        if level.n > 1:
            columns[Column.TOKENS] = level.tokens.astype(self.ids)
        if self.counts is not None:
            columns[Column.COUNTS] = np.asarray(level.counts if len(level) else [], self.counts)
        if self.with_ends and inner:
            columns[Column.ENDS] = np.asarray(level.ends if len(level) else [], self.ids)
        return columns


class _Compiler:
    def __init__(self, parts: ModelParts, budget: Budget, spool: Spool[Level]) -> None:
        self.parts, self.spool, self.order = parts, spool, parts.info.order
        unigrams, size = parts.unigrams, len(parts.vocabulary)
        counts = None if unigrams.counts is None else np.min_scalar_type(unigrams.counts.sum())
        self.types = _Types(np.min_scalar_type(size), counts, unigrams.ends is not None)
        self.unseen = np.float32(parts.info.log10_unseen_backoff)
        self.backoffs, self.sizes = np.full(size, self.unseen), np.zeros(size, np.int64)
        weights = np.ones(size, np.int64) if unigrams.counts is None else unigrams.counts.copy()
        weights[1] = max(weights[1:3])  # <s> starts as many n-grams as </s> ends.
        buckets = budget.pieces(sum(parts.info.ngrams), self.order)
        self.plan = Plan.balanced(weights, max(int(weights.sum()) // buckets, 1))

    def distribute(self, load: Callable[[], Shard]) -> None:
        for level in load().owned():
            if level.n == 2:
                self.backoffs[level.contexts[:, 0]] = level.log10_backoffs
                self.sizes[level.contexts[:, 0]] = level.sizes
            for bucket, piece in self.plan.cut(*_by_first_token(level)):
                self.spool.add((bucket, level.n), piece)

    def _gathered(self, bucket: int, n: int) -> Level:
        level = Level.concatenate(self.spool.pop((bucket, n)) or [Level.empty(n)])
        return level.take(oldest_first_order(level.contexts))

    def link(self, bucket: int) -> list[Columns]:
        """The columns of order 2, 3, … for one bucket. CHILDREN holds the numbers of children."""
        done, level = [], self._gathered(bucket, 2)
        for n in range(2, self.order + 1):
            done.append(columns := self.types.columns(level, n < self.order))
            if n < self.order:
                upper = self._gathered(bucket, n + 1)
                lower = level if n > 2 else _regrouped(level)
                parents = np.empty(len(upper.sizes), np.int64)
                find_parents(upper.contexts, lower.contexts, lower.offsets, lower.tokens, parents)
                columns[Column.BACKOFFS] = np.full(len(level), self.unseen)
                columns[Column.BACKOFFS][parents] = upper.log10_backoffs
                columns[Column.CHILDREN] = np.zeros(len(level), np.int64)
                columns[Column.CHILDREN][parents] = upper.sizes
                level = upper
        return done


def _regrouped(bigrams: Level) -> Level:
    """Undo the one-context-per-bigram form, as far as `find_parents` needs."""
    starts = np.flatnonzero(np.diff(bigrams.contexts[:, 0], prepend=-1))
    return replace(
        bigrams, contexts=bigrams.contexts[starts], sizes=np.diff(starts, append=len(bigrams))
    )


def write_fast(
    parts: ModelParts,
    file: IO[bytes],
    budget: Budget,
    scratch: Path | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> None:
    ngrams, writer = parts.info.ngrams, KnmWriter(file)
    with Spool[Level](budget.spare, scratch) as spool:
        compiler = _Compiler(parts, budget, spool)
        for done, _ in enumerate(ordered_map(compiler.distribute, parts.shards, budget.workers), 1):
            progress(done / len(parts.shards) / 2)
        offset_types = [np.min_scalar_type(count) for count in ngrams]
        writer.add(1, Column.WORDS, as_bytes(parts.vocabulary.data))
        for column, values in compiler.types.columns(parts.unigrams, len(ngrams) > 1).items():
            writer.add(1, column, values)
        if len(ngrams) > 1:
            writer.add(1, Column.BACKOFFS, compiler.backoffs)
            writer.add(1, Column.CHILDREN, offsets_of(compiler.sizes).astype(offset_types[1]))
        for n, count in enumerate(ngrams[1:], 2):
            for column, values in compiler.types.columns(Level.empty(n), n < len(ngrams)).items():
                writer.reserve(n, column, values.itemsize * 8, count)
            if n < len(ngrams):
                writer.reserve(n, Column.BACKOFFS, 32, count)
                writer.reserve(n, Column.CHILDREN, offset_types[n].itemsize * 8, count + 1)
                writer.append(n, Column.CHILDREN, np.zeros(1, offset_types[n]))
        children = [0] * len(ngrams)
        buckets = range(len(compiler.plan) if len(ngrams) > 1 else 0)
        for done, orders in enumerate(ordered_map(compiler.link, buckets, budget.workers), 1):
            for n, columns in enumerate(orders, 2):
                for column, values in columns.items():
                    if column == Column.CHILDREN:
                        offsets = offsets_of(values) + children[n]
                        values, children[n] = offsets[1:].astype(offset_types[n]), int(offsets[-1])
                    writer.append(n, column, values)
            progress(0.5 + done / len(buckets) / 2)
    writer.finish(parts.info)


def trie_of(parts: ModelParts) -> Trie:
    """The model as a trie in memory."""
    file = io.BytesIO()
    write_fast(parts, file, Budget.unlimited())
    return Trie(file.getvalue())
