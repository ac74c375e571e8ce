"""Kernels that read UTF-8 a character at a time."""

import numpy as np

from knflow.runtime.arrays import Bytes, Ids, Int, Integers
from knflow.runtime.kernels import inlined, kernel
from knflow.text.specials import END, UNKNOWN

# The role of a code point that is not (part of) a token. That of one which is, is UNKNOWN.
SPACE, SENTENCE_BREAK, LINE_BREAK = -2, -3, -4
# The code points for which str.isspace is true.
SPACES = [*range(9, 14), *range(28, 33), 0x85, 0xA0, 0x1680, *range(0x2000, 0x200B)]
SPACES += [0x2028, 0x2029, 0x202F, 0x205F, 0x3000]


@inlined
def code_point(data: Bytes, at: int) -> tuple[Int, int]:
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
def close_sentence(ids: Ids, size: int, line_start: int, keep_blank: bool) -> int:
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
        point, at = code_point(data, at)
        token = table[point]
        if token == UNKNOWN and next_id:
            table[point], next_id = next_id, next_id + 1
            token = table[point]
        if token >= UNKNOWN:
            ids[size] = token
            size += 1
        elif token == SENTENCE_BREAK:
            size = close_sentence(ids, size, line_start, False)
        elif token == LINE_BREAK:
            line_ends[lines] = line_start = size = close_sentence(ids, size, line_start, keep_blank)
            lines += 1
    return size
