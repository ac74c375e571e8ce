"""Tokenise and score one line in a single native call."""

import struct
import threading
from array import array
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from knflow.query.kernels.trie_streams import matched_length, score_tokens
from knflow.runtime.arrays import Bytes, Floats, Ids
from knflow.runtime.kernels import direct, has_gil, inlined, kernel
from knflow.runtime.thresholds import threshold
from knflow.text.characters import close_sentence, split_characters
from knflow.text.specials import END, UNK
from knflow.text.words import SYMBOLS_BREAK, SYMBOLS_KEPT, split_words

CHARACTERS, WORDS, KENLM_WORDS = range(3)  # How a line is split. To KenLM, </s> is just a word.
NO_SEPARATOR = -2
LOWEST_LOG10 = -1000.0  # A token's score is doubted below this, as it is above 0.
_USUAL_LENGTH = threshold(1 << 13, 20)  # A longer line gets arrays of its own.
_TOKEN_RESULT = struct.Struct("di?3x")  # The log10 probability, the match's length, and if unknown.
_NO_RESULTS, _ONE_RESULT = array("q"), array("q", [0])


@inlined
def finish_line(splitting: int, ids: Ids, size: int, eos: bool) -> tuple[int, int]:
    """Write a line's closing END after its `size` ids.

    Returns the number of ids to score, and the id that separates sentences. With KENLM_WORDS
    nothing separates them, and the END is counted only with `eos`.
    """
    if splitting != KENLM_WORDS:
        return close_sentence(ids, size, 0, True), END
    ids[size] = END
    return size + eos, NO_SEPARATOR


@inlined
def report_line(ids: Ids, separator: int, eos: bool, log10s: Floats, results: Any) -> float:
    """Return the sum of a line's scores, leaving out those of the separators unless `eos`.

    `log10s` is at least as long as `ids`. Unless it is empty, `results` has the matched lengths
    already, and this writes the rest of what `score_line` describes.
    """
    total = 0.0
    for at in range(len(ids)):
        if eos or ids[at] != separator:
            total += log10s[at]
    if len(results):
        results[0] = len(ids)
        for at in range(len(ids)):
            results[1 + 2 * at] = np.float64(log10s[at]).view(np.int64)
            results[2 + 2 * at] |= (ids[at] <= UNK) << 32
    return total


@kernel
def score_line(model: Any, text: Bytes, bos: bool, eos: bool, results: Any) -> float:
    """Return the log10 probability of a text in a trie.

    `model` comes from `LineScorer`. Its ids, scores and scratch arrays are overwritten, and must
    have room for the text. Unless it is empty, `results` has 1 + 2 * tokens cells of 64 bits or
    more. It gets the number of tokens, and then a _TOKEN_RESULT for each.
    """
    splitting, roles, ids, log10s, (trie, usual, table, unseen, uniform), scratch = model
    if splitting == CHARACTERS:
        size = split_characters(text, roles, 0, True, ids, scratch)
    else:
        symbols = SYMBOLS_BREAK if splitting == WORDS else SYMBOLS_KEPT
        size = split_words(text, roles, table, 0, symbols, True, ids, scratch, scratch)[0]
    size, separator = finish_line(splitting, ids, size, eos)
    score_tokens(trie, usual, ids[:size], bos, separator, unseen, uniform, scratch, log10s)
    for at in range(size if len(results) else 0):
        results[2 + 2 * at] = matched_length(scratch, at)
    return report_line(ids[:size], separator, eos, log10s, results)


class LineScorer:
    """A line scorer calls a kernel like `score_line` on single lines, and reuses its arrays.

    `scoring` is that kernel, and `tables` is the model as the kernel takes it. `scratch_for` makes
    its scratch space for a number of tokens. `splitting` is CHARACTERS, WORDS or KENLM_WORDS, and
    `roles` is the tokeniser's table of code points. `doubt` is `NativeScorer.doubt`. Make one with
    `line_scorer_of`.
    """

    def __init__(
        self,
        scoring: Callable[..., float],
        tables: tuple[Any, ...],
        scratch_for: Callable[[int], Any],
        splitting: int,
        roles: Ids,
        doubt: Callable[[float], None],
    ) -> None:
        self._tables, self._scratch_for, self._doubt = tables, scratch_for, doubt
        self._splitting, self._roles = splitting, roles
        self._model = self._model_with_room(_USUAL_LENGTH)
        self._native = direct(scoring, self._model, b"", True, True, _NO_RESULTS)

    def _model_with_room(self, length: int) -> tuple[Any, ...]:
        """Return the kernel's first argument, with arrays for a text of this length.

        No token is shorter than one character or byte, so the length bounds their number.
        """
        arrays = (np.empty(length + 1, np.int32), np.empty(length + 1))
        return self._splitting, self._roles, *arrays, self._tables, self._scratch_for(length + 1)

    def _weigh(self, total: float, most_tokens: int) -> None:
        if not LOWEST_LOG10 < total / most_tokens <= 0:
            self._doubt(total / most_tokens)

    def score(self, text: Any, bos: bool, eos: bool) -> float:
        """Return the log10 probability of a text, which is bytes or a str without surrogates."""
        model = self._model if len(text) <= _USUAL_LENGTH else self._model_with_room(len(text))
        total = self._native(model, text, bos, eos, _NO_RESULTS)
        if not LOWEST_LOG10 < total <= 0.0:
            self._weigh(total, len(text) + 1)
        return total

    def token_scores(self, text: Any, bos: bool, eos: bool) -> Iterator[tuple[float, int, bool]]:
        """Return, for each token, its log10 probability, its match's length, and if it is OOV."""
        model = self._model if len(text) <= _USUAL_LENGTH else self._model_with_room(len(text))
        results = _ONE_RESULT * (1 + 2 * (len(text) + 1))
        total = self._native(model, text, bos, eos, results)
        if not LOWEST_LOG10 < total <= 0.0:
            self._weigh(total, len(text) + 1)
        return _TOKEN_RESULT.iter_unpack(results[1 : 1 + 2 * results[0]])


class _LineScorerPerThread(LineScorer, threading.local):
    """A line scorer that each thread makes anew when it first uses it, with arrays of its own."""


def line_scorer_of(
    scoring: Callable[..., float],
    tables: tuple[Any, ...],
    scratch_for: Callable[[int], Any],
    splitting: int,
    roles: Ids,
    doubt: Callable[[float], None],
) -> LineScorer:
    """Return a `LineScorer` that threads may share, even in a Python without the GIL."""
    roles = roles.copy()
    roles[ord("\n")] = roles[ord("\r")]  # The whole text is one line.
    kind = LineScorer if has_gil() else _LineScorerPerThread
    return kind(scoring, tables, scratch_for, splitting, roles, doubt)
