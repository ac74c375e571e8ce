"""Take one line from its bytes to its score in one native call."""

import struct
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from knflow.formats.trie import Trie
from knflow.query.trie_walks import matched_length, score_tokens, scratch_for
from knflow.runtime.arrays import Bytes, Ids
from knflow.runtime.kernels import direct, kernel
from knflow.text.characters import close_sentence, split_characters
from knflow.text.specials import END, UNK
from knflow.text.words import SYMBOLS_BREAK, SYMBOLS_KEPT, split_words

CHARACTERS, WORDS, KENLM_WORDS = range(3)  # How a line is split. To KenLM, </s> is just a word.
_NO_SEPARATOR = -2
_USUAL_BYTES = 1 << 13  # A longer line gets arrays of its own.
_TOKEN_RESULT = struct.Struct("di?3x")  # The log10 probability, the match's length, and if unknown.
_NO_RESULTS, _ONE_RESULT = array("q"), array("q", [0])


@kernel
def score_line(model: Any, text: Bytes, bos: bool, eos: bool, results: Any) -> float:
    """The log10 probability of a text. `model` comes from `LineScorer`, with room for that text.

    Unless it is empty, `results` gets the number of tokens, and then a _TOKEN_RESULT for each.
    """
    trie, splitting, roles, table, unseen, uniform, ids, scratch, log10s = model
    if splitting == CHARACTERS:
        size = split_characters(text, roles, 0, True, ids, scratch)
    else:
        symbols = SYMBOLS_BREAK if splitting == WORDS else SYMBOLS_KEPT
        size = split_words(text, roles, table, 0, symbols, True, ids, scratch, scratch)[0]
    if splitting != KENLM_WORDS:
        size = close_sentence(ids, size, 0, True)
    elif eos:
        ids[size], size = END, size + 1
    separator = _NO_SEPARATOR if splitting == KENLM_WORDS else END
    score_tokens(trie, ids[:size], bos, separator, unseen, uniform, scratch, log10s)
    total = 0.0
    for at in range(size):
        if eos or ids[at] != separator:
            total += log10s[at]
    if len(results):
        results[0] = size
        for at in range(size):
            results[1 + 2 * at] = np.float64(log10s[at]).view(np.int64)
            results[2 + 2 * at] = matched_length(scratch, at) | (ids[at] <= UNK) << 32
    return total


class LineScorer:
    """Scores single lines in a trie. `roles` is the tokeniser's table of code points."""

    def __init__(self, trie: Trie, splitting: int, roles: Ids) -> None:
        self._trie, self._splitting, self._roles = trie, splitting, roles.copy()
        self._roles[ord("\n")] = roles[ord("\r")]  # The whole text is one line.
        self._model = self._model_with_room(_USUAL_BYTES)
        self._native = direct(score_line, self._model, b"", True, True, _NO_RESULTS)

    def _model_with_room(self, size: int) -> tuple[Any, ...]:
        info = self._trie.info
        uniform = np.nan if info.log10_uniform is None else float(info.log10_uniform)
        facts = (self._trie.layout, self._splitting, self._roles, self._trie.vocabulary.table)
        arrays = (np.empty(size + 1, np.int32), scratch_for(size + 1), np.empty(size + 1))
        return (*facts, float(info.log10_unseen_backoff), uniform, *arrays)

    def score(self, text: Any, bos: bool, eos: bool) -> float:
        """Return the log10 probability of a text, which is bytes or an ASCII str."""
        model = self._model if len(text) <= _USUAL_BYTES else self._model_with_room(len(text))
        return self._native(model, text, bos, eos, _NO_RESULTS)

    def token_scores(self, text: Any, bos: bool, eos: bool) -> Iterator[tuple[float, int, bool]]:
        """Per word: its log10 probability, the length of its n-gram, and whether it is unknown."""
        model = self._model if len(text) <= _USUAL_BYTES else self._model_with_room(len(text))
        results = _ONE_RESULT * (len(text) + 4)
        self._native(model, text, bos, eos, results)
        return _TOKEN_RESULT.iter_unpack(results[1 : 1 + 2 * results[0]])
