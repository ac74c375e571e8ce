"""Score text word by word, and print it as KenLM's `query` does."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from knflow.formats.kinds import kind_of
from knflow.formats.printing import INTEGER, MARK, TOKEN, render
from knflow.query.kernels.lines import NO_SEPARATOR
from knflow.query.scorers.native import NativeScorer
from knflow.runtime.arrays import Ids, Integers, Log10s, as_bytes, group_sums
from knflow.runtime.kernels import kernel
from knflow.text.characters import LINE_BREAK
from knflow.text.decoding import count_lines
from knflow.text.specials import END, UNK
from knflow.text.vocabulary import Vocabulary, number_words
from knflow.text.words import SYMBOLS_KEPT, roles_of

_ROLES = roles_of(b" \t\r\v\f")
_ROLES[10] = LINE_BREAK
_WRITTEN_END = b"</s>\x01"  # It stands in for a </s> in the text, which ends no line.


@kernel
def add_in_turn(log10s: Log10s, offsets: Integers, totals: Log10s) -> None:
    """Add up each line's scores in single precision and from left to right, as KenLM does.

    `log10s` is (tokens,), and `offsets` is (lines + 1,) and never falls. Writes `totals`, which is
    (lines,): line i is the sum from `offsets[i]` up to `offsets[i + 1]`.
    """
    for line in range(len(totals)):
        totals[line] = 0
        for at in range(offsets[line], offsets[line + 1]):
            totals[line] += log10s[at]


def shortest_decimals(values: Log10s) -> bytes:
    """Return the values as lines of text, each with the fewest digits that identify its float32."""
    text = b"\n".join([*values.astype("S16").tolist(), b""]).replace(b".0\n", b"\n")

    def plain(found: re.Match[bytes]) -> bytes:
        digits, zeros = found[1] + (found[2] or b""), int(found[3]) - 1
        return b"0." + b"0" * zeros + digits if zeros < 6 else found[0].replace(b"e-0", b"e-")

    text = re.sub(rb"(\d)(?:\.(\d+))?e-(\d+)", plain, text) if b"e-" in text else text
    return text.replace(b"-inf", b"-Infinity")


@dataclass(frozen=True)
class WordReport:
    """A word report holds the score of every token of some lines.

    `written`, `ids`, `log10s` and `lengths` have an entry per token. `written` indexes `words`, and
    `lengths` has the length of the matched n-gram. The tokens of line i are those from `offsets[i]`
    up to `offsets[i + 1]`.
    """

    words: Vocabulary  # As they are written.
    written: Ids
    ids: Ids  # In the model.
    log10s: Log10s
    lengths: Ids
    offsets: Integers

    @classmethod
    def of(cls, scorer: NativeScorer, chunk: bytes, has_boundaries: bool) -> "WordReport":
        """Score a chunk of whole lines, whose words are separated by ASCII white space.

        With `has_boundaries`, each line starts after <s>, and its </s> is reported too.
        """
        if has_written_end := b"</s>" in chunk:
            chunk = re.sub(rb"(?<!\S)</s>(?!\S)", _WRITTEN_END, chunk)
        written, ends = np.empty(len(chunk), np.int32), np.empty(count_lines(chunk), np.int64)
        words, size, _ = number_words(as_bytes(chunk), _ROLES, SYMBOLS_KEPT, True, written, ends)
        words = Vocabulary(words.data.replace(b"\n%s\n" % _WRITTEN_END, b"\n</s>\n"))
        stored = scorer.as_stored(words.data) if scorer.info.encoding else words.data
        ids = scorer.stored_words.ids_between(as_bytes(stored), b" \n", UNK).take(written[:size])
        if has_written_end:
            lines = [
                scorer.matches(line, has_boundaries, NO_SEPARATOR)
                for line in np.split(ids, ends[:-1])
            ]
            log10s, lengths = map(np.concatenate, zip(*lines, strict=True))
        else:
            log10s, lengths = scorer.matches(ids, has_boundaries)
        is_shown = (written[:size] != END) | has_boundaries
        ends -= 0 if has_boundaries else np.arange(1, len(ends) + 1)
        columns = (written[:size], ids, log10s.astype(np.float32), lengths)
        return cls(words, *(each[is_shown] for each in columns), np.append(0, ends))  # type: ignore[call-arg]

    @property
    def totals(self) -> Log10s:
        """This is each line's log10 probability, rounded as KenLM's sum is."""
        add_in_turn(
            self.log10s, self.offsets, totals := np.empty(len(self.offsets) - 1, np.float32)
        )
        return totals

    def text(self, shown_ids: Ids, by_word: bool, by_sentence: bool) -> bytes:
        """Return the report in the format of KenLM's `query`.

        `by_word` prints each token with its id from `shown_ids`, its matched length and its score.
        `by_sentence` prints each line's total and its number of OOV tokens.
        """
        lines = [b""] * (len(self.offsets) - 1)
        if by_word and len(self.ids):
            tokens = Vocabulary(self.words.data + shortest_decimals(self.log10s))
            numbers = np.arange(len(self.ids)) + len(self.words)
            template = MARK + b"%s=%s %s %s\t" % (TOKEN, INTEGER, INTEGER, TOKEN)
            printed = render(template, [self.written, shown_ids, self.lengths, numbers], tokens)
            cuts = np.append(printed.marks, len(printed.text))[self.offsets].tolist()
            lines = list(map(printed.text.tobytes().__getitem__, map(slice, cuts, cuts[1:])))
        if not by_sentence:
            return b"".join(lines)
        unknown = group_sums(self.ids == UNK, self.offsets).tolist()
        rows = zip(lines, shortest_decimals(self.totals).split(), unknown, strict=True)
        return b"".join(map(b"%sTotal: %s OOV: %d\n".__mod__, rows))


def kenlms_ids_for(path: Path, scorer: Any) -> Callable[[Any], Any]:
    """Return the function from knflow's ids to those that KenLM gives the words of this file."""
    from knflow.formats.arpa.reader import read_words

    if (kind := kind_of(path)) == "kenlm":
        return scorer.stored_words.file_ids
    ids = np.arange(len(scorer.vocabulary))
    if kind == "arpa" and path.is_file():
        in_file_order = read_words(path).ids
        listed = np.append(0, in_file_order[in_file_order > 0])  # <unk> always comes first.
        ids[:] = 0
        ids[listed[::-1]] = np.arange(len(listed))[::-1]
    return ids.take
