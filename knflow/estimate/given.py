"""Counts that a build is given, from a finished model or a file, beside those of its text."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from knflow.estimate.counting import add_counts
from knflow.estimate.tables import Counts
from knflow.runtime.arrays import Bytes, Ids, Integers
from knflow.text.specials import FIRST_TOKEN
from knflow.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class CountBlock:
    """N-grams of one order with their counts, in no order, in a vocabulary of their own.

    As a token block would give them, those below the model's order are only the *openings*: what
    summing the order above over its oldest token would miss. A count may be negative, where an
    opening is given as the difference of two counts.
    """

    words: Bytes
    ngrams: Ids  # A row for each, the oldest token first.
    counts: Integers

    @classmethod
    def of(cls, vocabulary: Vocabulary, ngrams: Ids, counts: Integers) -> Self:
        """Return a block of these n-grams, with only the tokens that they use."""
        is_used = np.zeros(len(vocabulary), bool)
        is_used[:FIRST_TOKEN] = is_used[ngrams] = True
        new_ids = np.cumsum(is_used, dtype=np.int32) - 1
        words = vocabulary.take(np.flatnonzero(is_used)).array
        return cls(words, new_ids.take(ngrams), counts.astype(np.int64))

    @property
    def n(self) -> int:
        return int(self.ngrams.shape[1])

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.words)

    def __len__(self) -> int:
        return len(self.counts)

    def counts_in(self, vocabulary: Vocabulary) -> Counts:
        """Return the block as a sorted table. A token that `vocabulary` lacks becomes UNK."""
        ids = self.vocabulary.ids_in(vocabulary).take(self.ngrams)
        contexts, tokens = np.ascontiguousarray(ids[:, :-1]), np.ascontiguousarray(ids[:, -1])
        table = Counts(contexts, np.ones(len(ids), np.int64), tokens, self.counts)
        return add_counts([table, Counts.empty(table.n)], table.n)
