"""Measurements for comparing models."""

import math
from typing import Any

import numpy as np

from knflow.estimate.joins import find_rows, gather
from knflow.estimate.tables import Counts
from knflow.query.model import Model, scorer_of
from knflow.query.texts import evaluate_chunks
from knflow.runtime.arrays import Ids
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, OOV

ACCURACY_SAMPLE = 10_000
_HISTORY = 100  # A prediction sees about this many of the tokens before it.


def _accuracy(model: Model, ids: Ids) -> tuple[float, float]:
    """Return how often the true next token is the first prediction, and one of the first five.

    `ids` is the test text, with END after each sentence. At most ACCURACY_SAMPLE of its tokens are
    tried, drawn with a fixed seed. END itself is never tried.
    """
    places = np.flatnonzero(ids != END)
    places = np.random.default_rng(0).permutation(places)[:ACCURACY_SAMPLE].tolist()
    scorer = scorer_of(model)
    start = BEGIN if scorer.has_boundaries else END
    history = np.append(start, np.where(ids == END, start, np.maximum(ids, 0)))
    ranks = []
    for place in places:
        best = scorer.best(history[max(place - _HISTORY, 0) : place + 1].tolist(), 5, False)
        tokens = [token for token, _ in best]
        ranks.append(tokens.index(ids[place]) if ids[place] in tokens else 5)
    return float(np.mean(np.equal(ranks, 0))), float(np.mean(np.less(ranks, 5)))


def assess(model: Model, test: list[bytes]) -> dict[str, Any]:
    """Measure a model on chunks of test text, and return its row of the comparison.

    The row has the perplexities, bits per token, OOV rate, and top-1 and top-5 accuracy. If the
    model gives scores and not probabilities, the perplexities and the bits are NaN.
    """
    scorer = scorer_of(model)
    ids = np.concatenate([scorer.encoder.encode(chunk, keep_blank=False).ids for chunk in test])
    found = evaluate_chunks(scorer, test) if model.info.is_normalised else None
    top_1, top_5 = _accuracy(model, ids)
    return {
        **{
            name: getattr(found, name, math.nan)
            for name in ("perplexity", "ppl1", "bits_per_token")
        },
        "oov_rate": float(np.sum(ids == OOV) / np.sum(ids != END)),
        "top_1": top_1,
        "top_5": top_5,
    }


def held_out_counts(
    half: Counts, whole: Counts, tokens: list[str], joint: str
) -> list[dict[str, Any]]:
    """Compare bigram counts in half a corpus with those in the rest (Church and Gale, 1991).

    `half` and `whole` use the same ids, which `tokens` spells. `joint` goes between the two tokens
    of an example. Returns a row for each count r from 1 to 9 that occurs in `half`. With n_r for
    the number of bigrams seen r times there, its estimates of their count in new text are:

        held_out     their mean count in the rest, scaled to the size of `half`
        good_turing  (r + 1) n_(r+1) / n_r (Good, 1953)
        absolute     r - D, where D = n_1 / (n_1 + 2 n_2) (Ney, Essen and Kneser, 1994)
    """
    half = half.where((half.tokens >= END) & half.spread(half.contexts[:, 0] >= BEGIN))
    in_rest = np.maximum(gather(whole.counts, find_rows(half, whole)) - half.counts, 0)
    scale = half.counts.sum() / max(int(whole.counts.sum() - half.counts.sum()), 1)
    frequencies = np.bincount(np.minimum(half.counts, 11), minlength=12)
    firsts = half.spread(half.contexts[:, 0])
    discount = frequencies[1] / max(frequencies[1] + 2 * frequencies[2], 1)
    plain, rows = (firsts >= FIRST_TOKEN) & (half.tokens >= FIRST_TOKEN), []
    for r in np.flatnonzero(frequencies[:10]).tolist():
        alike = np.flatnonzero((half.counts == r) & plain)
        examples = [
            joint.join((tokens[firsts[row]], tokens[half.tokens[row]]))
            for row in alike[len(alike) // 2 :][:1]
        ]
        rows.append(
            {
                "count": r,
                "bigrams": int(frequencies[r]),
                "held_out": float(in_rest[half.counts == r].mean() * scale),
                "good_turing": float((r + 1) * frequencies[r + 1] / frequencies[r]),
                "absolute": float(r - discount),
                "example": "".join(examples),
            }
        )
    return rows
