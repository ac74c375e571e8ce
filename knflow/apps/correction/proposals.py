"""Propose changes to a text by the noisy channel, and work out the features of each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knflow.apps.correction.confusion import Channel, Suspects, channel_of
from knflow.apps.correction.segmentation import LONGEST_WORD, best_split
from knflow.query.model import Model, scorer_of
from knflow.query.scorers.base import Scorer
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.text.specials import BEGIN, END

_SHORTLIST = 4  # Per character, the suspects that get a full look.
_WORTH_WEIGHING = -1.0  # The least gain of model and channel together.
_FLOOR = -12.0  # For a log10 probability: an unsmoothed model has zeros.
_NEARBY = 100  # Characters on either side that count as nearby text.


class Features(NamedTuple):
    """These are the inputs of the logistic regression that weighs a proposed change.

    Scores are log10. A gain is the score with the change, less the score without it. "Typed" is the
    text as it stands, and "meant" is the replacement.
    """

    model_gain: float
    lesser_gain: float  # Of the two: at the character itself, and at the next one.
    channel: float  # The channel's score of the slip.
    rival: float  # The gain of model and channel for the best other replacement.
    typed_fits: float  # The model's score of the typed character and the next one.
    meant_fits: float  # The same with the change.
    meant_frequency: float
    dictionary_gain: float  # In the score of the best split into words.
    dictionary_loss: float  # The same, if it is negative.
    typed_is_in_a_word: float  # Of two characters or more, in that split.
    meant_is_in_a_word: float
    typed_recurs: float  # In the nearby text, as names do.
    meant_occurs: float  # In the nearby text.
    whole_word: float  # Whether two characters change.
    log10_length: float  # A long text has more chances of a false alarm.


@dataclass(frozen=True)
class Proposal:
    """A proposal would put `replacement`, of one or two characters, at `position` in the text."""

    position: int
    replacement: str
    features: Features


class _Trials(NamedTuple):
    """Trials are replacements to try, a row each. `at` has the index of each in the ids."""

    at: Integers
    pairs: Ids  # The token put there, and the next one, which only a whole word changes.
    log10s: Floats  # Of the channel.

    @classmethod
    def of(cls, suspects: list[Suspects], first: int) -> "_Trials":
        """Return a row for each suspect, where `suspects[i]` belongs to the index `first + i`."""
        at = np.repeat(np.arange(len(suspects)) + first, [len(each.ids) for each in suspects])
        ids = np.concatenate([each.ids for each in suspects])
        return cls(at, ids, np.concatenate([each.log10s for each in suspects]))

    def followed_by(self, other: "_Trials") -> "_Trials":
        return _Trials(
            np.append(self.at, other.at),
            np.vstack([self.pairs, other.pairs]),
            np.append(self.log10s, other.log10s),
        )

    def take(self, rows: Integers) -> "_Trials":
        return _Trials(self.at[rows], self.pairs[rows], self.log10s[rows])


def _scores(scorer: Scorer, ids: Ids, at: Integers, pairs: Ids, reach: int) -> Floats:
    """Return the scores around each replacement, as (rows, `reach` + 1).

    Row i puts `pairs[i]` at the index `at[i]` of `ids`, and scores its first token and the `reach`
    tokens after that. END scores 0, and nothing scores below _FLOOR.
    """
    windows = np.full((len(at), 2 * reach + 2), END, np.int32)
    windows[:, :-1] = ids[at[:, None] + np.arange(-reach, reach + 1)]
    windows[:, reach : reach + 2] = pairs
    scores = scorer.score(windows.ravel(), False).reshape(windows.shape)[:, reach:-1]
    return np.where(windows[:, reach:-1] == END, 0, np.maximum(scores, _FLOOR))


def _trials(
    scorer: Scorer, channel: Channel, ids: Ids, text: str, positions: list[int], first: int
) -> _Trials:
    """Return the trials that deserve a full score, in order of place.

    For each character, they are the _SHORTLIST suspects that best fit its neighbours, and the words
    that sound like the one that starts there.
    """
    at, meant, log10s = _Trials.of([channel.suspects(text[p]) for p in positions], first)
    singles = _Trials(at, np.column_stack([meant, ids[at + 1]]), log10s)
    merits = _scores(scorer, ids, at, singles.pairs, 1).sum(axis=1) + log10s
    best = np.lexsort((-merits, at))[np.arange(len(at)) - np.searchsorted(at, at) < _SHORTLIST]
    words = _Trials.of([channel.suspect_words(text[p : p + 2]) for p in positions], first)
    both = singles.take(best).followed_by(words)
    return both.take(np.argsort(both.at, kind="stable"))


def propose(model: Model, text: str) -> Iterator[Proposal]:
    """Yield changes of a character or a word that raise P(text) P(typed | text), or nearly.

    Only a few likely replacements are tried for each character. The proposals may overlap.
    The errors are those of `readings_of`.
    """
    scorer, channel = scorer_of(model), channel_of(model)
    seen = {character: model.tokenize(character) for character in set(text)}
    positions = [position for position, character in enumerate(text) for _ in seen[character]]
    if not positions:
        return
    reach = max(model.order - 1, 2)
    lead = [END] * reach + [BEGIN if scorer.has_boundaries else END]
    body = scorer.vocabulary.ids_of(token for character in text for token in seen[character])
    ids = np.concatenate([lead, body, [END] * reach]).astype(np.int32)
    at, meant, slips = _trials(scorer, channel, ids, text, positions, len(lead))
    new = _scores(scorer, ids, at, meant, reach)
    places = np.arange(len(lead), len(lead) + len(body), dtype=np.int64)
    old = _scores(scorer, ids, places, ids[np.column_stack([places, places + 1])], reach)[
        at - len(lead)
    ]
    gains = (new - old).sum(axis=1)
    for row in np.flatnonzero(gains + slips > _WORTH_WEIGHING).tolist():
        position = positions[at[row] - len(lead)]
        length = 1 if meant[row, 1] == ids[at[row] + 1] else 2
        typed = text[position : position + length]
        replacement = "".join(scorer.vocabulary.tokens[token] for token in meant[row, :length])
        before = text[max(position - _NEARBY, 0) : position]
        after = text[position + length : position + length + _NEARBY]
        left, right = before[-LONGEST_WORD:], after[:LONGEST_WORD]
        typed_split, typed_word = best_split(left + typed + right, len(left))
        meant_split, meant_word = best_split(left + replacement + right, len(left))
        alike = range(*np.searchsorted(at, [at[row], at[row] + 1]))
        features = Features(
            model_gain=gains[row],
            lesser_gain=min(new[row, :2] - old[row, :2]),
            channel=slips[row],
            rival=max([_WORTH_WEIGHING, *(gains[k] + slips[k] for k in alike if k != row)]),
            typed_fits=old[row, :2].sum(),
            meant_fits=new[row, :2].sum(),
            meant_frequency=channel.log10_frequencies[meant[row, 0]],
            dictionary_gain=meant_split - typed_split,
            dictionary_loss=min(meant_split - typed_split, 0),
            typed_is_in_a_word=typed_word > 1,
            meant_is_in_a_word=meant_word > 1,
            typed_recurs=typed in before + after,
            meant_occurs=replacement in before + after,
            whole_word=length > 1,
            log10_length=math.log10(max(len(before + after), 20)),
        )
        yield Proposal(position, replacement, features)
