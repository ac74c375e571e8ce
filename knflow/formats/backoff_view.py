"""Present a model as ARPA and KenLM need it: with finite values and with sentence boundaries."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from knflow.errors import ModelError
from knflow.estimate.assembly import Assembly, Listing
from knflow.estimate.tables import Level, stored_log10
from knflow.formats.info import ModelInfo
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import Trie
from knflow.formats.parts import ModelParts
from knflow.runtime.arrays import Ids, Log10s, Mask
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.thresholds import threshold
from knflow.text.specials import BEGIN, END, UNK
from knflow.text.vocabulary import Vocabulary

Result = TypeVar("Result")
# ARPA's custom for a probability of zero is -99. This is the next float32, so that knflow can tell
# a zero of its own from another toolkit's -99, which stays a number.
IMPOSSIBLE = np.float32(-99.0000076)
_PIECE = threshold(1 << 15, 19)


class Entries(NamedTuple):
    """These are some n-grams of one order. At the top order, the last two columns are zero."""

    ngrams: Ids
    log10_probabilities: Log10s
    log10_backoffs: Log10s
    is_context: Mask  # Whether some n-gram extends it.

    @property
    def signed_backoffs(self) -> Log10s:
        """These are the weights as KenLM stores them: a zero is -0 unless it is a context's."""
        zeros = np.where(self.is_context, np.float32(0), np.float32(-0.0))
        return np.where(self.log10_backoffs == 0, zeros, self.log10_backoffs)


def check_expressible(info: ModelInfo) -> None:
    """Raise ModelError for a model that is not a back-off model."""
    if not info.is_normalised:
        reason = "its scores are not probabilities, and contexts never seen carry a weight"
    elif info.log10_uniform is not None and info.order > 1:
        reason = "it never backs off to a shorter context"
    else:
        return
    raise ModelError(
        f"ARPA cannot express this {info.smoothing} model, nor can KenLM: {reason}. "
        "Use .knm or .sqlite."
    )


def finite(log10s: Log10s) -> Log10s:
    """Return the values with IMPOSSIBLE in place of minus infinity."""
    return np.where(log10s == -np.inf, IMPOSSIBLE, log10s)


def first_tokens(info: ModelInfo, unigrams: Level) -> Entries:
    """Return the bigrams `<s> w` that are added to a model without sentence boundaries.

    Such a model gives a text's first token its relative frequency, which ARPA can express only as a
    probability after <s>. A token that was never seen gets no bigram.
    """
    counts = unigrams.counts if info.text.boundaries == "none" else None
    counts = np.zeros(0, np.int64) if counts is None else counts
    seen = np.flatnonzero(counts)
    log10s = stored_log10(counts[seen] / counts.sum())
    ngrams = np.stack([np.full(len(seen), BEGIN, np.int32), unigrams.tokens[seen]], 1)
    return Entries(ngrams, log10s, np.zeros_like(log10s), np.zeros(len(seen), np.bool_))


def with_boundaries(entries: Entries, info: ModelInfo) -> Entries:
    """Fill in <s> and </s>, if these are the first unigrams of a model without boundaries."""
    if info.text.boundaries == "none" and entries.ngrams[:1].tolist() == [[UNK]]:
        # Ending costs nothing; but to KenLM, another toolkit's missing </s> is an unknown word.
        log10s = entries.log10_probabilities
        log10s[BEGIN], log10s[END] = 0, log10s[UNK] if info.smoothing == "imported" else 0
    return entries


class BackoffView:
    """Lists a trie's n-grams for the writers of ARPA and of KenLM's files.

    `counts` has the number of n-grams of each order, including those of `first_tokens`. KenLM loads
    nothing below order 2, so a unigram model gets an order 2 even if that is empty. Raises
    ModelError for a model that is not a back-off model.
    """

    def __init__(self, trie: Trie) -> None:
        check_expressible(trie.info)
        self.trie, self.info, self.vocabulary = trie, trie.info, trie.vocabulary
        counts = trie.integers(1, Column.COUNTS) if trie.has(1, Column.COUNTS) else None
        self.unigram_level = Level.of_unigrams(trie.floats(1, Column.LOG10S), counts)
        self._first_tokens = first_tokens(self.info, self.unigram_level)
        self.counts = list(trie.info.ngrams)
        self.counts[1:2] = [sum(self.counts[1:2]) + len(self._first_tokens.ngrams)]

    @cached_property
    def words(self) -> Vocabulary:
        """The tokens in their original encoding, in which KenLM's users look them up."""
        if self.info.encoding is None:
            return self.vocabulary
        return Vocabulary(self.vocabulary.data.decode().encode(self.info.encoding))

    def _entries(self, n: int, start: int, stop: int) -> Entries:
        trie, log10s = self.trie, finite(self.trie.floats(n, Column.LOG10S, start, stop))
        backoffs, is_context = np.zeros_like(log10s), np.zeros(len(log10s), np.bool_)
        if n < self.info.order:
            backoffs = finite(trie.floats(n, Column.BACKOFFS, start, stop))
            is_context = np.diff(trie.children(n)[start : stop + 1]) > 0
        if (n, start) == (1, 0):
            is_context[BEGIN] |= len(self._first_tokens.ngrams) > 0
        entries = Entries(trie.ngrams(n, start, stop), log10s, backoffs, is_context)
        return with_boundaries(entries, self.info)

    def each_stored(
        self, n: int, use: Callable[[Entries], Result], workers: int
    ) -> Iterator[Result]:
        """Call `use` on threads with each piece of the trie's order `n`; yield the results."""
        pieces = self.trie.pieces(_PIECE, [n]) if n <= self.info.order else []
        return ordered_map(lambda at: use(self._entries(*at)), pieces, workers, 2)

    def each(self, n: int, use: Callable[[Entries], Result], workers: int) -> Iterator[Result]:
        """Do as `each_stored` does, but at order 2 begin with the bigrams of `first_tokens`."""
        added = [use(self._first_tokens)] if n == 2 and len(self._first_tokens.ngrams) else []
        return chain(added, self.each_stored(n, use, workers))

    @cached_property
    def unigrams(self) -> Entries:
        return self._entries(1, 0, self.counts[0])

    def as_parts(self, budget: Budget, scratch: Path | None = None) -> ModelParts:
        """Return the model as another toolkit would see it after an export."""
        assembly = Assembly(
            Level.of_unigrams(self.unigrams.log10_probabilities), self.counts, budget, scratch
        )
        for n in range(1, len(self.counts) + 1):
            list(self.each(n, lambda each: assembly.add(Listing(*each[:3])), budget.workers))
        text = replace(self.info.text, boundaries="sentence")
        info = ModelInfo([], text, encoding=self.info.encoding)
        return ModelParts.of(info, self.vocabulary, assembly.finish())
