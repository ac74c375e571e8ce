"""Write a model as ARPA text, in the form that lmplz gives it.

The n-grams come as pieces of `Entries`: from a trie, from a build's partitions, or from the
reducers of a MapReduce job, which each print their own piece.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from knflow.estimate.tables import Level
from knflow.formats.backoff_view import BackoffView, Entries, check_expressible, first_tokens
from knflow.formats.foreign_words import infer_unit
from knflow.formats.info import ModelInfo, damaged
from knflow.formats.knm.trie import Trie
from knflow.formats.printing import (
    NUMBER_BYTES,
    put_decimal,
    put_token,
    scaled_log10,
)
from knflow.options import TextOptions
from knflow.runtime.arrays import Bytes, Ids, Int
from knflow.runtime.intrinsics import prefetch, store
from knflow.runtime.kernels import kernel
from knflow.runtime.thresholds import threshold
from knflow.text.vocabulary import Vocabulary

COMMENT = b"# knflow: "
Text = bytes | memoryview
_TAB, _SPACE, _LINE_FEED = b"\t \n"
_USUAL_FIELD = threshold(16, 2)  # Bytes. Lines that need more are printed again.
_AHEAD = 8


@kernel
def print_lines(ngrams: Ids, values: Any, vocabulary: Any, out: Bytes, room: int) -> int:
    """Print a line for each row of `ngrams` to `out`, and return the text's length.

    `values` has the log10 probabilities and back-off weights, which are empty at the top order.
    `vocabulary` has its bytes and offsets. It stops after a line that ends beyond `room`.
    """
    (log10s, backoffs), (words, offsets) = values, vocabulary
    at: Int = np.int64(out.ctypes.data)
    rows, n = ngrams.shape
    for row in range(rows):
        for column in range(n if row + 2 * _AHEAD < rows else 0):
            prefetch(offsets.ctypes.data + 8 * ngrams[row + 2 * _AHEAD, column])
            prefetch(words.ctypes.data + offsets[np.uint64(ngrams[row + _AHEAD, column])])
        at = put_decimal(scaled_log10(log10s[row]), at)
        for column in range(n):
            store(at, _SPACE if column else _TAB)
            at = put_token(ngrams[row, column], words, offsets, at + 1)
        if len(backoffs):
            store(at, _TAB)
            at = put_decimal(scaled_log10(backoffs[row]), at + 1)
        store(at, _LINE_FEED)
        at += 1
        if at - np.int64(out.ctypes.data) > room:
            break
    return at - np.int64(out.ctypes.data)


class ArpaWriter:
    """Prints the headings and the lines of one model's ARPA file.

    `vocabulary` spells the ids, and may have tokens that `unigrams` lacks because they were pruned.
    KenLM loads nothing below order 2, so a unigram model gets an empty order 2. With `like_lmplz`
    it does not, and the file has no comment. Raises ModelError if ARPA cannot express the model.
    """

    def __init__(
        self, info: ModelInfo, vocabulary: Vocabulary, unigrams: Level, like_lmplz: bool = False
    ) -> None:
        check_expressible(info)
        self._info, self._vocabulary, self._unigrams = info, vocabulary, unigrams
        self._like_lmplz = like_lmplz
        self._first_tokens = first_tokens(info, unigrams)
        self.counts = list(info.ngrams)  # Of the file, per order.
        if (added := len(self._first_tokens.ngrams)) or not like_lmplz:
            self.counts[1:2] = [sum(self.counts[1:2]) + added]
        self._words = vocabulary
        if info.encoding or info.unknown_word != "<unk>":  # As another toolkit's file had them.
            known = vocabulary.data[len("<unk>") :]
            known = known.decode().encode(info.encoding) if info.encoding else known
            self._words = Vocabulary(info.unknown_word.encode() + known)

    def _comment(self) -> bytes:
        """Return the line that keeps the text options, if the tokens would suggest others.

        Some readers insist that the file starts with its header, so it is left out if it can be.
        """
        info, unit = self._info, infer_unit(self._vocabulary.take(self._unigrams.tokens))
        if info.text in map(TextOptions, {unit, "kenlm"} if unit == "word" else {unit}):
            return b""
        facts = replace(
            info, counted=False, options={}, input={}, stage_seconds={}, log10_uniform=None
        )
        return COMMENT + json.dumps(facts.as_json()).encode() + b"\n"

    def heading(self, n: int) -> bytes:
        """Return all that precedes the model's own n-grams of order `n`; past the last, the end."""
        if n > len(self.counts):
            return b"\n\\end\\\n"
        text = b"\n\\%d-grams:\n" % n
        if n == 1:
            counts = b"".join(b"ngram %d=%d\n" % pair for pair in enumerate(self.counts, 1))
            return (b"" if self._like_lmplz else self._comment()) + b"\\data\\\n" + counts + text
        return text + bytes(self.lines(self._first_tokens)) if n == 2 else text

    def lines(self, entries: Entries) -> memoryview:
        """Return the lines of some n-grams. Those of the top order have no back-off weight."""
        ngrams, words = np.ascontiguousarray(entries.ngrams, np.int32), self._words
        if ngrams.size and not 0 <= ngrams.min() <= ngrams.max() < len(words):
            raise damaged("the model", "an n-gram has a token that its vocabulary lacks")
        backoffs = entries.log10_backoffs[: len(ngrams) * (ngrams.shape[1] < len(self.counts))]
        log10s = [
            np.ascontiguousarray(c, np.float32) for c in (entries.log10_probabilities, backoffs)
        ]
        longest_line = ngrams.shape[1] * (words.longest + 1) + 2 * (NUMBER_BYTES + 2) + 16
        room = (ngrams.size + 2 * len(ngrams)) * _USUAL_FIELD
        while True:
            out = np.empty(room + longest_line, np.uint8)
            size = print_lines(ngrams, tuple(log10s), (words.array, words.offsets), out, room)
            if size <= room:
                return out[:size].data
            room *= 2

    def text(self, lines_of_order: Callable[[int], Iterable[Text]]) -> Iterator[Text]:
        """Yield the whole file, given a function that yields the `lines` of each order."""
        for n in range(1, len(self.counts) + 2):
            yield self.heading(n)
            if n <= self._info.order:
                yield from lines_of_order(n)


def arpa_of_trie(trie: Trie, workers: int, like_lmplz: bool = False) -> Iterator[Text]:
    """Yield the ARPA file of a trie, piece by piece, with the n-grams sorted by oldest token."""
    view = BackoffView(trie)
    writer = ArpaWriter(trie.info, trie.vocabulary, view.unigram_level, like_lmplz)
    return writer.text(lambda n: view.each_stored(n, writer.lines, workers))
