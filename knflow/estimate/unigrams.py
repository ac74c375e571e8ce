"""Count single tokens, and choose the vocabulary."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knflow.estimate.tables import Counts
from knflow.options import VocabularyOptions
from knflow.runtime.arrays import Bytes, Ids, Integers
from knflow.runtime.thresholds import threshold
from knflow.text.corpus import LEAD, TokenBlock
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, UNK
from knflow.text.vocabulary import Vocabulary
from knflow.text.word_list import check_coverage

_MERGE_AT = threshold(1 << 21, 4)  # Entries that may wait before they are added up.


@dataclass(frozen=True)
class Unigrams:
    """This holds c(w) for each token of a vocabulary, whose bytes are `words`.

    Both <s> and </s> have the number of sentences as their count, or 0 without boundaries.
    """

    words: Bytes
    counts: Integers

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.words)

    def __len__(self) -> int:
        return len(self.counts)

    def as_table(self) -> Counts:
        """Return the counts as successors of the empty context. <s> is never one, so it gets 0."""
        counts = self.counts.copy()
        counts[BEGIN] = 0
        tokens = np.arange(len(counts), dtype=np.int32)
        return Counts(np.empty((1, 0), np.int32), np.array([len(counts)]), tokens, counts)


def count_unigrams(token_block: TokenBlock, boundaries: bool) -> Unigrams:
    """Count the tokens of one block, without its lead, in the block's own vocabulary."""
    counts = np.bincount(token_block.ids[LEAD:], minlength=len(token_block.vocabulary))
    counts[BEGIN] = counts[END] = counts[END] if boundaries else 0
    return Unigrams(token_block.words, counts)


def _recount(parts: list[Unigrams], vocabulary: Vocabulary, new_ids: list[Ids]) -> Unigrams:
    """Add up `parts` in `vocabulary`. `new_ids` maps the ids of each part to that vocabulary."""
    counts = np.zeros(len(vocabulary), np.int64)
    for part, ids in zip(parts, new_ids, strict=True):
        np.add.at(counts, ids, part.counts)
    return Unigrams(vocabulary.array, counts)


def add_unigrams(parts: Iterable[Unigrams]) -> Unigrams:
    """Return the sum of unigram counts, over the union of their vocabularies."""

    def added(waiting: list[Unigrams]) -> Unigrams:
        return _recount(waiting, *Vocabulary.union([part.vocabulary for part in waiting]))

    waiting: list[Unigrams] = []
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting[1:])) > max(_MERGE_AT, len(waiting[0])):
            waiting = [added(waiting)]
    return added(waiting)


def limit_vocabulary(
    unigrams: Unigrams, options: VocabularyOptions, listed: Vocabulary | None
) -> Unigrams:
    """Return the unigrams of the chosen vocabulary, with all other tokens counted as <unk>.

    `listed` holds the tokens of --vocab, if that is given. A listed token stays even if it was
    never seen, unless --min-count or --vocab-size rules it out. Raises InputError for a list that
    covers almost none of the corpus.
    """
    if listed is not None:
        new_ids = unigrams.vocabulary.ids_in(listed)
        check_coverage(options.vocab, unigrams.counts, new_ids != UNK, warns=True)
        unigrams = _recount([unigrams], listed, [new_ids])
    counts = unigrams.counts[FIRST_TOKEN:]
    keep = counts >= (options.min_count if options.min_count > 1 else 0)
    if options.vocab_size:
        keep[np.argsort(-counts, kind="stable")[options.vocab_size :]] = False
    if keep.all():
        return unigrams
    keep = np.append([True] * FIRST_TOKEN, keep)
    new_ids = np.where(keep, np.cumsum(keep, dtype=np.int32) - 1, UNK)
    return _recount([unigrams], unigrams.vocabulary.take(np.flatnonzero(keep)), [new_ids])
