"""Count single tokens, and choose the vocabulary."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress

import numpy as np

from knflow.arrays import Bytes, Integers, as_bytes
from knflow.estimate.tables import Counts
from knflow.options import VocabularyOptions
from knflow.text.corpus import LEAD, Passage
from knflow.text.vocabulary import BEGIN, END, FIRST_TOKEN, Vocabulary

_MERGE_AT = 1 << 21  # Entries that may wait before they are added up.


@dataclass(frozen=True)
class Unigrams:
    """c(w) for each token of a vocabulary. Both <s> and </s> count the sentences."""

    words: Bytes
    counts: Integers

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.words.tobytes())

    def __len__(self) -> int:
        return len(self.counts)

    def as_table(self) -> Counts:
        """The counts as successors of the empty context. <s> is not a successor, so it has none."""
        counts = self.counts.copy()
        counts[BEGIN] = 0
        tokens = np.arange(len(counts), dtype=np.int32)
        return Counts(np.empty((1, 0), np.int32), np.array([len(counts)]), tokens, counts)


def count_unigrams(passage: Passage, boundaries: bool) -> Unigrams:
    counts = np.bincount(passage.ids[LEAD:], minlength=len(passage.vocabulary))
    counts[BEGIN] = counts[END] = counts[END] * boundaries
    return Unigrams(passage.words, counts)


def _recount(parts: list[Unigrams], vocabulary: Vocabulary) -> Unigrams:
    counts = np.zeros(len(vocabulary), np.int64)
    for part in parts:
        np.add.at(counts, vocabulary.ids_of(Vocabulary(part.words.tobytes()).tokens), part.counts)
    return Unigrams(as_bytes(vocabulary.data), counts)


def add_unigrams(parts: Iterable[Unigrams]) -> Unigrams:
    """The sums over tables with different vocabularies."""

    def added(waiting: list[Unigrams]) -> Unigrams:
        words = chain.from_iterable(part.vocabulary.words for part in waiting)
        return _recount(waiting, Vocabulary.of(words))

    waiting: list[Unigrams] = []
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting[1:])) > max(_MERGE_AT, len(waiting[0])):
            waiting = [added(waiting)]
    return added(waiting)


def limit_vocabulary(
    unigrams: Unigrams, options: VocabularyOptions, listed: Vocabulary | None
) -> Unigrams:
    """Count the tokens that the options rule out as <unk>. A listed token stays even if unseen."""
    if listed is not None:
        unigrams = _recount([unigrams], listed)
    counts = unigrams.counts[FIRST_TOKEN:]
    keep = counts >= (options.min_count if options.min_count > 1 else 0)
    if options.vocab_size:
        keep[np.argsort(-counts, kind="stable")[options.vocab_size :]] = False
    if keep.all():
        return unigrams
    kept = compress(unigrams.vocabulary.words[FIRST_TOKEN:], keep.tolist())
    return _recount([unigrams], Vocabulary.of(kept))
