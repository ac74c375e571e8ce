"""Query an n-gram model in model.sqlite, reading only the rows that are needed."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from knflow.estimate.tables import TOP
from knflow.formats.info import damaged
from knflow.formats.knm.trie import Trie
from knflow.formats.sqlite import index, version1
from knflow.formats.sqlite.database import Database
from knflow.query.scorers.base import Best, Scorer, no_counts, recent
from knflow.runtime.arrays import Floats, Ids
from knflow.runtime.parallel import Budget
from knflow.runtime.thresholds import threshold
from knflow.text.specials import FIRST_TOKEN
from knflow.text.vocabulary import Vocabulary

if TYPE_CHECKING:
    from knflow.formats.sqlite.levels import Excerpts
    from knflow.query.scorers.trie import TrieScorer

_CALL_COST = threshold(20_000, 5)  # Any fetch costs about as much as loading this many n-grams.
_SMALL = threshold(200_000, 10)


class SqliteScorer(Scorer):
    """This scorer predicts from the database's index, and scores with a trie of fetched rows.

    Once fetching rows has cost as much as loading the whole model would, it loads the model.
    """

    def __init__(self, database: Database) -> None:
        self.database, self.info = database, database.info
        self._spent, self._loading = _SMALL, threading.Lock()
        self._predictable = range(FIRST_TOKEN, self.info.ngrams[0])
        kind = version1.FullIndex if database.version == 1 else index.Index
        self._indexes = [kind(database, by_count) for by_count in (False, True)]

    @property
    def vocabulary(self) -> Vocabulary:
        return self.database.vocabulary

    @cached_property
    def _excerpts(self) -> "Excerpts":
        from knflow.formats.sqlite.levels import Excerpts

        return Excerpts(self.database)

    @cached_property
    def whole(self) -> "TrieScorer":
        """This is a scorer of the whole model, which is read into memory on first use."""
        from knflow.formats.knm.fast import trie_of
        from knflow.formats.sqlite.levels import read_parts
        from knflow.query.scorers.trie import TrieScorer

        self._spent = sum(self.info.ngrams)
        return TrieScorer(trie_of(read_parts(self.database, Budget.of())))

    def content(self) -> Any:
        if self.database.version == 1:  # It has no checksums.
            return repr(self.database.query("SELECT * FROM contexts LIMIT 99"))
        from knflow.formats.sqlite.checksums import CHECKSUM

        return [self.database.facts.get(CHECKSUM + name) for name in ("vocabulary", "contexts")]

    def as_trie(self) -> Trie:
        return self.whole.trie

    def verify(self) -> None:
        if self.database.version == 1:  # It has no checksums.
            return self.whole.verify()
        from knflow.formats.sqlite.checksums import verify

        return verify(self.database)

    def covering(self, ids: Sequence[int] | Ids) -> "TrieScorer":
        """Return a trie scorer that agrees with the whole model on every context in `ids`."""
        from knflow.formats.knm.fast import trie_of
        from knflow.query.scorers.trie import TrieScorer

        if self._spent >= sum(self.info.ngrams):
            with self._loading:  # Threads that score one text must not each load it.
                return self.whole
        parts = self._excerpts.parts_for(np.asarray(ids, np.int32))
        self._spent += sum(parts.info.ngrams) + _CALL_COST
        return TrieScorer(trie_of(parts))

    def score(self, ids: Ids, bos: bool) -> Floats:
        return self.covering(ids).score(ids, bos)

    def distribution(self, history: Sequence[int]) -> Floats:
        return self.covering(recent(history, self.info.order)).distribution(history)

    def probabilities(self, history: Sequence[int]) -> Floats:
        return self.covering(recent(history, self.info.order)).probabilities(history)

    def best(self, history: Sequence[int], k: int, by_count: bool) -> Best:
        context = recent(history, self.info.order)
        if by_count and not self.info.counted:
            raise no_counts()
        if k > TOP or not self.database.has_index:
            return self.covering(context).best(history, k, by_count)
        try:
            for skipped in range(len(context) + 1):
                if (ranked := self._indexes[by_count].ranking(context[skipped:], k)) is not None:
                    return self._from_index(ranked, by_count, skipped)
        except (ValueError, TypeError, LookupError, OverflowError):
            raise damaged(self.database.path, "a row of its index has the wrong shape") from None
        return self.covering(context).best(history, k, by_count)

    def best_with_prefix(
        self, history: Sequence[int], prefix: bytes, k: int, by_count: bool
    ) -> Best:
        trie = self.covering(recent(history, self.info.order))
        return trie.best_with_prefix(history, prefix, k, by_count)

    def _from_index(self, ranked: index.Ranked, by_count: bool, skipped: int) -> Best:
        """Turn the index's ranking into predictions.

        The ranking is that of the longest seen context, which is `skipped` tokens shorter than the
        one that was asked for. Raises ValueError if it has a token that cannot be predicted.
        """
        weight, ids = self.info.log10_unseen_backoff * skipped, self._predictable
        best = [(int(token), 10 ** (weight - cost)) for cost, token in ranked if token in ids]
        if len(best) < len(ranked):
            raise ValueError("a token is not in the vocabulary")
        if skipped and self.info.log10_uniform is not None:  # To a flat model, all are then equal.
            tokens = [token for token, _ in best] if by_count else ids[: len(best)]
            return [(token, 10**self.info.log10_uniform) for token in tokens]
        return best
