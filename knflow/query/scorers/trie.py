"""Query an n-gram model in a trie: a .knm file, or any other format once it is in memory."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from knflow.errors import ModelError
from knflow.estimate.backoffs import linear
from knflow.formats.info import damaged
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import Trie
from knflow.query.kernels import trie_histories as kernels
from knflow.query.kernels.lines import LOWEST_LOG10, LineScorer, line_scorer_of, score_line
from knflow.query.kernels.trie_streams import (
    matched_lengths,
    score_tokens,
    scratch_for,
    usual_tokens,
)
from knflow.query.scorers.base import Best, best_of, no_counts, recent
from knflow.query.scorers.native import NativeScorer
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.runtime.thresholds import threshold
from knflow.text.specials import END, FIRST_TOKEN
from knflow.text.vocabulary import Vocabulary

_FEW = threshold(64, 4)  # For more tokens than this, ranking the whole distribution is quicker.
# For under 1/32 of the vocabulary, reading each unigram beats going down the ranks.
_NARROW = threshold(32, 2)
_LOWEST_WEIGHT = -90  # A log10 back-off weight is doubted below this, as it is above 0.
_SCANS_BEFORE_RANKING = threshold(8, 1)  # Of all the unigrams. Sorting them costs about as much.
_UNRANKED = np.empty(0, np.int32)


class TrieScorer(NativeScorer):
    """This scorer runs the trie's kernels directly on the bytes of a `Trie`."""

    def __init__(self, trie: Trie) -> None:
        super().__init__(trie.info)
        self.trie, self._tables = trie, (trie.layout, usual_tokens(trie.layout))
        self._uniform = (
            np.nan if trie.info.log10_uniform is None else float(trie.info.log10_uniform)
        )
        self._unseen = float(trie.info.log10_unseen_backoff)
        self._ranked: dict[bool, Ids] = {}
        self._scans = 0

    @property
    def vocabulary(self) -> Vocabulary:
        return self.trie.vocabulary

    @cached_property
    def _first_token_log10s(self) -> Floats | None:
        """This has each token's log10 relative frequency, or its unigram score if it is unseen.

        A model without boundaries scores a sentence's first token with it. It is None if the model
        has boundaries, or has no counts.
        """
        if self.has_boundaries or not self.trie.has(1, Column.COUNTS):
            return None
        counts = self.trie.integers(1, Column.COUNTS)
        frequencies = np.log10(np.maximum(counts, 1) / counts.sum())
        return np.where(counts > 0, frequencies, self.trie.floats(1, Column.LOG10S))

    def score(self, ids: Ids, bos: bool) -> Floats:
        log10s, firsts = np.empty(len(ids)), self._first_token_log10s
        scratch = scratch_for(len(ids))
        with_start = bos and firsts is None
        score_tokens(
            *self._tables, ids, with_start, END, self._unseen, self._uniform, scratch, log10s
        )
        if bos and firsts is not None and len(ids):
            at = np.append(0, np.flatnonzero(ids[:-1] == END) + 1)
            log10s[at] = firsts[np.maximum(ids[at], 0)]
        return self.sound(log10s)

    def content(self) -> Any:
        return [extent.checksum for extent in self.trie.columns.values()]

    def as_trie(self) -> Trie:
        return self.trie

    def verify(self) -> None:
        self.trie.verify()

    def stepping(self) -> tuple[Callable[..., float], Any, Any]:
        return kernels.advance, self.trie.layout, self.vocabulary.table

    def damage(self) -> ModelError:
        return damaged(self.trie.name, "a value is not a number")

    def matches(self, ids: Ids, bos: bool, separator: int = END) -> tuple[Floats, Ids]:
        log10s, scratch = np.empty(len(ids)), scratch_for(len(ids))
        given = (*self._tables, ids, bos, separator, self._unseen, self._uniform)
        score_tokens(*given, scratch, log10s)
        return self.sound(log10s), matched_lengths(scratch, len(ids))

    def line_scorer(self, splitting: int, roles: Ids) -> LineScorer:
        tables = (*self._tables, self.vocabulary.table, self._unseen, self._uniform)
        return line_scorer_of(score_line, tables, scratch_for, splitting, roles, self.doubt)

    def contexts(self, history: Sequence[int]) -> tuple[Integers, Floats]:
        """Return the successors and the log10 back-off weight of each suffix of the context.

        Row n of the first array is the (start, stop) of the nodes that follow the last n tokens,
        and entry n of the second is their weight. Row 0 and entry 0 mean nothing.
        """
        context = np.array(recent(history, self.info.order), np.int32)
        runs = np.empty((len(context) + 1, 2), np.int64)
        backoffs = np.zeros(len(context) + 1)
        kernels.find_context_runs(self.trie.layout, context, self._unseen, runs, backoffs)
        if not _LOWEST_WEIGHT < (weight := sum(backoffs.tolist())) <= 0:
            self.doubt(weight)
        return runs, backoffs

    def distribution(self, history: Sequence[int]) -> Floats:
        log10s = np.empty(self.info.ngrams[0])
        kernels.fill_distribution(self.trie.layout, *self.contexts(history), self._uniform, log10s)
        log10s[self.unpredicted] = 0
        self.sound(log10s)[self.unpredicted] = -np.inf
        return log10s

    @cached_property
    def _unigram_probabilities(self) -> Floats:
        return super().probabilities([])

    def probabilities(self, history: Sequence[int]) -> Floats:
        """Scale the unigrams, and enter the successors. Only those need a power taken."""
        if self.info.log10_uniform is not None:
            return super().probabilities(history)
        runs, backoffs = self.contexts(history)
        found = self._unigram_probabilities * 10 ** backoffs[1:].sum()
        for n, (start, stop) in enumerate(runs[1:].tolist(), 2):
            if start < stop:
                tokens = self.trie.integers(n, Column.TOKENS, start, stop)
                log10s = self.trie.floats(n, Column.LOG10S, start, stop) + backoffs[n:].sum()
                found.put(tokens, linear(self.sound(log10s)), mode="clip")
        found[self.unpredicted] = 0
        return found

    def _ranked_unigrams(self, by_count: bool) -> Ids:
        """Return the ids of all but the special tokens, the most frequent or probable first."""
        if by_count not in self._ranked:
            merits = (
                self.trie.integers(1, Column.COUNTS)
                if by_count
                else self.trie.floats(1, Column.LOG10S)
            )[FIRST_TOKEN:]
            with np.errstate(invalid="ignore"):
                keys = merits.astype(np.float64)
            order = np.argsort(-(keys if by_count else self.sound(keys)), kind="stable")
            self._ranked[by_count] = (order + FIRST_TOKEN).astype(np.int32)
        return self._ranked[by_count]

    def best(self, history: Sequence[int], k: int, by_count: bool) -> Best:
        if k > _FEW and not by_count:
            return best_of(self.distribution(history), k)
        return self._best_in(range(FIRST_TOKEN, self.info.ngrams[0]), history, k, by_count)

    def best_with_prefix(
        self, history: Sequence[int], prefix: bytes, k: int, by_count: bool
    ) -> Best:
        if k > _FEW and not by_count:
            return super().best_with_prefix(history, prefix, k, by_count)
        return self._best_in(self.vocabulary.starting_with(prefix), history, k, by_count)

    def _best_in(self, ids: range, history: Sequence[int], k: int, by_count: bool) -> Best:
        """Return what `best` would, among only the tokens in the range `ids`."""
        if by_count and not self.info.counted:
            raise no_counts()
        is_wide = len(ids) * _NARROW > self.info.ngrams[0]
        self._scans += is_wide
        is_ranked = is_wide and self._scans > _SCANS_BEFORE_RANKING
        ranked = self._ranked_unigrams(by_count) if is_ranked else _UNRANKED
        k = min(k, len(ids))
        tokens, values = np.empty(k, np.int32), np.empty((k, 2))
        given = (*self.contexts(history), self._uniform, by_count, ranked, (ids.start, ids.stop))
        size = kernels.find_best(self.trie.layout, *given, LOWEST_LOG10, tokens, values)
        if size < 0:
            self.doubt(LOWEST_LOG10)
            if (size := kernels.find_best(self.trie.layout, *given, -np.inf, tokens, values)) < 0:
                raise self.damage()
        log10s = values[:size, 0].tolist()
        if size and max(log10s) > 0:
            self.doubt(max(log10s))
        return [(token, 10**value) for token, value in zip(tokens.tolist(), log10s, strict=False)]
