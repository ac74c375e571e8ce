"""An n-gram model in model.sqlite: predictions from its index, and scores from the rows needed."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from knflow.arrays import Floats, Ids
from knflow.formats.info import damaged
from knflow.formats.sqlite_reader import Database
from knflow.query.scorer import Best, Scorer, no_counts, recent
from knflow.text.vocabulary import FIRST_TOKEN, Vocabulary

if TYPE_CHECKING:
    from knflow.estimate.tables import Level
    from knflow.query.trie_scorer import TrieScorer

_INDEXED = 10
_CALL_COST = 20_000  # Fetching rows at all costs about as much as loading this many n-grams.
_SMALL = 200_000


class SqliteScorer(Scorer):
    """Once fetching rows has cost as much as loading the whole model would, it is loaded."""

    def __init__(self, database: Database) -> None:
        self.database, self.info = database, database.info
        self._spent, self._loading = _SMALL, threading.Lock()

    @property
    def vocabulary(self) -> Vocabulary:
        return self.database.vocabulary

    @cached_property
    def _unigrams(self) -> "Level":
        from knflow.formats.sqlite_levels import read_level

        return read_level(self.database, 1)

    @cached_property
    def whole(self) -> "TrieScorer":
        from knflow.formats.knm_fast import trie_of
        from knflow.formats.sqlite_levels import read_parts
        from knflow.query.trie_scorer import TrieScorer

        self._spent = sum(self.info.ngrams)
        return TrieScorer(trie_of(read_parts(self.database)))

    def covering(self, ids: Sequence[int] | Ids) -> "TrieScorer":
        """A trie that answers as the whole model does, anywhere in these ids."""
        from knflow.formats.knm_fast import trie_of
        from knflow.formats.sqlite_levels import read_parts_for
        from knflow.query.trie_scorer import TrieScorer

        if self._spent >= sum(self.info.ngrams):
            with self._loading:  # Threads that score one text must not each load it.
                return self.whole
        parts = read_parts_for(self.database, self._unigrams, np.asarray(ids, np.int32))
        self._spent += sum(parts.info.ngrams) + _CALL_COST
        return TrieScorer(trie_of(parts))

    def score(self, ids: Ids, bos: bool) -> Floats:
        return self.covering(ids).score(ids, bos)

    def distribution(self, history: Sequence[int]) -> Floats:
        return self.covering(recent(history, self.info.order)).distribution(history)

    def best(self, history: Sequence[int], k: int, by_count: bool) -> Best:
        context = recent(history, self.info.order)
        for skipped in range(len(context) + 1 if k <= _INDEXED else 0):
            if (modes := self.database.ranking(context[skipped:])) is not None:
                return self._from_index(modes, k, by_count, skipped)
        return self.covering(context).best(history, k, by_count)

    def _from_index(self, modes: list[list[float]], k: int, by_count: bool, skipped: int) -> Best:
        """The answer from the row of the longest seen context, `skipped` tokens shorter."""
        if by_count and len(modes) == 1:
            raise no_counts()
        weight = 10 ** (self.info.log10_unseen_backoff * skipped)
        try:
            entries = modes[by_count][: 2 * k]
            best = [(int(t), p * weight) for t, p in zip(entries[::2], entries[1::2], strict=True)]
            if not all(FIRST_TOKEN <= token < self.info.ngrams[0] for token, _ in best):
                raise ValueError
        except (ValueError, TypeError, LookupError):
            raise damaged(self.database.path, "a row of its index has the wrong shape") from None
        if skipped and self.info.log10_uniform is not None:  # To a flat model, all are then equal.
            tokens = (
                [token for token, _ in best]
                if by_count
                else range(FIRST_TOKEN, FIRST_TOKEN + len(best))
            )
            return [(token, 10**self.info.log10_uniform) for token in tokens]
        return best
