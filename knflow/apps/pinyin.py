"""Turn toneless pinyin into sentences, by beam search over every way to read it."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knflow.apps.readings import Homophones, Readings, readings_of, toneless
from knflow.errors import OptionError
from knflow.query.model import Model, scorer_of
from knflow.runtime.arrays import Array, Floats, Ids
from knflow.text.specials import BEGIN, END, UNK

BEAM = 24
_LONGEST = 6  # zhuang
_UNMARKED_VOWEL = -1.0  # For reading "xian" as xi'an, whose apostrophe the spelling rules demand.
_PAUSES = "，。！？；"
_WORD = re.compile(r"((?:[a-z\u0300-\u036f]|(?<=u):)+)(?:[1-5](?!\d))?|([^\s'’‘`])", re.IGNORECASE)


class Sentence(NamedTuple):
    """A reading of some pinyin. `score` is the log10 of P(text) P(pinyin | text)."""

    text: str
    score: float


@dataclass(frozen=True)
class _Edge:
    """A syllable between two places in the input, or a character that is not pinyin."""

    start: int
    stop: int
    choices: Homophones
    literal: str = ""


def _syllables(word: str, offset: int, readings: Readings) -> list[_Edge]:
    """The syllables of every complete split of `word`; none if there is no such split."""
    edges: list[_Edge] = []
    leads_to_end = {len(word)}
    for start in reversed(range(len(word))):
        for stop in leads_to_end & set(range(start + 1, start + _LONGEST + 1)):
            syllable = toneless(word[start:stop])
            found = readings.by_syllable.get(syllable)
            if found and (re.search("[aeiouv]", syllable) or stop - start == len(word)):
                cost = _UNMARKED_VOWEL * (start > 0 and syllable[0] in "aeo")
                edges.append(
                    _Edge(
                        offset + start,
                        offset + stop,
                        Homophones(found.ids, found.log10_shares + cost),
                    )
                )
                leads_to_end.add(start)
    return edges if 0 in leads_to_end else []


def _lattice(model: Model, text: str, readings: Readings) -> Iterator[_Edge]:
    matches = list(
        _WORD.finditer(re.sub("[À-ǜ]", lambda m: unicodedata.normalize("NFD", m[0]), text))
    )
    words = [re.sub("u[\u0308:]", "v", (match[1] or "").lower()) for match in matches]
    words = [re.sub("[\u0300-\u036f]", "", word) for word in words]
    # Whoever puts a space after every syllable means each as it stands.
    spaced = sum(map(bool, words)) > 1 and all(
        toneless(w) in readings.by_syllable for w in words if w
    )
    place = 0
    for match, word in zip(matches, words, strict=True):
        edges = _syllables(word, place, readings)
        if edges:
            yield from (edge for edge in edges if not spaced or edge.stop - edge.start == len(word))
            place += len(word)
            continue
        for character in unicodedata.normalize("NFC", match[0]):
            ids = scorer_of(model).vocabulary.ids_of(model.tokenize(character)[:1] or ["<unk>"])
            yield _Edge(place, place := place + 1, Homophones(ids, np.zeros(1)), character)


@dataclass(frozen=True)
class _Beam:
    scores: Floats
    contexts: Ids
    texts: Array  # Of str.


def _extended(model: Model, beam: _Beam, edge: _Edge, width: int) -> _Beam:
    ids = edge.choices.ids
    scorer = scorer_of(model)
    steps = np.maximum(scorer.next_scores(beam.contexts, ids), -99)
    scores = (beam.scores[:, None] + steps + edge.choices.log10_shares).ravel()
    best = np.argsort(-scores, kind="stable")[: 3 * width]
    rows, chosen = best // len(ids), ids[best % len(ids)]
    tokens = scorer.vocabulary.tokens
    endings = np.array([edge.literal or tokens[token] for token in chosen.tolist()], object)
    return _Beam(
        scores[best], np.column_stack([beam.contexts[rows, 1:], chosen]), beam.texts[rows] + endings
    )


def _pruned(beams: list[_Beam], width: int, n: int) -> _Beam:
    """The best hypotheses. Of those with the same context, only the best `n` can ever win."""
    scores, contexts, texts = (
        np.concatenate([getattr(b, name) for b in beams])
        for name in ("scores", "contexts", "texts")
    )
    rivals: dict[bytes, set[str]] = {}
    kept = []
    for row in np.argsort(-scores, kind="stable").tolist():
        others = rivals.setdefault(contexts[row].tobytes(), set())
        if len(others) < n and texts[row] not in others:
            others.add(texts[row])
            kept.append(row)
    kept = kept[:width]
    return _Beam(scores[kept], contexts[kept], texts[kept])


def decode_pinyin(model: Model, pinyin: str, *, n: int = 1) -> list[Sentence]:
    """The `n` most likely sentences.

    What is not pinyin, such as digits and marks, stays as it is.
    """
    if n < 1:
        raise OptionError(f"n cannot be {n}. Ask for one sentence or more.")
    readings, width = readings_of(model, "pinyin"), BEAM + 2 * (n - 1)
    edges = sorted(_lattice(model, pinyin, readings), key=lambda edge: edge.start)
    if not edges:
        return [Sentence("", 0.0)]
    # People type clauses. So the text may follow a pause as well as <s>, and any pause may end it.
    scorer = scorer_of(model)
    pauses = scorer.vocabulary.ids_of(_PAUSES)
    pauses = pauses[pauses != UNK]
    contexts = np.full((1 + len(pauses[:2]), max(model.order - 1, 1)), END, np.int32)
    contexts[:, -1] = [BEGIN if scorer.has_boundaries else END, *pauses[:2]]
    arriving = {0: [_Beam(np.zeros(len(contexts)), contexts, np.full(len(contexts), "", object))]}
    for edge in edges:
        if edge.start in arriving:
            arriving[edge.start] = [beam := _pruned(arriving[edge.start], width, n)]
            arriving.setdefault(edge.stop, []).append(_extended(model, beam, edge, width))
    beam = _pruned(arriving[max(arriving)], width, n)
    endings = np.append(pauses, [END] * scorer.has_boundaries).astype(np.int32)
    scores = beam.scores
    if len(endings):
        scores = scores + np.log10(
            (10 ** scorer.next_scores(beam.contexts, endings)).sum(axis=1) + 1e-9
        )
    best: dict[str, float] = {}
    for row in np.argsort(-scores, kind="stable").tolist():
        best.setdefault(beam.texts[row], float(scores[row]))
    return [Sentence(*pair) for pair in best.items()][:n]
