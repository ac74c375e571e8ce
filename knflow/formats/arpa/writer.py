"""Write a model as ARPA text, in the form that lmplz gives it.

The n-grams come as pieces of `Entries`: from a trie, from a build's partitions, or from the
reducers of a MapReduce job, which each print their own piece.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from knflow.estimate.tables import Level
from knflow.formats.backoff_view import BackoffView, Entries, check_expressible, first_tokens
from knflow.formats.foreign_words import infer_unit
from knflow.formats.info import ModelInfo
from knflow.formats.knm.trie import Trie
from knflow.formats.printing import DECIMAL, TOKEN, fixed_point, render
from knflow.options import TextOptions
from knflow.runtime.arrays import Array
from knflow.text.vocabulary import Vocabulary

COMMENT = b"# knflow: "
Text = bytes | memoryview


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
        n = entries.ngrams.shape[1]
        template = DECIMAL + b"\t" + b" ".join([TOKEN] * n)
        columns: list[Array] = [fixed_point(entries.log10_probabilities), *entries.ngrams.T]
        if n < len(self.counts):
            template += b"\t" + DECIMAL
            columns.append(fixed_point(entries.log10_backoffs))
        return render(template + b"\n", columns, self._words).text.data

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
