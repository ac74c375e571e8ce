"""Turn pinyin, as it is typed, into whole sentences and into candidates for the first word."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from knflow.apps.typing.runs import fuzzy_pairs
from knflow.apps.typing.search import Prefixes, Search, SearchColumn, words_at
from knflow.apps.typing.spelling import SyllableLattice, spell
from knflow.apps.typing.word_scores import word_scorer_of
from knflow.errors import OptionError
from knflow.query.model import Model, scorer_of
from knflow.query.scorers.base import Scorer, recent
from knflow.query.texts import history_of
from knflow.runtime.arguments import checked
from knflow.runtime.arrays import Floats, Ids
from knflow.text.specials import BEGIN, END, UNK

Fuzzy = bool | str | Sequence[str]
_PAUSES = "，。！？；"
GOES_ON = 0.003  # The weight of the chance that the typist has not finished the clause.
_SYLLABLE_COST = -2.0  # About what a syllable's character will cost.
_LONGER_WORD = 0.5  # A candidate's bonus for each character, as a longer one saves more keys.
# For each model, the latest search for one sentence and the latest for several, which is wider.
_latest: WeakKeyDictionary[Scorer, dict[bool, tuple[object, dict[int, SearchColumn]]]]
_latest = WeakKeyDictionary()


class Sentence(NamedTuple):
    """A sentence is one reading of some pinyin, in the result of `decode_pinyin`.

    `text` is the Chinese text. `score` approximates the log10 of P(text) P(pinyin | text), and
    serves to compare readings of the same pinyin: higher is better.

    >>> import knflow
    >>> readings = [knflow.Sentence("实践", -5.2), knflow.Sentence("时间", -3.1)]
    >>> max(readings, key=lambda sentence: sentence.score).text
    '时间'
    """

    text: str
    score: float


class Candidate(NamedTuple):
    """A candidate is a reading of the start of some pinyin, in the result of `pinyin_candidates`.

    `text` is the Chinese text, and `rest` is the input that is left once it is taken.

    >>> import knflow
    >>> candidate = knflow.Candidate("今天", "tianqi")
    >>> candidate.text + candidate.rest
    '今天tianqi'
    """

    text: str
    rest: str


def _pauses(scorer: Scorer) -> Ids:
    """Return the ids of the punctuation marks that end a clause, where the model knows them."""
    ids = scorer.vocabulary.ids_of(_PAUSES)
    return ids[ids != UNK]


def _first_contexts(scorer: Scorer, context: str) -> Ids:
    """Return the contexts that the search starts from, a row each, padded on the left with END.

    People type clauses. So without a `context`, the text may follow punctuation as well as <s>.
    """
    width = max(scorer.info.order - 1, 1)
    if context.strip():
        histories = [recent(history_of(scorer, context[-200:], bos=True), width + 1)]
    else:
        pauses = _pauses(scorer)[:2].tolist()
        histories = [[BEGIN if scorer.has_boundaries else END], *([each] for each in pauses)]
    return np.array([[END] * (width - len(each)) + each for each in histories], np.int32)


def _searched(
    scorer: Scorer, lattice: SyllableLattice, context: str, n: int
) -> dict[int, SearchColumn]:
    """Return the columns of a search, reusing those of the model's latest search where it can."""
    search = Search(scorer, word_scorer_of(scorer), _first_contexts(scorer, context), n)
    latest = _latest.setdefault(scorer, {})
    wants_several = n > 1  # Callers alternate between the two kinds, so one of each is kept.
    key, earlier = latest.get(wants_several, (None, {}))
    search.run(lattice.edges, earlier if key == search.key else {})
    latest[wants_several] = search.key, search.columns
    return search.columns


def _endings(scorer: Scorer, contexts: Ids) -> Floats:
    """Return the log10 probability that a clause ends after each context, floored by GOES_ON."""
    marks = np.append(_pauses(scorer), [END] if scorer.has_boundaries else []).astype(np.int32)
    if not len(marks):
        return np.zeros(len(contexts))
    ends = (10 ** scorer.next_scores(contexts, marks)).sum(axis=1)
    return np.log10(GOES_ON + (1 - GOES_ON) * ends)


def _sentences(scorer: Scorer, last: SearchColumn) -> list[Sentence]:
    """Return the distinct texts of the last column, best first, scored with their endings."""
    scores = last.beam.scores + _endings(scorer, last.beam.contexts)
    best: dict[str, float] = {}
    for row in np.argsort(-scores, kind="stable").tolist():
        best.setdefault(str(last.beam.texts[row]), float(scores[row]))
    return [Sentence(*pair) for pair in best.items()]


@checked
def decode_pinyin(
    model: Model, pinyin: str, *, n: int = 1, context: str = "", fuzzy: Fuzzy = False
) -> list[Sentence]:
    """Return up to `n` sentences that `pinyin` may spell, the most likely under `model` first.

    Syllables may be cut to their initials, and the last may be half typed. What is not pinyin, such
    as CCTV or 2026, stays as it is. `context` is the text before the pinyin. `fuzzy` is True to let
    all the usual pairs of sounds stand for each other, or names some of them, as in "z/zh,in/ing".
    Empty input gives one empty sentence. If no sentence fits, the input comes back, scored -99.

    Raises OptionError for an `n` below 1 or an unknown pair. Raises ModelError unless the model is
    of Chinese characters or words, with no cache or recurrent part. It needs the `chinese` extra.

    >>> import knflow
    >>> model = knflow.train(["今天天气很好", "我们今天去公园"] * 20)
    >>> knflow.decode_pinyin(model, "jintiantianqihenhao")[0].text
    '今天天气很好'
    """
    if n < 1:
        raise OptionError(f"n cannot be {n}. Ask for one sentence or more.")
    scorer, lattice = scorer_of(model), spell(pinyin, fuzzy_pairs(fuzzy))
    columns = _searched(scorer, lattice, context, n)
    if not lattice.edges:
        return [Sentence("", 0.0)]
    return _sentences(scorer, columns[max(columns)])[:n] or [Sentence(pinyin.strip(), -99.0)]


def _costs_to_end(lattice: SyllableLattice) -> Floats:
    """Return, for each place, an estimate of the log10 score of the input from there on."""
    costs = np.full(len(lattice.offsets), -np.inf)
    costs[-1] = 0
    for edge in reversed(lattice.edges):
        costs[edge.start] = max(costs[edge.start], costs[edge.end] + edge.cost + _SYLLABLE_COST)
    return costs


def _words_from_start(
    scorer: Scorer, contexts: Ids, prefixes: Prefixes, k: int
) -> list[tuple[float, str]]:
    """Return (score, word) for the best `k` words that a column's prefixes spell from place 0."""
    words, is_first = word_scorer_of(scorer), prefixes.starts == 0
    entries, _, costs = words_at(words, Prefixes(*(each[is_first] for each in prefixes)))
    if not len(entries):
        return []
    kept = np.argsort(-(words.estimates[entries] + costs), kind="stable")[: 150 + k]
    entries, costs = entries[kept], costs[kept]
    pairs = np.repeat(contexts, len(entries), axis=0), np.tile(entries, len(contexts))
    scores = words.scores(scorer, *pairs)[0].reshape(len(contexts), -1).max(axis=0)
    texts = words.lexicon.words[entries]
    scores += costs + _LONGER_WORD * np.char.str_len(texts.astype(str))
    return [(scores[at], texts[at]) for at in np.argsort(-scores, kind="stable")[:k]]


def _first_words(
    scorer: Scorer, lattice: SyllableLattice, columns: dict[int, SearchColumn], k: int
) -> list[tuple[float, str, int]]:
    """Return (merit, word, place) for the best `k` words from the input's start to each place.

    A merit includes an estimate for the rest of the input, so that words of any length compare.
    """
    contexts, to_end, found = columns[0].beam.contexts, _costs_to_end(lattice), []
    for place, column in columns.items():
        if k not in column.first_words:
            column.first_words[k] = _words_from_start(scorer, contexts, column.prefixes, k)
        found += [(score + to_end[place], word, place) for score, word in column.first_words[k]]
    return found


@checked
def pinyin_candidates(
    model: Model, pinyin: str, *, k: int = 9, context: str = "", fuzzy: Fuzzy = False
) -> list[Candidate]:
    """Return up to `k` candidates for `pinyin`: the best sentence, and then likely first words.

    That is how an input method lists them. To take one, add its text to `context`, and go on with
    its `rest`. The other arguments and the errors are those of `decode_pinyin`.

    >>> import knflow
    >>> model = knflow.train(["今天天气很好", "我们今天去公园"] * 20)
    >>> knflow.pinyin_candidates(model, "jintiantianqi", k=2)
    [Candidate(text='今天天气', rest=''), Candidate(text='今天', rest='tianqi')]
    """
    if k < 1:
        raise OptionError(f"k cannot be {k}. Ask for one candidate or more.")
    scorer, lattice = scorer_of(model), spell(pinyin, fuzzy_pairs(fuzzy))
    columns = _searched(scorer, lattice, context, 1)
    if not lattice.edges:
        return []
    rests = {each.text: "" for each in _sentences(scorer, columns[max(columns)])[:1]}
    if literal := lattice.edges[0].literal:
        rests.setdefault(literal, pinyin[lattice.offsets[1] :])
    for _, text, place in sorted(_first_words(scorer, lattice, columns, k), reverse=True):
        rests.setdefault(text, pinyin[lattice.offsets[place] :])
    return [Candidate(*pair) for pair in rests.items()][:k]
