"""Query an n-gram model in one of KenLM's binary files, in place."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from knflow.errors import ModelError
from knflow.estimate.tables import TOO_HIGH
from knflow.formats.info import damaged
from knflow.formats.kenlm.reader import KenlmFile
from knflow.formats.knm.trie import Trie
from knflow.options import MAX_ORDER
from knflow.query.kernels import kenlm as kernels
from knflow.query.kernels.lines import LineScorer, line_scorer_of
from knflow.query.scorers.base import Best, best_among, best_of, no_counts, recent
from knflow.query.scorers.native import NativeScorer
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.runtime.parallel import Budget
from knflow.runtime.thresholds import threshold
from knflow.text.specials import END
from knflow.text.tokenizer import Encoder
from knflow.text.vocabulary import Vocabulary

_SPAN = threshold(1 << 12, 11)  # Tokens that are scored together, while their cells are cached.


class KenlmScorer(NativeScorer):
    """This scorer reads a KenLM probing or trie file.

    Such a file finds an n-gram from its newest word, and cannot list a context's successors. So a
    prediction scores the whole vocabulary.
    """

    def __init__(self, file: KenlmFile) -> None:
        super().__init__(info := file.info)
        self.file, self.tables = file, (file.orders, file.hashed.lexicon)
        self._splits_natively = file.encoding is None or info.text.unit == "char"

    @property
    def vocabulary(self) -> Vocabulary:
        return self.file.vocabulary

    @property
    def stored_words(self) -> Vocabulary:
        return self.file.hashed

    @property
    def unpredicted(self) -> list[int]:
        return [*super().unpredicted, *self.file.spare_ids.tolist()]

    @cached_property
    def encoder(self) -> Encoder:
        if self.file.words is None and self.info.text.unit == "char":
            return Encoder(self.vocabulary, self.info.text, self.file.character_ids)
        return Encoder(self.vocabulary, self.info.text)

    @cached_property
    def _trie(self) -> Trie:
        from knflow.formats.knm.fast import trie_of

        return trie_of(self.file.parts(Budget.of()))

    def as_trie(self) -> Trie:
        """Return the model as a trie. Raises ModelError if its n-grams are only hashes."""
        return self._trie

    def content(self) -> Any:
        return self.file.sampled_checksum()

    def verify(self) -> None:
        self.file.verify()

    def stepping(self) -> tuple[Callable[..., float], Any, Any]:
        return kernels.advance, *self.tables

    def doubt(self, highest: float) -> None:
        """Refuse only an impossible value. The file has no checksum that could tell of others."""
        if not highest < TOO_HIGH:
            raise self.damage()

    def damage(self) -> ModelError:
        return damaged(self.file.path, "a table has no empty slot, or a value is not a number")

    def line_scorer(self, splitting: int, roles: Ids) -> LineScorer:
        return line_scorer_of(
            kernels.score_kenlm_line,
            self.tables,
            kernels.line_scratch,
            splitting,
            roles,
            self.doubt,
        )

    def matches(self, ids: Ids, bos: bool, separator: int = END) -> tuple[Floats, Ids]:
        log10s, lengths = np.empty(len(ids)), np.empty(len(ids), np.int32)
        cells, found = kernels.cells_for(_SPAN + MAX_ORDER), np.empty(_SPAN + MAX_ORDER)
        for start in range(0, len(ids), _SPAN):
            lead = min(start, self.info.order)  # These are scored again, only to be the history.
            piece = ids[start - lead : start + _SPAN]
            if np.isnan(kernels.score_stream(*self.tables, piece, bos, separator, cells, found)):
                raise self.damage()
            log10s[start : start + _SPAN] = found[lead : len(piece)]
            lengths[start : start + _SPAN] = cells[lead : len(piece), kernels.MATCHED]
        return self.sound(log10s), lengths

    def score(self, ids: Ids, bos: bool) -> Floats:
        return self.matches(ids, bos)[0]

    def _scores_of(self, tokens: Ids, history: Sequence[int]) -> Floats:
        """Return the log10 probability of each of `tokens` after one history."""
        context, log10s = (
            np.array(recent(history, self.info.order), np.int32),
            np.zeros(len(tokens)),
        )
        kernels.score_each(
            *self.tables, context, tokens, np.zeros((2, MAX_ORDER), np.int64), log10s
        )
        return self.sound(log10s)

    def distribution(self, history: Sequence[int]) -> Floats:
        log10s = self._scores_of(np.arange(self.info.ngrams[0], dtype=np.int32), history)
        log10s[self.unpredicted] = -np.inf
        return log10s

    @cached_property
    def _in_code_point_order(self) -> Integers:
        """This has an id for each distinct token, sorted by spelling.

        Ties between predictions are broken in this order, as in any other model.
        """
        order = np.argsort(Vocabulary.of_lines(self.vocabulary.array)[1], kind="stable")
        return order[~np.isin(order, self.file.spare_ids)]

    def best(self, history: Sequence[int], k: int, by_count: bool) -> Best:
        if by_count:
            raise no_counts()
        order = self._in_code_point_order
        return [(int(order[at]), p) for at, p in best_of(self.distribution(history)[order], k)]

    def best_with_prefix(
        self, history: Sequence[int], prefix: bytes, k: int, by_count: bool
    ) -> Best:
        if by_count:
            raise no_counts()
        places = self.vocabulary.starting_with(prefix, order := self._in_code_point_order)
        ids = order[places.start : places.stop].astype(np.int32)
        return best_among(ids, self._scores_of(ids, history), k)
