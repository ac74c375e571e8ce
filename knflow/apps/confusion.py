"""The channel of spelling correction: which characters are typed in place of which."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from knflow.apps.readings import Readings, readings_of
from knflow.arrays import Floats, Ids
from knflow.query.model import Model, scorer_of

NEAR = 0.08  # How often a near sound is typed, against the same sound.
_SAME_TONE = 3.0
_FLATTENING = 0.6  # A frequent homophone is typed by mistake more often, but not in proportion.
_USUAL_READING = 0.02
_ALIKE = [
    *((f"^{a}(?!h)", f"{a}h") for a in "zcs"),
    *((f"^{a}h", a) for a in "zcs"),
    *((f"^{a}", b) for a, b in zip("nllrfh", "lnrlhf", strict=True)),
    ("n$", "ng"),
    ("ng$", "n"),
]
_cached: WeakKeyDictionary[Model, "Channel"] = WeakKeyDictionary()


def near_sounds(syllable: str) -> Iterator[str]:
    """The syllables that speakers of many dialects do not tell from this one."""
    return (
        near for pattern, other in _ALIKE if (near := re.sub(pattern, other, syllable)) != syllable
    )


@dataclass(frozen=True)
class Suspects:
    """What may have been meant by one typed character, with log10 P(typed | meant, a slip)."""

    ids: Ids
    log10s: Floats


class Channel:
    def __init__(self, readings: Readings, tokens: list[str], index: dict[str, int]) -> None:
        self._readings, self._index = readings, index
        self._tones = np.array([readings.toned.get(token, "") for token in tokens])
        self._appeal = readings.frequencies**_FLATTENING
        self._totals = {
            syllable: float(self._appeal[group.ids] @ 10**group.log10_shares)
            for syllable, group in readings.by_syllable.items()
        }
        self._known: dict[str, Suspects] = {}

    def suspects(self, typed: str) -> Suspects:
        if typed not in self._known:
            self._known[typed] = self._work_out(typed)
        return self._known[typed]

    def _work_out(self, typed: str) -> Suspects:
        own, chances = self._index.get(typed), np.zeros(len(self._appeal))
        appeal = self._appeal[own] if own else 1e-7**_FLATTENING
        for sound, share in self._readings.by_character.get(typed, {}).items():
            for meant, weight in [(sound, 1), *((near, NEAR) for near in near_sounds(sound))]:
                if share > _USUAL_READING and (group := self._readings.by_syllable.get(meant)):
                    typing = weight * share * appeal / (self._totals.get(sound, 0) + appeal)
                    shares = 10**group.log10_shares
                    chances[group.ids] += typing * np.where(shares > _USUAL_READING, shares, 0)
        chances[self._tones == self._readings.toned.get(typed)] *= _SAME_TONE
        chances[own or 0] = 0
        ids = np.flatnonzero(chances)
        return Suspects(ids.astype(np.int32), np.log10(chances[ids]))


def channel_of(model: Model) -> Channel:
    if model not in _cached:
        vocabulary = scorer_of(model).vocabulary
        _cached[model] = Channel(readings_of(model, "correct"), vocabulary.tokens, vocabulary.index)
    return _cached[model]
