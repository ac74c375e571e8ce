"""Count single tokens, and choose the vocabulary."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from knflow.estimate.tables import Counts
from knflow.options import VocabularyOptions
from knflow.runtime.arrays import Bytes, Ids, Integers, as_bytes
from knflow.runtime.intrinsics import copy
from knflow.runtime.kernels import kernel
from knflow.text.byte_strings import compare
from knflow.text.corpus import LEAD, TokenBlock
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, UNK
from knflow.text.vocabulary import SPECIAL_LINES, Vocabulary, check_size
from knflow.text.word_list import check_coverage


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


def _recount(unigrams: Unigrams, vocabulary: Vocabulary, new_ids: Ids) -> Unigrams:
    """Add up counts in another vocabulary, to which `new_ids` maps their ids."""
    counts = np.zeros(len(vocabulary), np.int64)
    np.add.at(counts, new_ids, unigrams.counts)
    return Unigrams(vocabulary.array, counts)


@kernel
def merge_unigrams(first: Any, second: Any, out: Any) -> int:
    """Merge two tables whose vocabularies are in order, and return the number of tokens.

    Each of the three has a vocabulary's bytes, its offsets and the counts. `out` has room for both.
    """
    (words, offsets, counts), (others, places, more), (merged, stops, sums) = first, second, out
    ours = theirs = size = stops[0] = 0
    while ours < len(counts) or theirs < len(more):
        if ours == len(counts) or theirs == len(more):
            side = 1 if ours == len(counts) else -1
        elif size < FIRST_TOKEN:
            side = 0
        else:
            side = compare(
                words,
                offsets[ours],
                offsets[ours + 1] - 1,
                others,
                places[theirs],
                places[theirs + 1] - 1,
            )
        if side <= 0:
            start, length = words.ctypes.data + offsets[ours], offsets[ours + 1] - offsets[ours]
        else:
            start, length = others.ctypes.data + places[theirs], places[theirs + 1] - places[theirs]
        copy(merged.ctypes.data + stops[size], start, length)
        sums[size] = (counts[ours] if side <= 0 else 0) + (more[theirs] if side >= 0 else 0)
        stops[size + 1] = stops[size] + length
        ours, theirs, size = ours + (side <= 0), theirs + (side >= 0), size + 1
    return size


def _merged(first: Unigrams, second: Unigrams) -> Unigrams:
    room = len(first) + len(second)
    words = np.empty(len(first.words) + len(second.words), np.uint8)
    offsets, counts = np.empty(room + 1, np.int64), np.empty(room, np.int64)
    given = [(each.words, each.vocabulary.offsets, each.counts) for each in (first, second)]
    size = merge_unigrams(given[0], given[1], (words, offsets, counts))
    check_size(size)
    merged = Unigrams(words[: offsets[size]], counts[:size])
    vars(merged)["vocabulary"] = Vocabulary(merged.words, offsets[: size + 1])
    return merged


def add_unigrams(parts: Iterable[Unigrams]) -> Unigrams:
    """Return the sum of unigram counts, over the union of their vocabularies.

    As in a merge sort, sums of about the same size are merged, so each token is moved a few times.
    """
    sums = [Unigrams(as_bytes(SPECIAL_LINES), np.zeros(FIRST_TOKEN, np.int64))]
    for part in parts:
        is_in_order = part.vocabulary.is_in_order  # Not so in the token blocks of knflow 1.1.
        sums.append(part if is_in_order else _recount(part, *Vocabulary.of_lines(part.words)))
        while len(sums) > 1 and len(sums[-2]) < 1.3 * len(sums[-1]):
            sums.append(_merged(sums.pop(), sums.pop()))
    return reduce(_merged, reversed(sums))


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
        unigrams = _recount(unigrams, listed, new_ids)
    counts = unigrams.counts[FIRST_TOKEN:]
    keep = counts >= (options.min_count if options.min_count > 1 else 0)
    if options.vocab_size:
        keep[np.argsort(-counts, kind="stable")[options.vocab_size :]] = False
    if keep.all():
        return unigrams
    keep = np.append([True] * FIRST_TOKEN, keep)
    new_ids = np.where(keep, np.cumsum(keep, dtype=np.int32) - 1, UNK)
    return _recount(unigrams, unigrams.vocabulary.take(np.flatnonzero(keep)), new_ids)
