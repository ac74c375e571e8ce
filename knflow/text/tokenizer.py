"""Chunks of UTF-8 lines to token ids, in one native pass.

The ids of a chunk form one stream, with END after each sentence. A line feed ends a sentence and
a line. A carriage return ends only a sentence, and so do <s> and </s> in a model of words. With
the unit "kenlm", a carriage return is a space, and a build drops <s> and </s>.
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain

import numpy as np

from knflow.options import SUBWORD_UNITS, TextOptions
from knflow.runtime.arrays import Array, Ids, Integers, as_bytes
from knflow.text import words
from knflow.text.characters import LINE_BREAK, SENTENCE_BREAK, SPACE, SPACES, split_characters
from knflow.text.cleaning import (
    BOM,
    SOGOU_PUNCTUATION,
    SOGOU_RANGES,
    rewrite,
    rewrite_chunk,
    rewrites,
    sentences_of,
    without_boms,
)
from knflow.text.decoding import count_lines
from knflow.text.marks import marks_of, pattern_of
from knflow.text.specials import FIRST_TOKEN, OOV
from knflow.text.unspaced import UnspacedWatch
from knflow.text.vocabulary import SPECIAL_LINES, Vocabulary, number_words

_CODE_POINTS = 1 << 21  # All that four bytes of UTF-8 can spell, valid or not.
_WIDE_SPACES = [point for point in SPACES if point > 127]
_FIRST_MARK = 0x110000


@dataclass(frozen=True)
class Encoded:
    """This holds a chunk's token ids, with END after each sentence, and where its lines end."""

    ids: Ids
    line_ends: Integers  # The ids of line i end before line_ends[i].
    symbols: int = 0  # How many <s>, </s> and <unk> were dropped.


@cache
def _roles(unit: str, clean: str) -> Ids:
    """Return each code point's role: OOV if it belongs in a token, or else the break that it makes.

    For words the table ends after the last space, and all later code points belong in tokens.
    """
    table = words.roles_of(b"\0\t\r ")
    if unit in SUBWORD_UNITS:
        table[13] = SENTENCE_BREAK
    elif unit != "kenlm":
        table = np.full(_CODE_POINTS if unit == "char" else SPACES[-1] + 1, OOV, np.int32)
        if unit == "char" and clean == "sogou":
            table[:] = SPACE
            table[list(map(ord, SOGOU_PUNCTUATION))] = OOV
            for low, high in SOGOU_RANGES:
                table[low : high + 1] = OOV
        table[[*SPACES, ord(BOM)] if unit == "char" else SPACES] = SPACE
        table[13] = SENTENCE_BREAK
    table[10] = LINE_BREAK
    return table


def _buffers(chunk: bytes) -> tuple[Ids, Array]:
    """Return empty arrays that are large enough for a chunk's ids and line ends.

    Pages that the kernel never touches cost no memory.
    """
    return np.empty(len(chunk), np.int32), np.empty(count_lines(chunk), np.int64)


def _without_boms(chunk: bytes, options: TextOptions) -> bytes:
    return without_boms(chunk) if options.unit == "word" else chunk


def tokenize_and_number(chunk: bytes, options: TextOptions) -> tuple[Vocabulary, Encoded]:
    """Return a new vocabulary of a chunk's tokens, and the chunk in the ids of that vocabulary.

    The chunk must have been through `rewrite_chunk`. Tokens are numbered in order of appearance.
    """
    roles = _roles(options.unit, options.clean)
    chunk = _without_boms(chunk, options)
    data, (ids, line_ends) = as_bytes(chunk), _buffers(chunk)
    if options.unit == "char":
        table = roles.copy()
        size = split_characters(data, table, FIRST_TOKEN, False, ids, line_ends)
        points = np.flatnonzero(table >= FIRST_TOKEN)
        points = np.minimum(points[np.argsort(table[points])], 0x10FFFF)
        lines = np.stack([points, np.full_like(points, 10)], axis=1).astype("<u4").tobytes()
        text = lines.decode("utf-32-le", errors="surrogatepass")
        vocabulary = Vocabulary(SPECIAL_LINES + text.encode(errors="replace"))
        return vocabulary, Encoded(ids[:size], line_ends)
    like_kenlm = options.unit == "kenlm"
    symbols = words.SYMBOLS_DROPPED if like_kenlm else words.SYMBOLS_BREAK
    vocabulary, size, dropped = number_words(data, roles, symbols, like_kenlm, ids, line_ends)
    return vocabulary, Encoded(ids[:size], line_ends, dropped)


class Encoder:
    """An encoder tokenises raw text with a model's vocabulary and text options."""

    def __init__(
        self, vocabulary: Vocabulary, options: TextOptions, character_ids: Ids | None = None
    ) -> None:
        """Prepare to encode. For a vocabulary that cannot be listed, pass `character_ids`.

        That array has the id of each code point.
        """
        self.vocabulary, self.options, self._character_ids = vocabulary, options, character_ids
        is_listed = options.unit == "char" and character_ids is None
        self._marks = (marks_of(vocabulary) or []) if is_listed else []
        self._has_space_tokens = is_listed and any(
            vocabulary.id_of(chr(point), OOV) != OOV for point in _WIDE_SPACES
        )
        self._watch = UnspacedWatch(vocabulary, options.unit)
        self.takes_text_as_it_is = not (rewrites(options) or self._marks)

    @cached_property
    def table(self) -> Ids:
        """This array has each code point's role, or its id if a character model knows it."""
        table = _roles(self.options.unit, self.options.clean)
        if self.options.unit != "char":
            return table
        table = table.copy()
        if self._has_space_tokens:  # Then, as to KenLM, only ASCII has spaces.
            table[_WIDE_SPACES] = OOV
        if self._character_ids is not None:
            ids = np.flatnonzero(self._character_ids >= FIRST_TOKEN)
            table[ids] = self._character_ids[ids]
            return table
        text = "\n".join([*self.vocabulary.tokens, ""])
        points = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
        ends = np.flatnonzero(points == 10)
        single = np.flatnonzero(np.diff(ends, prepend=-1) == 2)
        single = single[table[points[ends[single] - 1]] == OOV]
        table[points[ends[single] - 1]] = single
        table[_FIRST_MARK : _FIRST_MARK + len(self._marks)] = self.vocabulary.ids_of(self._marks)
        return table

    @cached_property
    def _mark_codes(self) -> dict[bytes, bytes]:
        """This maps each mark to a code point beyond Unicode, in UTF-8's form, for the kernel."""
        return {
            mark.encode(errors="surrogateescape"): bytes([0xF4, 0x90, 0x80 | k >> 6, 0x80 | k & 63])
            for k, mark in enumerate(self._marks)
        }

    def prepared(self, chunk: bytes, is_rewritten: bool = False) -> bytes:
        """Return a chunk as the kernels take it: rewritten, and with one code point for each mark.

        Pass `is_rewritten` if it has been through `rewrite_chunk` already.
        """
        if self._watch.texts_left:
            self._watch.see(chunk[:1000].decode(errors="ignore"))
        chunk = chunk if is_rewritten else rewrite_chunk(chunk, self.options)
        chunk = _without_boms(chunk, self.options)
        if not self._marks:
            return chunk
        pattern = pattern_of(self._marks).encode(errors="surrogateescape")
        return re.sub(pattern, lambda found: self._mark_codes[found[0]], chunk)

    def encode(self, chunk: bytes, keep_blank: bool = True, is_rewritten: bool = False) -> Encoded:
        """Return the ids of a chunk of whole lines, with OOV for tokens outside the vocabulary.

        With `keep_blank`, a blank line is a sentence of no tokens. `is_rewritten` is as for
        `prepared`.
        """
        chunk = self.prepared(chunk, is_rewritten)
        data, (ids, line_ends) = as_bytes(chunk), _buffers(chunk)
        if self.options.unit == "char":
            size = split_characters(data, self.table, 0, keep_blank, ids, line_ends)
        else:
            given = (data, self.table, words.SYMBOLS_BREAK, keep_blank)
            size = self.vocabulary.split(*given, ids, line_ends)
        return Encoded(ids[:size], line_ends)

    def sentences(self, text: str) -> list[list[str]]:
        """Return the tokens of a short text, by sentence, without loading a kernel."""
        if self._watch.texts_left:
            self._watch.see(text[:300])
        if not (self._marks or self._has_space_tokens):
            return sentences_of(text, self.options)
        character = r"[^\t-\r\x1c- ]" if self._has_space_tokens else r"\S"
        pattern = "|".join(filter(None, [pattern_of(self._marks), character]))
        lines = rewrite(text.replace("\n", "\r"), self.options).split("\r")
        return [re.findall(pattern, line) for line in lines]

    def tokens(self, text: str) -> list[str]:
        """Return the tokens of a short text as one list, without sentence boundaries."""
        return list(chain.from_iterable(self.sentences(text)))
