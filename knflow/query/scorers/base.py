"""Define `Scorer`, the interface that `Model` needs from every kind of model."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from knflow.errors import ModelError
from knflow.estimate.backoffs import linear
from knflow.estimate.tables import NEVER
from knflow.formats.info import ModelInfo
from knflow.formats.knm.trie import Trie
from knflow.runtime.arrays import Array, Floats, Ids
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, OOV, UNK
from knflow.text.strings import as_line
from knflow.text.tokenizer import Encoder
from knflow.text.vocabulary import Vocabulary

Session = Callable[[Ids, bool], Floats]
Best = list[tuple[int, float]]  # Token ids with their probabilities.


class Scorer(ABC):
    """A scorer is a language model that works on token ids. Its scores are log10.

    It takes ids in two forms. A *stream* is text to score: it has END after each sentence, and may
    have OOV. A *history* is the text before a prediction: it has BEGIN before each sentence
    instead, and UNK for OOV. A subclass sets `info`, and defines `vocabulary`, `score` and
    `distribution`.
    """

    info: ModelInfo
    adapts = False  # Whether more than the last `info.order - 1` tokens matter.
    _is_verified = False

    @property
    @abstractmethod
    def vocabulary(self) -> Vocabulary: ...

    @abstractmethod
    def score(self, ids: Ids, bos: bool) -> Floats:
        """Return the log10 probability of each token of a stream.

        With `bos`, <s> precedes each sentence; `Model.score` says what a model without <s> does.
        """

    @abstractmethod
    def distribution(self, history: Sequence[int]) -> Floats:
        """Return the log10 probability of every token after a history, indexed by id."""

    def probabilities(self, history: Sequence[int]) -> Floats:
        """Return the `distribution` as probabilities, in a new array."""
        return linear(self.distribution(history))

    @property
    def has_boundaries(self) -> bool:
        return self.info.text.boundaries == "sentence"

    @property
    def is_quantized(self) -> bool:
        return bool(self.info.quantized)

    @property
    def unpredicted(self) -> list[int]:
        """These are the ids that never come next."""
        return [BEGIN] if self.has_boundaries else [BEGIN, END]

    @cached_property
    def encoder(self) -> Encoder:
        """This tokenises raw text with the model's vocabulary and text options."""
        return Encoder(self.vocabulary, self.info.text)

    def need_probabilities(self, purpose: str) -> None:
        """Raise ModelError, naming `purpose`, if the model's scores are not probabilities."""
        if not self.info.is_normalised:
            raise ModelError(
                f"{purpose} needs probabilities, and {self.info.smoothing} gives only scores. "
                "Build with another --smoothing."
            )

    def need_characters(self, purpose: str) -> None:
        """Raise ModelError, naming `purpose`, if the model adapts or is not of characters."""
        if self.info.text.unit != "char":
            raise ModelError(f"{purpose} needs a model of characters. Build one with --unit char.")
        self.need_no_memory(purpose)

    def need_no_memory(self, purpose: str) -> None:
        """Raise ModelError if the model's scores depend on more than the last few tokens."""
        if self.adapts:
            raise ModelError(
                f"{purpose} cannot use a cache or a recurrent model, which follow one text from "
                "its start. Name an n-gram or class model, or a mixture of those."
            )

    def score_text(self, text: str, bos: bool, eos: bool) -> float:
        """Return the log10 probability of raw text. Its line breaks separate sentences."""
        ids = self.encoder.encode(as_line(text)).ids
        log10s = self.score(ids, bos)
        return float((log10s if eos and self.has_boundaries else log10s[ids != END]).sum())

    def fingerprint(self) -> str:
        """Return a hash that differs between models that may give different answers."""
        facts = replace(self.info, options={}, input={}, stage_seconds={}).as_json()
        return xxhash.xxh3_64_hexdigest(json.dumps([facts, self.content()]).encode())

    def content(self) -> Any:
        """Return JSON values, such as checksums, that `fingerprint` hashes along with `info`."""
        return None

    def as_trie(self) -> Trie | None:
        """Return the whole model as a trie, or None if it is not an n-gram model."""
        return None

    def verify(self) -> None:
        """Read all of the model's files, and raise ModelError if one is damaged.

        This default suits a model that was checked as it was opened.
        """
        return

    def verify_once(self) -> None:
        """Call `verify`, unless it has passed here before."""
        if not self._is_verified:
            self.verify()
            self._is_verified = True

    def components(self) -> list[tuple[str, float]]:
        """Return the name and weight of each part of a mixture. Other models have none."""
        return []

    def session(self) -> Session:
        """Return a function like `score` for the successive pieces of one document.

        If the model adapts, the function remembers the pieces that it has been given.
        """
        return self.score

    @cached_property
    def log10_unknown_words(self) -> float:
        """This is the log10 of the number of words that <unk> is taken to stand for.

        It is 0 if <unk> is no more probable than the rarest known token. Otherwise, as after a
        cut of the vocabulary, each of its words is taken to be ten times rarer than that token.
        """
        log10s = self.distribution([])
        known = log10s[FIRST_TOKEN:]
        excess = log10s[UNK] - known.min(initial=0, where=known > NEVER)
        return float(excess + 1) if excess > 0 else 0.0

    def ranking_session(self) -> Session:
        """Return a session for comparing texts, in which an OOV token gets only a share of <unk>.

        Otherwise a model with a cut vocabulary would favour text that it does not know. See
        `log10_unknown_words` for the share.
        """
        session, cost = self.session(), self.log10_unknown_words
        return lambda ids, bos: session(ids, bos) - np.where(ids == OOV, cost, 0)

    def last_scores(self, ngrams: Ids) -> Floats:
        """Return the log10 probability of each row's last token, after the rest of that row.

        `ngrams` is (rows, width). END pads a short row on the left.
        """
        stream = np.full((len(ngrams), ngrams.shape[1] + 1), END, np.int32)
        stream[:, :-1] = ngrams
        return self.score(stream.ravel(), False).reshape(stream.shape)[:, -2]

    def next_scores(self, contexts: Ids, tokens: Ids) -> Floats:
        """Return the log10 probability of each token after each context, as (contexts, tokens).

        `contexts` is (rows, width), padded as in `last_scores`.
        """
        ngrams = np.empty((len(contexts), len(tokens), contexts.shape[1] + 1), np.int32)
        ngrams[:, :, :-1], ngrams[:, :, -1] = contexts[:, None], tokens
        return self.last_scores(ngrams.reshape(-1, ngrams.shape[2])).reshape(ngrams.shape[:2])

    def best(self, history: Sequence[int], k: int, by_count: bool) -> Best:
        """Return up to `k` next tokens with their probabilities, best first, and no special ones.

        With `by_count`, the longest context's successors come first, ranked by raw count. That
        raises ModelError if the model has no counts.
        """
        if by_count:
            raise no_counts()
        return best_of(self.distribution(history), k)

    def best_with_prefix(
        self, history: Sequence[int], prefix: bytes, k: int, by_count: bool
    ) -> Best:
        """Return what `best` would, among only the tokens that start with `prefix`."""
        if by_count:
            raise no_counts()
        ids = np.asarray(self.vocabulary.starting_with(prefix), np.int64)
        return best_among(ids, self.distribution(history)[ids], k)


def recent(history: Sequence[int], order: int) -> list[int]:
    """Return the context that an n-gram model sees: up to `order - 1` tokens of one sentence."""
    context = list(history[max(len(history) - order + 1, 0) :])
    while END in context:
        context = context[context.index(END) + 1 :]
    while BEGIN in context[1:]:
        context = context[1:]
    return context


def as_stream(history: Sequence[int]) -> Ids:
    """Return a history as a stream: a leading BEGIN is dropped, and any other becomes END."""
    ids = np.array(history[1:] if BEGIN in history[:1] else history, np.int32)
    ids[ids == BEGIN] = END
    return ids


def best_among(ids: Array, log10s: Floats, k: int) -> Best:
    """Return the `k` best `ids` by `log10s`, with their probabilities. Ties go to the earlier."""
    bar = np.partition(log10s, -k)[-k] if k < len(log10s) else -np.inf
    candidates = np.flatnonzero(log10s >= bar)
    chosen = candidates[np.argsort(-log10s[candidates], kind="stable")[:k]]
    return list(zip(ids[chosen].tolist(), (10 ** log10s[chosen]).tolist(), strict=True))


def best_of(log10s: Floats, k: int) -> Best:
    """Return the `k` most probable tokens of a whole distribution, other than the specials."""
    return best_among(np.arange(FIRST_TOKEN, len(log10s)), log10s[FIRST_TOKEN:], k)


def no_counts() -> ModelError:
    """Return the error for ranking by count in a model that stores no counts."""
    return ModelError("mode fast ranks by counts, and this model has none. Use mode precise.")
