"""Chunks of UTF-8 lines to token ids, in one native pass.

The ids of a chunk form one stream, with END after each sentence. A line feed ends a sentence and
a line; a carriage return, <s> or </s> ends only a sentence.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from knflow.arrays import Array, Bytes, Ids, Int, Integers, as_bytes
from knflow.jit import inlined, kernel
from knflow.options import TextOptions
from knflow.text.cleaning import BOM, SOGOU_PUNCTUATION, SOGOU_RANGES, rewrite_chunk
from knflow.text.decoding import count_lines
from knflow.text.vocabulary import BEGIN, END, FIRST_TOKEN, UNKNOWN, Vocabulary

# What a code point does, when it is not (part of) a token.
_SPACE, _SENTENCE_BREAK, _LINE_BREAK = -2, -3, -4
# What <s>, </s> and <unk> do when they stand in the text as words.
_SYMBOLS_BREAK, _SYMBOLS_DROPPED, _SYMBOLS_KEPT = 0, 1, 2
_CODE_POINTS = 1 << 21  # All that four bytes of UTF-8 can spell, valid or not.
_SPECIALS = Vocabulary.of([])


@dataclass(frozen=True)
class Encoded:
    ids: Ids
    line_ends: Integers  # The ids of line i end before line_ends[i].
    symbols: int = 0  # How many <s>, </s> and <unk> were dropped.


@inlined
def _code_point(data: Bytes, at: int) -> tuple[Int, int]:
    """The code point at `at`, and where the next begins. A stray byte stands for U+FFFD."""
    first = np.int64(data[at])
    if first < 0x80:
        return first, at + 1
    if first < 0xC0 or at + 1 >= len(data) or data[at + 1] < 0x80:
        return 0xFFFD, at + 1
    point = ((first & 0x1F) << 6) | (data[at + 1] & 0x3F)
    if first < 0xE0 or at + 2 >= len(data) or data[at + 2] < 0x80:
        return point | 0x80 if point < 0x80 else point, at + 2
    point = ((point & 0x3FF) << 6) | (data[at + 2] & 0x3F)
    if first < 0xF0 or at + 3 >= len(data) or data[at + 3] < 0x80:
        return point | 0x80 if point < 0x80 else point, at + 3
    return max(((point & 0x7FFF) << 6) | (data[at + 3] & 0x3F), 0x80), at + 4


@inlined
def _close_sentence(ids: Ids, size: int, line_start: int, keep_blank: bool) -> int:
    if (size > line_start and ids[size - 1] != END) or (keep_blank and size == line_start):
        ids[size] = END
        return size + 1
    return size


@kernel
def split_characters(
    data: Bytes, table: Ids, next_id: int, keep_blank: bool, ids: Ids, line_ends: Integers
) -> int:
    """Write the id that `table` gives each code point, and return how many were written.

    If `next_id` is not zero, a code point that is UNKNOWN gets the next free id, in `table`.
    """
    at = size = lines = line_start = 0
    while at < len(data):
        point, at = _code_point(data, at)
        token = table[point]
        if token == UNKNOWN and next_id:
            table[point], next_id = next_id, next_id + 1
            token = table[point]
        if token >= UNKNOWN:
            ids[size] = token
            size += 1
        elif token == _SENTENCE_BREAK:
            size = _close_sentence(ids, size, line_start, False)
        elif token == _LINE_BREAK:
            line_ends[lines] = line_start = size = _close_sentence(
                ids, size, line_start, keep_blank
            )
            lines += 1
    return size


@inlined
def _find_slot(
    data: Bytes, start: int, stop: int, slots: Ids, store: Bytes, offsets: Integers
) -> Int:
    """The slot that holds the word data[start:stop], or the empty slot where it belongs."""
    code = np.uint64(0xCBF29CE484222325)
    for at in range(start, stop):  # FNV-1a
        code = (code ^ np.uint64(data[at])) * np.uint64(0x100000001B3)
    slot = np.int64((code ^ (code >> np.uint64(29))) >> np.uint64(1)) & (len(slots) - 1)
    while slots[slot] != UNKNOWN:
        stored = offsets[slots[slot]]
        if offsets[slots[slot] + 1] - stored - 1 == stop - start:
            at = start
            while at < stop and data[at] == store[stored + at - start]:
                at += 1
            if at == stop:
                break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def _fill_slots(store: Bytes, offsets: Integers, words: int, slots: Ids) -> None:
    for word in range(words):
        slots[_find_slot(store, offsets[word], offsets[word + 1] - 1, slots, store, offsets)] = word


@kernel
def split_words(
    data: Bytes,
    table: Ids,
    slots: Ids,
    store: Bytes,
    offsets: Integers,
    next_id: int,
    symbols: int,
    keep_blank: bool,
    ids: Ids,
    line_ends: Integers,
) -> tuple[int, int, int]:
    """Write each word's id. Returns the ids written, the next free id, and the symbols dropped.

    `slots` is a hash table over the words in `store`. If `next_id` is not zero, new words are
    added; should the table fill up, the first result is -1.
    """
    at = start = size = lines = line_start = dropped = 0
    while at < len(data):
        stop = at
        point, at = _code_point(data, at)
        role = table[point]
        if role >= UNKNOWN:
            continue
        if stop > start:
            slot = _find_slot(data, start, stop, slots, store, offsets)
            if slots[slot] == UNKNOWN and next_id:
                if next_id + 1 == len(offsets):
                    return -1, next_id, dropped
                end = offsets[next_id] + stop - start
                for byte in range(stop - start):
                    store[offsets[next_id] + byte] = data[start + byte]
                store[end], offsets[next_id + 1], slots[slot] = 10, end + 1, next_id
                next_id += 1
            token = slots[slot]
            if symbols == _SYMBOLS_DROPPED and 0 <= token < FIRST_TOKEN:
                dropped += 1
            elif symbols == _SYMBOLS_BREAK and BEGIN <= token <= END:
                size = _close_sentence(ids, size, line_start, False)
            else:
                ids[size] = token
                size += 1
        start = at
        if role == _SENTENCE_BREAK:
            size = _close_sentence(ids, size, line_start, False)
        elif role == _LINE_BREAK:
            line_ends[lines] = line_start = size = _close_sentence(
                ids, size, line_start, keep_blank
            )
            lines += 1
    return size, next_id, dropped


@cache
def _roles(unit: str, clean: str) -> Ids:
    """Per code point: UNKNOWN if it belongs in a token, or else the break that it makes."""
    table = np.full(_CODE_POINTS, UNKNOWN, np.int32)
    if unit == "kenlm":
        table[[0, 9, 13, 32]] = _SPACE
    else:
        if unit == "char" and clean == "sogou":
            table[:] = _SPACE
            table[list(map(ord, SOGOU_PUNCTUATION))] = UNKNOWN
            for low, high in SOGOU_RANGES:
                table[low : high + 1] = UNKNOWN
        table[[point for point in range(0x3001) if chr(point).isspace()]] = _SPACE
        table[ord(BOM)], table[13] = _SPACE, _SENTENCE_BREAK
    table[10] = _LINE_BREAK
    return table


class WordTable:
    """A hash table of words, for `split_words`, with room to add more."""

    def __init__(self, vocabulary: Vocabulary, more_words: int = 0, more_bytes: int = 0) -> None:
        self.store = np.empty(len(vocabulary.data) + more_bytes, np.uint8)
        self.store[: len(vocabulary.data)] = as_bytes(vocabulary.data)
        self.offsets = np.empty(len(vocabulary) + 1 + more_words, np.int64)
        self.offsets[: len(vocabulary) + 1] = vocabulary.offsets
        self.slots = np.full(2 << len(self.offsets).bit_length(), UNKNOWN, np.int32)
        _fill_slots(self.store, self.offsets, len(vocabulary), self.slots)


def _buffers(chunk: bytes) -> tuple[Ids, Array]:
    """Room for the ids and the line ends. Pages that the kernel never touches cost nothing."""
    lines = chunk.count(b"\n") if len(chunk) < 4096 else count_lines(chunk)
    return np.empty(len(chunk), np.int32), np.empty(lines, np.int64)


def _without_marks(chunk: bytes, options: TextOptions) -> bytes:
    return chunk.replace(BOM.encode(), b"") if options.unit == "word" else chunk


def learn(chunk: bytes, options: TextOptions) -> tuple[Vocabulary, Encoded]:
    """Tokenise rewritten text with a vocabulary of its own, which has ids in order of arrival."""
    roles = _roles(options.unit, options.clean)
    chunk = _without_marks(chunk, options)
    data, (ids, line_ends) = as_bytes(chunk), _buffers(chunk)
    if options.unit == "char":
        table = roles.copy()
        size = split_characters(data, table, FIRST_TOKEN, False, ids, line_ends)
        points = np.flatnonzero(table >= FIRST_TOKEN)
        points = np.minimum(points[np.argsort(table[points])], 0x10FFFF)
        text = "".join(f"{point:c}\n" for point in points.tolist())
        vocabulary = Vocabulary(_SPECIALS.data + text.encode(errors="replace"))
        return vocabulary, Encoded(ids[:size], line_ends)
    like_kenlm = options.unit == "kenlm"
    symbols = _SYMBOLS_DROPPED if like_kenlm else _SYMBOLS_BREAK
    room, size = 1 << 13, -1
    while size < 0:
        room *= 8
        words = WordTable(_SPECIALS, room, len(chunk))
        arrays = (words.slots, words.store, words.offsets)
        size, known, dropped = split_words(
            data, roles, *arrays, FIRST_TOKEN, symbols, like_kenlm, ids, line_ends
        )
    vocabulary = Vocabulary(words.store[: words.offsets[known]].tobytes())
    return vocabulary, Encoded(ids[:size], line_ends, dropped)


class Encoder:
    """Tokenises raw text with a model's vocabulary and text options."""

    def __init__(self, vocabulary: Vocabulary, options: TextOptions) -> None:
        self.vocabulary, self.options = vocabulary, options

    @cached_property
    def table(self) -> Ids:
        table = _roles(self.options.unit, self.options.clean)
        if self.options.unit == "char":
            table = table.copy()
            for token, known in self.vocabulary.index.items():
                if len(token) == 1 and table[ord(token)] == UNKNOWN:
                    table[ord(token)] = known
        return table

    @cached_property
    def words(self) -> WordTable:
        return WordTable(self.vocabulary)

    def encode(self, chunk: bytes, keep_blank: bool = True) -> Encoded:
        """The ids of whole lines. With `keep_blank`, a blank line is a sentence of no tokens."""
        chunk = _without_marks(rewrite_chunk(chunk, self.options), self.options)
        data, (ids, line_ends) = as_bytes(chunk), _buffers(chunk)
        if self.options.unit == "char":
            size = split_characters(data, self.table, 0, keep_blank, ids, line_ends)
        else:
            arrays = (self.words.slots, self.words.store, self.words.offsets)
            size, _, _ = split_words(
                data, self.table, *arrays, 0, _SYMBOLS_BREAK, keep_blank, ids, line_ends
            )
        return Encoded(ids[:size], line_ends)


class WordFinder:
    """Looks up words that stand between the given ASCII characters. <s> and </s> are words too."""

    def __init__(self, vocabulary: Vocabulary, spaces: bytes) -> None:
        table = np.full(_CODE_POINTS, UNKNOWN, np.int32)
        words = WordTable(vocabulary)
        table[list(spaces)] = _SPACE
        self._arguments = (table, words.slots, words.store, words.offsets, 0, _SYMBOLS_KEPT, False)
        self._no_lines = np.empty(0, np.int64)

    def ids_of(self, text: bytes) -> Ids:
        """`text` must end with one of the spaces."""
        ids = np.empty(len(text) // 2 + 1, np.int32)
        return ids[: split_words(as_bytes(text), *self._arguments, ids, self._no_lines)[0]]
