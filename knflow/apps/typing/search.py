"""Run a beam search over the lattice of words that some pinyin can spell.

The search goes from left to right, and keeps a *column* for each place in the input. A column
depends only on the edges up to its place, so a keystroke reuses all but the last columns of the
search before it. In a long input, only the first columns and the latest are kept.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from knflow.apps.typing.lexicon import LONGEST_WORD
from knflow.apps.typing.runs import LONGEST_SYLLABLE, Edge
from knflow.apps.typing.word_scores import WordScorer, score_extensions
from knflow.query.scorers.base import Scorer
from knflow.runtime.arrays import Array, Floats, Ids, Integers, ranges
from knflow.runtime.thresholds import threshold

BEAM = 8  # The hypotheses that a column keeps, if one sentence is wanted.
TRIALS = 300  # The pairs of a hypothesis and a word that the model scores for a column.
WORDS = 200  # The words from which those pairs are drawn.
_WEIGHT_OF_ESTIMATES = 0.7
_REACH = LONGEST_WORD * LONGEST_SYLLABLE  # No word spans more places.
_KEPT = threshold(400, _REACH)  # The first columns, which are there for the next keystroke.


class Text:
    """A hypothesis's text: a last word, and the text before it, which is shared and not copied.

    `key` is a hash of the characters, so it is the same however they were cut into words.
    """

    __slots__ = ("_before", "_word", "key")

    def __init__(self, before: "Text | None" = None, word: str = "") -> None:
        self._before, self._word = before, word
        self.key: int = before.key if before else 0
        for character in word:
            self.key = hash((self.key, ord(character)))

    def __add__(self, word: str) -> "Text":
        return Text(self, word)

    def __str__(self) -> str:
        words, text = [self._word], self
        while text._before:
            words.append((text := text._before)._word)
        return "".join(reversed(words))


class Beam(NamedTuple):
    """A beam holds hypotheses, the best first. Each has a score, its last tokens, and its text."""

    scores: Floats
    contexts: Ids
    texts: Array  # Of Text.

    def take(self, rows: Array | list[int]) -> "Beam":
        """Return a beam of the hypotheses in these rows."""
        return Beam(self.scores[rows], self.contexts[rows], self.texts[rows])


class Prefixes(NamedTuple):
    """These are words in progress: nodes of the lexicon's trie, with their starts and costs.

    A start is the place where the word began, and a cost is the log10 score of its spelling.
    """

    nodes: Integers
    starts: Integers
    costs: Floats


class Words(NamedTuple):
    """These are whole words: entries of the lexicon, with starts and costs as in `Prefixes`."""

    entries: Integers
    starts: Integers
    costs: Floats


@dataclass(frozen=True)
class SearchColumn:
    """A column holds the hypotheses that end at one place, and the words in progress there."""

    edges: tuple[Edge, ...]  # Those that end here.
    beam: Beam
    prefixes: Prefixes
    # The best k words from the input's start to here, with their scores, once they are asked for.
    first_words: dict[int, list[tuple[float, str]]] = field(default_factory=dict)


def _runs(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """Return all the ranges `starts[i]:stops[i]` joined together, and the i of each number."""
    sizes = stops - starts
    return ranges(starts, sizes), np.repeat(np.arange(len(sizes)), sizes)


def _largest(values: Floats, count: int) -> Integers:
    """Return the indices of the `count` largest values, in no particular order."""
    return (
        np.argpartition(-values, count)[:count] if len(values) > count else np.arange(len(values))
    )


def words_at(words: WordScorer, prefixes: Prefixes) -> Words:
    """Return the words that these prefixes spell in full."""
    firsts = words.lexicon.first_entries
    entries, owners = _runs(firsts[prefixes.nodes], firsts[prefixes.nodes + 1])
    return Words(entries, prefixes.starts[owners], prefixes.costs[owners])


class Search:
    """A search builds the `columns` for one input, keyed by place.

    `contexts` has a row for each context that the text may start after. `n` is how many sentences
    are wanted in the end. Searches with the same model and `key` can share columns.
    """

    def __init__(self, scorer: Scorer, words: WordScorer, contexts: Ids, n: int) -> None:
        self._scorer, self._words, self._n = scorer, words, n
        self.key = contexts.tobytes(), n
        beam = Beam(np.zeros(len(contexts)), contexts, np.full(len(contexts), Text(), object))
        self.columns = {0: self._column((), beam, 0)}

    def run(self, edges: Sequence[Edge], earlier: dict[int, SearchColumn]) -> None:
        """Add the columns for these edges, which are sorted by their ends.

        `earlier` has the columns of a search with the same key. Those that still hold are reused.
        """
        passing: deque[int] = deque()
        for end, group in groupby(edges, lambda edge: edge.end):
            if not (arriving := tuple(edge for edge in group if edge.start in self.columns)):
                continue
            old = earlier.get(end)
            if old and old.edges == arriving and self._is_as_before(arriving, earlier):
                self.columns[end] = old
            else:
                self.columns[end] = self._next_column(arriving, end)
            if end > _KEPT:
                passing.append(end)
                while passing[0] < end - _REACH:
                    del self.columns[passing.popleft()]

    def _is_as_before(self, edges: tuple[Edge, ...], earlier: dict[int, SearchColumn]) -> bool:
        """Return whether all these edges start at place 0 or at a column that was reused."""
        return all(not e.start or self.columns[e.start] is earlier.get(e.start) for e in edges)

    def _column(
        self, edges: tuple[Edge, ...], beam: Beam, place: int, *more: Prefixes
    ) -> SearchColumn:
        """Return a column with the given prefixes, and the empty one of a word that starts here."""
        root = Prefixes(np.zeros(1, np.int64), np.full(1, place), np.zeros(1))
        return SearchColumn(
            edges, beam, Prefixes(*map(np.concatenate, zip(root, *more, strict=True)))
        )

    def _next_column(self, edges: tuple[Edge, ...], end: int) -> SearchColumn:
        if literal := edges[0].literal:
            return self._column(edges, self._with_literal(edges[0].start, literal), end)
        prefixes = self._longer_prefixes(edges)
        beam = self._with_words(words_at(self._words, prefixes))
        return self._column(edges, beam, end, prefixes)

    def _longer_prefixes(self, edges: tuple[Edge, ...]) -> Prefixes:
        """Return the prefixes at the start of each edge, extended by that edge's syllables."""
        before = [self.columns[edge.start].prefixes for edge in edges]
        nodes, starts, costs = map(np.concatenate, zip(*before, strict=True))
        sizes = [len(each.nodes) for each in before]
        firsts, stops, more = (
            np.repeat(each, sizes) for each in list(zip(*edges, strict=True))[2:5]
        )
        children, owners = _runs(*self._words.lexicon.children(nodes, firsts, stops))
        return Prefixes(children, starts[owners], (costs + more)[owners])

    def _with_literal(self, start: int, literal: str) -> Beam:
        """Return the beam at `start`, extended by text that is not pinyin."""
        beam = self.columns[start].beam
        ids = self._scorer.vocabulary.ids_of(self._scorer.encoder.tokens(literal))
        steps, contexts = score_extensions(
            self._scorer, beam.contexts, np.tile(ids, (len(beam.scores), 1))
        )
        scores = beam.scores + steps
        order = np.argsort(-scores, kind="stable")
        return Beam(scores[order], contexts[order], beam.texts[order] + literal)

    def _with_words(self, found: Words) -> Beam:
        """Return the best extensions of earlier hypotheses by the words that end here.

        A cheap estimate picks WORDS words and then TRIALS pairs, and the model scores only those.
        """
        places, at = np.unique(found.starts, return_inverse=True)
        beams = [self.columns[place].beam for place in places.tolist()]
        if not beams:
            return self.columns[0].beam.take([])
        before = Beam(*map(np.concatenate, zip(*beams, strict=True)))
        bounds = np.cumsum([0, *(len(beam.scores) for beam in beams)])
        bests = np.array([beam.scores.max(initial=-np.inf) for beam in beams])
        promise = found.costs + _WEIGHT_OF_ESTIMATES * self._words.estimates[found.entries]
        kept = _largest(bests[at] + promise, WORDS)
        rows, owners = _runs(bounds[at[kept]], bounds[at[kept] + 1])
        tried = _largest(before.scores[rows] + promise[kept[owners]], TRIALS)
        rows, kept = rows[tried], kept[owners[tried]]
        if not len(rows):
            return before.take([])
        entries = found.entries[kept]
        steps, contexts = self._words.scores(self._scorer, before.contexts[rows], entries)
        scores = before.scores[rows] + found.costs[kept] + steps
        best = np.argsort(-scores, kind="stable")[: 4 * self._width]
        texts = before.texts[rows[best]] + self._words.lexicon.words[entries[best]]
        return self._distinct(Beam(scores[best], contexts[best], texts))

    @property
    def _width(self) -> int:
        return BEAM + 2 * (self._n - 1)

    def _distinct(self, beam: Beam) -> Beam:
        """Return the top of a beam, with at most `n` distinct texts for each context.

        Hypotheses with the same context score alike from here on, so no others can ever win.
        """
        rivals: dict[bytes, set[int]] = {}
        kept = []
        for row, (context, text) in enumerate(zip(beam.contexts, beam.texts, strict=True)):
            others = rivals.setdefault(context.tobytes(), set())
            if len(others) < self._n and text.key not in others:
                others.add(text.key)
                kept.append(row)
                if len(kept) == self._width:
                    break
        return beam.take(kept)
