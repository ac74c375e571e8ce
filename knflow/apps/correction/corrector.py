"""Correct characters that were typed in place of one with the same or a near sound.

A noisy channel (Kernighan, Church and Gale, 1990) proposes the changes that raise
P(text) P(typed | text) most. A logistic regression then weighs each, with a dictionary as a second
opinion for text unlike the model's own.
"""

from dataclasses import dataclass

import numpy as np

from knflow.apps.correction.proposals import Features, Proposal, propose
from knflow.apps.correction.segmentation import LONGEST_WORD
from knflow.errors import OptionError
from knflow.query.model import Model
from knflow.runtime.arguments import checked

# Fitted by benchmarks/fit_correction.py, on errors planted in held-out text.
BIAS = 2.51
WEIGHTS = Features(
    model_gain=1.44,
    lesser_gain=-0.49,
    channel=2.03,
    rival=0.08,
    typed_fits=0.46,
    meant_fits=-0.23,
    meant_frequency=0.76,
    dictionary_gain=0.77,
    dictionary_loss=-0.69,
    typed_is_in_a_word=1.08,
    meant_is_in_a_word=0.36,
    typed_recurs=-2.28,
    meant_occurs=1.41,
    whole_word=0.08,
    log10_length=-1.89,
)
THRESHOLD = 0.27  # It changes at most 2% of the lines in each eighth of the held-out news.


@dataclass(frozen=True)
class Change:
    """A change is one character that `correct` replaced.

    `position` counts code points from 0. `original` was there, and `replacement` takes its place.
    `confidence`, from 0 to 1, is the estimated probability that the change is right.

    >>> import knflow
    >>> change = knflow.Change(position=3, original="汽", replacement="气", confidence=0.7)
    >>> "今天天汽很好"[change.position] == change.original
    True
    """

    position: int
    original: str
    replacement: str
    confidence: float


@dataclass(frozen=True)
class Correction:
    """A correction is what `correct` returns: the new `text`, and its `changes` from the left.

    >>> import knflow
    >>> result = knflow.Correction("天气", [knflow.Change(1, "汽", "气", 0.7)])
    >>> [result.text[change.position] for change in result.changes]
    ['气']
    """

    text: str
    changes: list[Change]


def confidence_in(proposal: Proposal) -> float:
    """Return the logistic regression's probability that a proposal is right."""
    log_odds = BIAS + np.dot(proposal.features, WEIGHTS)
    return float(1 + np.tanh(log_odds / 2)) / 2


@checked
def correct(model: Model, text: str, *, threshold: float = THRESHOLD) -> Correction:
    """Replace the Chinese characters of `text` that seem to be slips for others of a like sound.

    It returns a `Correction`, in which all else stays as it is. A change is made if its confidence
    reaches `threshold`, so a higher one makes fewer changes. It needs the `chinese` extra.

    Raises OptionError unless `threshold` is above 0 and at most 1. Raises ModelError unless `model`
    is of Chinese characters, with no cache or recurrent part.

    >>> import knflow
    >>> model = knflow.train(["今天天气很好", "我们今天去公园"] * 20)
    >>> knflow.correct(model, "今天天汽很好").text
    '今天天气很好'
    """
    if not 0 < threshold <= 1:
        raise OptionError("--threshold is a confidence: give a number above 0 and at most 1.")
    characters, changes, waiting = list(text), dict[int, Change](), True
    while waiting:
        rated = [(confidence_in(each), each) for each in propose(model, "".join(characters))]
        # A change alters the features around it, so its neighbours wait for the next round.
        disturbed, waiting = set[int](), False
        for confidence, proposal in sorted(rated, key=lambda pair: -pair[0]):
            mended = dict(enumerate(proposal.replacement, proposal.position))
            if confidence < threshold or not changes.keys().isdisjoint(mended):
                continue
            if not disturbed.isdisjoint(mended):
                waiting = True
                continue
            disturbed.update(range(min(mended) - LONGEST_WORD + 1, max(mended) + LONGEST_WORD))
            for position, character in mended.items():
                characters[position] = character
                changes[position] = Change(position, text[position], character, confidence)
    return Correction("".join(characters), [changes[position] for position in sorted(changes)])
