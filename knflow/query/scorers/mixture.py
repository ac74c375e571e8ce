"""Query a linear mixture of models and caches, over the union of their vocabularies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from knflow.errors import ModelError
from knflow.estimate.backoffs import linear
from knflow.formats.info import ModelInfo
from knflow.options import TextOptions
from knflow.query.scorers.base import Scorer, Session, as_stream
from knflow.query.scorers.cache import Cache
from knflow.runtime.arrays import Floats, Ids
from knflow.text.specials import END, OOV, UNK
from knflow.text.vocabulary import Vocabulary

# Per component and token: probability times confidence, and confidence. A model's is always 1.
Votes = tuple[Floats, Floats]
_EM_STEPS, _EM_TOLERANCE = 2000, 1e-8


@dataclass(frozen=True)
class _Widened:
    """This extends a model to the union vocabulary. The tokens that it lacks share its <unk>.

    For each id of the union, `own_ids` has the model's id, and `shares` has the fraction of that
    id's probability that the token gets.
    """

    scorer: Scorer
    own_ids: Ids
    shares: Floats

    @classmethod
    def of(cls, scorer: Scorer, union: Vocabulary) -> "_Widened":
        own_ids = union.ids_in(scorer.vocabulary)
        return cls(scorer, own_ids, np.where(own_ids == UNK, 1 / np.sum(own_ids == UNK), 1))


def _shared_text_options(names: Sequence[str], scorers: Sequence[Scorer]) -> TextOptions:
    """Return the models' common text options. Raises ModelError if the models cannot be mixed."""

    def essence(text: TextOptions) -> TextOptions:
        return replace(text, unit="word" if text.unit == "kenlm" else text.unit, dedupe=False)

    for name, scorer in zip(names, scorers, strict=True):
        if not scorer.info.is_normalised:
            raise ModelError(
                f"{name} gives scores, not probabilities, so it cannot be mixed. Leave it out."
            )
        ours = vars(essence(scorers[0].info.text))
        theirs = vars(essence(scorer.info.text))
        if differing := [
            "another tokenizer" if key == "tokenizer" else f"{key} {ours[key]} and {theirs[key]}"
            for key in ours
            if ours[key] != theirs[key]
        ]:
            raise ModelError(
                f"{names[0]} and {name} split text differently ({', '.join(differing)}). "
                "Build them with the same text options."
            )
    return replace(essence(scorers[0].info.text), dedupe=any(s.info.text.dedupe for s in scorers))


class MixtureScorer(Scorer):
    """This scorer interpolates models and caches linearly (Jelinek and Mercer, 1980).

    With weights w, probabilities p and confidences c, it gives sum(w c p) / sum(w c). A model's
    confidence is 1; for a cache's, see `Cache`. The product c p is called a *vote*.

    `names` and `scorers` describe the models. `weights` has an entry for each model, and then one
    for each cache. Raises ModelError if the models split text differently, or one of them does not
    give probabilities.
    """

    def __init__(
        self,
        names: Sequence[str],
        scorers: Sequence[Scorer],
        caches: Sequence[Cache],
        weights: Sequence[float],
    ) -> None:
        text = _shared_text_options(names, scorers)
        self._vocabulary, _ = Vocabulary.union([scorer.vocabulary for scorer in scorers])
        self._models = [_Widened.of(scorer, self._vocabulary) for scorer in scorers]
        self.scorers, self.caches = list(scorers), list(caches)
        self.names = [*names, *map(str, caches)]
        self.weights = np.array(weights, np.float64)
        self.adapts = bool(caches) or any(scorer.adapts for scorer in scorers)
        order = max(scorer.info.order for scorer in scorers)
        self.info = ModelInfo([len(self._vocabulary), *[0] * (order - 1)], text, "mixture")
        self._boundaries = text.boundaries == "sentence"

    @property
    def vocabulary(self) -> Vocabulary:
        return self._vocabulary

    @property
    def is_quantized(self) -> bool:
        return any(scorer.is_quantized for scorer in self.scorers)

    def verify(self) -> None:
        for scorer in self.scorers:
            scorer.verify()

    def components(self) -> list[tuple[str, float]]:
        return list(zip(self.names, self.weights.tolist(), strict=True))

    def content(self) -> Any:
        parts = [*(scorer.fingerprint() for scorer in self.scorers), *map(str, self.caches)]
        return [parts, self.weights.tolist()]

    def voting(self, ranking: bool = False) -> Callable[[Ids, bool], Votes]:
        """Return a session that gives the votes and the confidences, each (components, tokens).

        With `ranking`, OOV tokens are scored as in `ranking_session`.
        """
        sessions = [s.ranking_session() if ranking else s.session() for s in self.scorers]
        caches = [cache._session() for cache in self.caches]

        def vote(ids: Ids, bos: bool) -> Votes:
            is_oov, ids = ids == OOV, np.maximum(ids, UNK)
            votes, confidences = np.zeros((2, len(self.weights), len(ids)))
            for row, (model, session) in enumerate(zip(self._models, sessions, strict=True)):
                own_ids = np.where(is_oov, np.int32(OOV), model.own_ids[ids])
                votes[row], confidences[row] = linear(session(own_ids, bos)) * model.shares[ids], 1
            predicted = (ids != END) | self._boundaries
            for row, cache in enumerate(caches, len(sessions)):
                votes[row, predicted], confidences[row, predicted] = cache(ids[predicted])
            if ranking:  # To a cache, all OOV words are one word that keeps coming back.
                votes[len(sessions) :, is_oov] = 0
            return votes, confidences

        return vote

    def _mixed(self, votes: Floats, confidences: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            mixed: Floats = np.log10(self.weights @ votes / (self.weights @ confidences))
        return mixed

    def session(self) -> Session:
        vote = self.voting()
        return lambda ids, bos: self._mixed(*vote(ids, bos))

    def ranking_session(self) -> Session:
        vote = self.voting(ranking=True)
        return lambda ids, bos: self._mixed(*vote(ids, bos))

    def score(self, ids: Ids, bos: bool) -> Floats:
        return self.session()(ids, bos)

    def distribution(self, history: Sequence[int]) -> Floats:
        ids, stream = np.array(history, np.int32), as_stream(history)
        found = [
            (linear(m.scorer.distribution(m.own_ids[ids].tolist()))[m.own_ids] * m.shares, 1.0)
            for m in self._models
        ]
        stream = stream if self._boundaries else stream[stream != END]
        found += [cache._distribution(stream, len(self._vocabulary)) for cache in self.caches]
        return self._mixed(*map(np.array, zip(*found, strict=True)))


def fit_weights(votes: Floats, confidences: Floats) -> Floats:
    """Return the weights that make held-out tokens most likely. They sum to one.

    Both arrays are (components, tokens). Each step multiplies a weight by sum(vote / mixed vote)
    over sum(confidence / mixed confidence), with both sums over the tokens. Without caches, that is
    the EM update for interpolation weights (Jelinek and Mercer, 1980). Tokens to which every
    component gives zero are left out.
    """
    possible = votes.any(axis=0)
    votes, confidences = votes[:, possible], confidences[:, possible]
    weights, likelihood = np.full(len(votes), 1 / len(votes)), -np.inf
    for _ in range(_EM_STEPS if possible.any() else 0):
        mixed, confidence = weights @ votes, weights @ confidences
        before, likelihood = likelihood, float(np.log(mixed / confidence).mean())
        if likelihood - before < _EM_TOLERANCE:
            break
        exposure = np.maximum(confidences @ (1 / confidence), 1e-300)
        weights = weights * (votes @ (1 / mixed)) / exposure
        weights = np.maximum(weights / weights.sum(), 1e-12)
    return weights / weights.sum()
