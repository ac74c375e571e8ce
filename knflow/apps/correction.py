"""Mend characters that were typed in place of one with the same or a near sound.

A noisy channel proposes changes: those that raise P(text) P(typed | text) most. A logistic
model then weighs each, with a dictionary as a second opinion for text unlike the model's own.
"""

from dataclasses import dataclass

import numpy as np

from knflow.apps.confusion import channel_of
from knflow.apps.lexicon import LONGEST_WORD, best_split
from knflow.arrays import Floats, Ids, Integers
from knflow.errors import OptionError
from knflow.query.model import Model, scorer_of
from knflow.text.vocabulary import BEGIN, END

FEATURES = (
    "constant",
    "model gain",
    "channel",
    "dictionary gain",
    "typed is in a word",
    "meant is in a word",
    "typed fits",
    "meant fits",
)
# Fitted by benchmarks/fit_correction.py, on errors planted in held-out text.
WEIGHTS = np.array([-3.52, 1.85, 1.82, 0.53, 1.44, 0.31, 0.82, -0.73])
THRESHOLD = 0.3  # It changes about 2% of the lines of clean held-out news.
_SHORTLIST = 4  # Per character, the suspects that get a full look.
_WORTH_WEIGHING = -1.0  # The least gain of model and channel together.
_FLOOR = -12.0  # For a log10 probability: an unsmoothed model has zeros.


@dataclass(frozen=True)
class Change:
    position: int  # In code points, from 0.
    original: str
    replacement: str
    confidence: float


@dataclass(frozen=True)
class Correction:
    text: str
    changes: list[Change]


@dataclass(frozen=True)
class Proposal:
    position: int
    replacement: str
    features: tuple[float, ...]


def _window_scores(model: Model, ids: Ids, at: Integers, tokens: Ids, reach: int) -> Floats:
    """With each of `tokens` put at its place: the scores of it and of the `reach` tokens after."""
    windows = np.full((len(at), 2 * reach + 2), END, np.int32)
    windows[:, :-1] = ids[at[:, None] + np.arange(-reach, reach + 1)]
    windows[:, reach] = tokens
    scores = scorer_of(model).score(windows.ravel(), False).reshape(windows.shape)[:, reach:-1]
    return np.where(windows[:, reach:-1] == END, 0, np.maximum(scores, _FLOOR))


def propose(model: Model, text: str) -> list[Proposal]:
    """The single changes that the noisy channel finds worth a look, with their FEATURES."""
    scorer = scorer_of(model)
    channel = channel_of(model)
    vocabulary = scorer.vocabulary
    reach = max(model.order - 1, 1)
    seen = {character: model.tokenize(character) for character in set(text)}
    positions = [position for position, character in enumerate(text) for _ in seen[character]]
    body = vocabulary.ids_of(token for character in text for token in seen[character])
    ids = np.concatenate(
        [[END] * reach, [BEGIN if scorer.has_boundaries else END], body, [END] * reach]
    ).astype(np.int32)
    suspects = [channel.suspects(text[position]) for position in positions]
    sizes = [len(each.ids) for each in suspects]
    if not any(sizes):
        return []
    at = np.repeat(np.arange(len(body)) + reach + 1, sizes)
    meant, slips = (
        np.concatenate([getattr(each, name) for each in suspects]) for name in ("ids", "log10s")
    )
    order = np.lexsort((-(_window_scores(model, ids, at, meant, 1).sum(axis=1) + slips), at))
    short = order[np.arange(len(at)) - np.searchsorted(at, at) < _SHORTLIST]
    at, meant, slips = at[short], meant[short], slips[short]
    new, old = (_window_scores(model, ids, at, tokens, reach) for tokens in (meant, ids[at]))
    gains, proposals = (new - old).sum(axis=1), []
    for row in np.flatnonzero(gains + slips > _WORTH_WEIGHING).tolist():
        position, replacement = positions[at[row] - reach - 1], vocabulary.tokens[meant[row]]
        before = text[max(position - LONGEST_WORD, 0) : position]
        after = text[position + 1 :][:LONGEST_WORD]
        (typed_split, typed_word), (meant_split, meant_word) = (
            best_split(before + middle + after, len(before))
            for middle in (text[position], replacement)
        )
        opinion = (meant_split - typed_split, typed_word > 1, meant_word > 1)
        features = (1, gains[row], slips[row], *opinion, old[row, :2].sum(), new[row, :2].sum())
        proposals.append(Proposal(position, replacement, tuple(map(float, features))))
    return proposals


def correct(model: Model, text: str, *, threshold: float = THRESHOLD) -> Correction:
    """The text with the changes whose confidence reaches `threshold`. All else stays as it is."""
    if not 0 < threshold <= 1:
        raise OptionError("--threshold is a confidence: give a number above 0 and at most 1.")
    characters, changes = list(text), dict[int, Change]()
    while (
        True
    ):  # A change alters the evidence around it, so its neighbours wait for the next round.
        proposals = [
            each for each in propose(model, "".join(characters)) if each.position not in changes
        ]
        odds = np.array([each.features for each in proposals]).reshape(-1, len(FEATURES)) @ WEIGHTS
        confidences = (1 + np.tanh(odds / 2)) / 2
        made = list[int]()
        waiting = False
        for row in np.argsort(-odds, kind="stable")[
            : np.count_nonzero(confidences >= threshold)
        ].tolist():
            position, replacement = proposals[row].position, proposals[row].replacement
            if any(abs(position - other) < LONGEST_WORD for other in made):
                waiting = True
                continue
            made.append(position)
            characters[position] = replacement
            changes[position] = Change(
                position, text[position], replacement, float(confidences[row])
            )
        if not waiting:
            return Correction(
                "".join(characters), [changes[position] for position in sorted(changes)]
            )
