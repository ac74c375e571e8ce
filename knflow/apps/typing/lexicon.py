"""Build a trie of syllables that holds Chinese words with their readings and frequencies.

The words and their frequencies are those of wordfreq and of jieba's dictionary. The readings are
pypinyin's: of the whole word if it lists one, or else of the phrases and characters within it.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from knflow.errors import import_extra
from knflow.runtime.arrays import Array, Floats, Ids, Integers
from knflow.text.chinese import toneless, word_log10s

LONGEST_WORD = 8
NO_SYLLABLE = -1
RARE_WORD = -8.5  # The log10 frequency of a character or word that no list has.
JIEBA_SHARE = 0.2  # Of the frequencies. Its dictionary is older, and mostly from newspapers.
# What is added to the share of a character's second reading, and of any later one. The shares are
# then doubled and capped at 1, so that a reading which has half of the uses costs nothing.
SECOND_READING, LATER_READING = 3e-3, 3e-4
# Readings that are common when the character is a word by itself, though few phrases have them.
_READ_ALONE = {
    "地de": 0.6,
    "得dei": 0.2,
    "谁shei": 0.5,
    "长chang": 0.6,
    "嗯en": 0.9,
    "还huan": 0.03,
}


@cache
def _listed_readings() -> dict[str, list[str]]:
    """Return each character's readings without tones, the usual one first."""
    known = import_extra("pypinyin.pinyin_dict", "chinese", "Pinyin").pinyin_dict
    return {
        chr(point): list(dict.fromkeys(map(toneless, spellings.split(","))))
        for point, spellings in known.items()
    }


class Syllables:
    """This numbers the toneless syllables alphabetically, so that a prefix has a run of ids."""

    def __init__(self) -> None:
        spellings = {each for readings in _listed_readings().values() for each in readings}
        self.names = sorted(filter(str.isascii, spellings))
        self.ids = dict(zip(self.names, range(len(self.names)), strict=True))

    def beginning_with(self, letters: str) -> range:
        """Return the ids of the syllables that start with these letters."""
        return range(bisect_left(self.names, letters), bisect_left(self.names, letters + "~"))


@cache
def syllables() -> Syllables:
    """Return the table of syllables, which is made on first use."""
    return Syllables()


def code_points(words: Sequence[str]) -> Ids:
    """Return a row of LONGEST_WORD code points for each word, with zeros after its end."""
    return np.array(words, f"<U{LONGEST_WORD}").view(np.int32).reshape(-1, LONGEST_WORD)


def _packed(points: Ids) -> Integers:
    """Return one number for each run of up to three code points, along the last axis."""
    return points.astype(np.int64) @ (1 << 21 * np.arange(points.shape[-1]))


@cache
def _phrases() -> dict[str, list[int]]:
    """Return the syllable ids of each phrase that pypinyin lists."""
    phrases = import_extra("pypinyin.phrases_dict", "chinese", "Pinyin").phrases_dict
    id_of = syllables().ids.get
    return {
        phrase: [id_of(toneless(each[0]), NO_SYLLABLE) for each in readings]
        for phrase, readings in phrases.items()
        if len(phrase) == len(readings) <= LONGEST_WORD
    }


def _readings_of(words: Sequence[str], points: Ids) -> Ids:
    """Return the syllable of each character in `points`, or NO_SYLLABLE where there is none."""
    listed, phrases, id_of = _listed_readings(), _phrases(), syllables().ids.get
    usual = np.full(0x110000, NO_SYLLABLE, np.int32)
    usual[list(map(ord, listed))] = [id_of(each[0], NO_SYLLABLE) for each in listed.values()]
    found = usual[points]
    for size in (2, 3):  # A longer phrase overrules a shorter one.
        some = [phrase for phrase in phrases if len(phrase) == size]
        keys = _packed(code_points(some)[:, :size])
        order, readings = np.argsort(keys), np.array([phrases[phrase] for phrase in some])
        for start in range(LONGEST_WORD - size + 1):
            rows = np.flatnonzero(points[:, start + size - 1])
            wanted = _packed(points[rows, start : start + size])
            at = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
            is_listed = keys[at] == wanted
            found[rows[is_listed], start : start + size] = readings[at[is_listed]]
    for row in np.flatnonzero(points[:, 3]).tolist():
        if whole := phrases.get(words[row]):
            found[row, : len(whole)] = whole
    return found


@cache
def word_frequencies() -> dict[str, float]:
    """Return the relative frequency of each word in general Chinese."""
    modern = import_extra("wordfreq", "chinese", "Pinyin").get_frequency_dict("zh", "large")
    found = {word: JIEBA_SHARE * 10**value for word, value in word_log10s().items()}
    for word, frequency in modern.items():
        found[word] = found.get(word, 0) + (1 - JIEBA_SHARE) * frequency
    return found


def _other_readings(
    points: Ids, readings: Ids, frequencies: Floats
) -> tuple[Integers, Ids, Floats]:
    """Return the row, the syllable and its share, for every reading of each word of one character.

    A share is estimated from how often longer words read the character that way, unless _READ_ALONE
    gives it. Shares are capped at 1, and need not sum to 1.
    """
    is_used = (readings >= 0) & (points[:, 1:2] > 0)
    keys, inverse = np.unique(points[is_used] << 10 | readings[is_used], return_inverse=True)
    masses = np.bincount(inverse, np.broadcast_to(frequencies[:, None], points.shape)[is_used])
    mass_of, ids = dict(zip(keys.tolist(), masses.tolist(), strict=True)), syllables().ids
    found = []
    for row in np.flatnonzero(points[:, 1] == 0).tolist():
        point = int(points[row, 0])
        names = [name for name in _listed_readings().get(chr(point), []) if name in ids]
        seen = [mass_of.get(point << 10 | ids[name], 0) for name in names]
        for rank, name in enumerate(names):
            least = (0.5, SECOND_READING, LATER_READING)[min(rank, 2)]
            share = seen[rank] / (sum(seen) + frequencies[row]) + least if len(names) > 1 else 1
            found.append((row, ids[name], _READ_ALONE.get(chr(point) + name, min(share * 2, 1))))
    rows, syllable_ids, shares = zip(*found, strict=True)
    return np.array(rows), np.array(syllable_ids, np.int32), np.array(shares)


@dataclass(frozen=True)
class Lexicon:
    """A lexicon is a trie of syllables, whose nodes hold entries: words with one reading each.

    Entries are sorted by their node, the commonest first. Node 0 is the root. Node i + 1 has the
    key `keys[i]`, which is its parent's number times the number of syllables, plus its own
    syllable. Keys are sorted.
    """

    words: Array  # Of str, for each entry.
    log10_frequencies: Floats  # Of the word.
    log10_shares: Floats  # P(this reading | the word)
    keys: Integers
    first_entries: Integers  # For each node, and one more.

    @classmethod
    def of(cls, frequencies: Mapping[str, float]) -> "Lexicon":
        """Make the lexicon of those words whose characters all have a reading."""
        words = [word for word in frequencies if 0 < len(word) <= LONGEST_WORD]
        values = np.fromiter(map(frequencies.__getitem__, words), np.float64, len(words))
        points = code_points(words)
        readings = _readings_of(words, points)
        longer = np.flatnonzero(((readings >= 0) == (points > 0)).all(axis=1) & (points[:, 1] > 0))
        single, syllable_ids, shares = _other_readings(points, readings, values)
        rows = np.append(longer, single)
        readings, shares = readings[rows], np.append(np.ones(len(longer)), shares)
        readings[len(longer) :, 0] = syllable_ids
        nodes, keys = np.zeros(len(rows), np.int64), np.empty(0, np.int64)
        for column in readings.T:
            goes_on = column >= 0
            wanted = nodes[goes_on] * len(syllables().names) + column[goes_on]
            level, inverse = np.unique(wanted, return_inverse=True)
            nodes[goes_on], keys = inverse + len(keys) + 1, np.append(keys, level)
        order = np.lexsort((-values[rows] * shares, nodes))
        return cls(
            np.array(words, object)[rows[order]],
            np.log10(values[rows[order]]),
            np.log10(shares[order]),
            keys,
            np.searchsorted(nodes[order], np.arange(len(keys) + 2)),
        )

    def children(
        self, nodes: Integers, first: Integers, stop: Integers
    ) -> tuple[Integers, Integers]:
        """Return the run of each node's children whose syllables are from `first` up to `stop`."""
        bases = nodes * len(syllables().names)
        return self.keys.searchsorted(bases + first) + 1, self.keys.searchsorted(bases + stop) + 1
