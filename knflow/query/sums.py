"""Measure how far quantising has left a model's distributions from summing to one.

They are measured and not stored, so that this also holds for KenLM's files and for older ones.
"""

from weakref import WeakKeyDictionary

import numpy as np

from knflow.estimate.backoffs import linear
from knflow.query.scorers.base import Scorer
from knflow.text.specials import BEGIN, END

_TOLERANCE = 0.01
_FEWEST_CONTEXTS, _MOST_CONTEXTS, _MOST_SCORES = 32, 1000, 10_000_000
_SENTENCE = 30  # Tokens, at most.
_measured = WeakKeyDictionary[Scorer, tuple[float, float]]()


def range_of_sums(scorer: Scorer) -> tuple[float, float]:
    """Return the lowest and the highest sum, over the contexts of text that the model generates."""
    contexts = np.clip(_MOST_SCORES // scorer.info.ngrams[0], _FEWEST_CONTEXTS, _MOST_CONTEXTS)
    start, sums = [BEGIN] if scorer.has_boundaries else [], []
    history = start
    for draw in np.random.default_rng(0).random(contexts):
        totals = np.cumsum(linear(scorer.distribution(history)))
        sums.append(float(totals[-1]))
        token = int(np.searchsorted(totals, draw * totals[-1]))
        history = start if token == END or len(history) == _SENTENCE else [*history, token]
    return min(sums), max(sums)


def doubt_about_sums(scorer: Scorer) -> str | None:
    """Return a remark if the model is quantised and its sums are off by over 1%, or else None."""
    if not (scorer.is_quantized and scorer.info.is_normalised):
        return None
    lowest, highest = _measured.get(scorer) or _measured.setdefault(scorer, range_of_sums(scorer))
    if max(1 - lowest, highest - 1) <= _TOLERANCE:
        return None
    return (
        f"the model is quantised, and its probabilities sum to between {lowest:.3f} and "
        f"{highest:.3f}, which is off by over 1%. Quantise the full model again, with more bits."
    )
