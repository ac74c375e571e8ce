"""Cut an ARPA file into its sections, and their lines into numbers and words."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy import uint64

from knflow.formats.parsing import parse_number
from knflow.runtime.arrays import Bytes, Floats, Ids, Integers, Mask, as_bytes
from knflow.runtime.intrinsics import copy, lowest_bit, match_mask_8
from knflow.runtime.kernels import inlined, kernel
from knflow.text.byte_strings import word_at
from knflow.text.words import bytes_below

_HEADING = re.compile(rb"[ \t]*\\(data\\|end\\|\d{1,3}-grams:)[ \t\r]*\n", re.IGNORECASE)
_SEPARATORS = 1 << 9 | 1 << 10 | 1 << 13 | 1 << 32  # A bit for each byte that ends a field.


@inlined
def _starts_with_backslash(data: Bytes, at: int) -> bool:
    """Return whether the first byte from `at` that is no space or tab is a backslash."""
    while at < len(data) and (data[uint64(at)] == 32 or data[uint64(at)] == 9):
        at += 1
    return at < len(data) and data[uint64(at)] == 92


@kernel
def find_backslash(data: Bytes, at: int) -> tuple[int, int]:
    """Find the next line that starts with a backslash, and so may be a heading.

    `at` is the start of a line in `data`. Returns where the line that was found starts, or
    len(data) if there is none, and the number of lines that were passed over. It writes nothing.
    """
    lines = 0
    if _starts_with_backslash(data, at):
        return at, lines
    while at < len(data):
        is_whole = at + 64 <= len(data)
        feeds = match_mask_8(data.ctypes.data + at, 10) if is_whole else int(data[at] == 10)
        while feeds:
            start, lines, feeds = at + lowest_bit(feeds) + 1, lines + 1, feeds & feeds - 1
            if _starts_with_backslash(data, start):
                return start, lines
        at += 64 if is_whole else 1
    return len(data), lines


@inlined
def _field_end(data: Bytes, at: int) -> int:
    """Return where the next space, tab or line ending is from `at`. `data` must have one."""
    while True:
        low = bytes_below(word_at(data, at, len(data)), 0x21)
        at += lowest_bit(low) >> 3
        if low:
            if _SEPARATORS >> data[uint64(at)] & 1:
                return at
            at += 1


@kernel
def split_lines(
    data: Bytes, numbers: Floats, words: Bytes, is_new: Mask, lines: Ids, above: Integers
) -> tuple[int, int, int]:
    """Split lines of `log10 probability, n words, optional back-off`, passing over blank ones.

    `data` ends with a line feed. Each n-gram is a row, and the outputs have room for one row more
    than there are lines. `numbers` is (2, rows), and gets the probability and the weight, or 0 for
    none. `lines` is (rows,), and gets the index of the row's line.

    Most words repeat the one above them, and need not be looked up again. `is_new` is (rows, n),
    and marks the others. Only those go to `words`, with a line feed after each; it is 16 bytes
    longer than `data`. `above` is (n,), starts as zeros, and keeps a key for each word of the last
    row.

    Returns the number of rows, the bytes in `words`, and the first malformed line's index or -1.
    """
    at = rows = size = line = field = 0
    n = len(above)
    while at < len(data):
        start, at = at, _field_end(data, at)
        if at > start:
            if 0 < field <= n:
                if at - start <= 16 <= len(data) - start:
                    copy(words.ctypes.data + size, data.ctypes.data + start, 16)
                else:
                    copy(words.ctypes.data + size, data.ctypes.data + start, at - start)
                words[uint64(size + at - start)] = 10
                # A word of up to 7 bytes is told by those and its length. A longer one is new.
                key = word_at(data, start, at) << 8 | min(at - start, 8)
                differs = (key != above[uint64(field - 1)]) | (at - start > 7)
                above[uint64(field - 1)], is_new[uint64(rows), uint64(field - 1)] = key, differs
                size += (at - start + 1) * differs
            else:
                value = parse_number(data, start, at)
                if field > n + 1 or not value < np.inf:
                    return rows, size, line
                numbers[1, uint64(rows)] = 0
                numbers[uint64(field > 0), uint64(rows)] = value
            field += 1
        if data[uint64(at)] == 10:
            if 0 < field <= n:
                return rows, size, line
            lines[uint64(rows)] = line
            rows, line, field = rows + (field > 0), line + 1, 0
        at += 1
    return rows, size, -1


@kernel
def fill_in_repeats(new_ids: Ids, is_new: Mask, ngrams: Ids) -> None:
    """Write the id of each word of `split_lines` to `ngrams`, which like `is_new` is (rows, n).

    A new word takes the next of `new_ids`, and any other the id above it. The first row is all new.
    """
    taken = 0
    for row in range(len(ngrams)):
        for column in range(ngrams.shape[1]):
            new, old = (
                new_ids[uint64(min(taken, len(new_ids) - 1))],
                ngrams[max(row - 1, 0), column],
            )
            ngrams[row, column] = new if is_new[row, column] else old
            taken += is_new[row, column]


class SectionLines(NamedTuple):
    """These are some consecutive lines of one section. `first_line` counts from 1 in the file."""

    text: Bytes
    first_line: int
    lines: int


class Sections:
    """This goes through a file, given as chunks of whole lines, one section at a time."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._chunk, self._at = iter(chunks), b"", 0
        self.heading: bytes | None = None  # Of the next section, in lower case. None at the end.
        self.line = 0  # The number of the last line that was read.

    def body(self) -> Iterator[SectionLines]:
        """Yield the lines up to the next heading, and then set `heading` to it."""
        self.heading = None
        while self._at < len(self._chunk) or self._next_chunk():
            data, start = as_bytes(self._chunk), self._at
            if match := _HEADING.match(self._chunk, start):
                self.heading, self._at, self.line = match[1].lower(), match.end(), self.line + 1
                return
            self._at, lines = find_backslash(data, self._chunk.index(b"\n", start) + 1)
            self.line += lines + 1
            yield SectionLines(data[start : self._at], self.line - lines, lines + 1)

    def _next_chunk(self) -> bool:
        self._chunk, self._at = next(self._chunks, b""), 0
        return bool(self._chunk)
