"""Offer the interface of KenLM's Python module: `import knflow.kenlm as kenlm`.

As in KenLM, a sentence is split into words at ASCII white space. The text options that a model was
trained with, such as lower-casing, are not applied.
"""

import os
from array import array
from collections.abc import Callable, Iterator
from functools import cached_property, total_ordering
from typing import Any, NamedTuple

from knflow.formats.kinds import model_file
from knflow.options import MAX_ORDER
from knflow.query.kernels.lines import KENLM_WORDS, LOWEST_LOG10
from knflow.query.loading import as_kenlm_sees, open_scorer, refuse_another_model
from knflow.runtime.kernels import direct
from knflow.text.specials import UNK
from knflow.text.words import roles_of

__all__ = [
    "ARPALoadComplain",
    "Config",
    "FullScoreReturn",
    "LanguageModel",
    "LoadMethod",
    "Model",
    "State",
]

_EMPTY = array("q", [0] * MAX_ORDER)


class LoadMethod:
    """These are KenLM's values for `Config.load_method`. They have no effect here."""

    LAZY, POPULATE_OR_LAZY, POPULATE_OR_READ, READ, PARALLEL_READ = range(5)


class ARPALoadComplain:
    """These are KenLM's values for `Config.arpa_complain`. They have no effect here."""

    ALL, EXPENSIVE, NONE = range(3)


class Config:
    """This holds KenLM's loading options, which `Model` accepts and ignores."""

    def __init__(self) -> None:
        self.load_method = LoadMethod.POPULATE_OR_READ
        self.show_progress = True
        self.arpa_complain = ARPALoadComplain.ALL


class FullScoreReturn(NamedTuple):
    """This holds a word's log10 probability, the matched n-gram's length, and the OOV flag."""

    log_prob: float
    ngram_length: int
    oov: bool


@total_ordering
class State:
    """A state holds as much of a history as can still affect the score of a later word.

    Equal states of one model give equal scores, so a decoder can merge their hypotheses. A new
    state is the empty history.
    """

    __slots__ = ("_cells",)

    def __init__(self) -> None:
        # The `advance` kernels of knflow.query.kernels fill these cells. The last one gets the
        # matched n-gram's length, and is no part of the state.
        self._cells = _EMPTY[:]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, State) and self._cells[:-1] == other._cells[:-1]

    def __lt__(self, other: "State") -> bool:
        return self._cells[:-1] < other._cells[:-1]

    def __hash__(self) -> int:
        return hash(tuple(self._cells[:-1]))

    def __copy__(self) -> "State":
        copy = State()
        copy._cells[:] = self._cells
        return copy

    def __deepcopy__(self, memo: Any = None) -> "State":
        return self.__copy__()


def _as_state(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(f"{type(state).__name__} is not a State")
    return state


def _as_bytes(text: str | bytes) -> bytes:
    if not isinstance(text, str | bytes):
        raise TypeError(f"Cannot convert {type(text)} to string")
    return text.encode(errors="surrogateescape") if isinstance(text, str) else bytes(text)


class Model:
    """This is an n-gram model from a KenLM, ARPA, .knm or .sqlite file, or an output folder.

    It gives the scores that KenLM would give for the model's export. Opening a missing or damaged
    model raises ModelError. A pickle holds the path and a fingerprint, and not the n-grams.
    """

    def __init__(self, path: str | bytes | os.PathLike[str], config: Config | None = None) -> None:
        self.path = os.path.abspath(os.fsencode(path))
        self._scorer = as_kenlm_sees(open_scorer(model_file(os.fsdecode(path))), "knflow.kenlm")
        self._lines = self._scorer.line_scorer(KENLM_WORDS, roles_of(b" \t\n\r\v\f"))
        self._kernel, self._tables, self._words = self._scorer.stepping()
        self._as_stored = self._respelled if self._scorer.info.encoding else _as_bytes

    def _respelled(self, text: str | bytes) -> bytes:
        return self._scorer.as_stored(_as_bytes(text))

    @cached_property
    def _advance(self) -> Callable[..., float]:
        native = direct(self._kernel, self._tables, self._words, _EMPTY, b"", _EMPTY)
        if self._scorer.info.encoding is None:
            return native
        return lambda *given: native(*given[:3], self._as_stored(given[3]), given[4])

    @cached_property
    def _begin(self) -> State:
        self.BaseScore(State(), "<s>", state := State())
        return state

    @property
    def order(self) -> int:
        return self._scorer.info.order

    def score(self, sentence: str | bytes, bos: bool = True, eos: bool = True) -> float:
        """Return a sentence's log10 probability, after <s> if `bos`, and with </s> if `eos`."""
        is_ascii = type(sentence) is str and sentence.isascii()
        return self._lines.score(sentence if is_ascii else self._as_stored(sentence), bos, eos)

    def perplexity(self, sentence: str | bytes) -> float:
        """Return the perplexity of one sentence, averaged over its words and </s>."""
        return float(10.0 ** (-self.score(sentence) / (len(_as_bytes(sentence).split()) + 1)))

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """Yield (log10 probability, matched n-gram's length, whether it is OOV) for each word.

        With `eos`, a last tuple is yielded for </s>.
        """
        return self._lines.token_scores(self._as_stored(sentence), bos, eos)

    def BeginSentenceWrite(self, state: State) -> None:
        """Set `state` to the start of a sentence, where the history is <s>."""
        _as_state(state)._cells[:] = self._begin._cells

    def NullContextWrite(self, state: State) -> None:
        """Set `state` to the empty history."""
        _as_state(state)._cells[:] = _EMPTY

    def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
        """Return log10 P(word | in_state), and write the state after the word to `out_state`.

        Raises ModelError if the look-up meets damage in the model's file.
        """
        try:
            log10 = self._advance(
                self._tables, self._words, in_state._cells, word, out_state._cells
            )
        except UnicodeError:  # It stands for bytes that are not UTF-8.
            return self.BaseScore(in_state, word.encode(errors="surrogateescape"), out_state)  # type: ignore[arg-type]
        except AttributeError:
            raise TypeError("in_state and out_state must each be a State") from None
        if not LOWEST_LOG10 < log10 <= 0.0:
            self._scorer.doubt(log10)
        return log10

    def BaseFullScore(self, in_state: State, word: str, out_state: State) -> FullScoreReturn:
        """Do as `BaseScore` does, but also return the matched n-gram's length and the OOV flag."""
        log10 = self.BaseScore(in_state, word, out_state)
        return FullScoreReturn(log10, out_state._cells[-1], word not in self)

    def __contains__(self, word: str | bytes) -> bool:
        if type(word) is not str or self._scorer.info.encoding:
            word = self._as_stored(word).decode(errors="surrogateescape")
        return self._scorer.stored_words.id_of(word, UNK) != UNK

    def __repr__(self) -> str:
        return f"<Model from {os.path.basename(self.path)!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,), self._scorer.fingerprint()

    def __setstate__(self, fingerprint: str) -> None:
        refuse_another_model(os.fsdecode(self.path), self._scorer, fingerprint)


class LanguageModel(Model):
    """This is KenLM's older name for `Model`."""
