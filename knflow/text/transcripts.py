"""--clean letters: text as a recogniser spells it, in letters and the apostrophes inside words."""

import unicodedata
from functools import cache

import numpy as np

from knflow.runtime.arrays import Bytes

_OTHER, _LETTER, _ACCENT, _APOSTROPHE, _BREAK = range(5)
_LISTED = 0x20000  # Of the later code points, those of the next two planes are Chinese characters.


@cache
def _classes() -> Bytes:
    categories = np.array(list(map(unicodedata.category, map(chr, range(_LISTED)))), "<U1")
    classes = np.full(0x110000, _OTHER, np.uint8)
    classes[:_LISTED] = np.select([categories == "L", categories == "M"], [_LETTER, _ACCENT])
    classes[_LISTED:0x40000] = _LETTER
    classes[[0x200C, 0x200D]] = _ACCENT  # The joiners of Persian and of Indian scripts.
    classes[list(map(ord, "'’ʼ"))], classes[list(b"\r\n")] = _APOSTROPHE, _BREAK
    return classes


def only_letters(text: str) -> str:
    """Return a text's words with single spaces between them, and its line breaks.

    A word is a run of letters with their accents. An apostrophe between two letters is part of it,
    and is written as '.
    """
    text = text.replace("\xad", "")  # A soft hyphen only marks where a word may be broken.
    points = np.frombuffer(f"\n{text}\n".encode("utf-32-le", "surrogatepass"), "<u4").copy()
    classes = _classes()[points]
    if (is_accent := classes == _ACCENT).any():  # It counts as the letter that it is on, if any.
        bases = np.maximum.accumulate(np.where(is_accent, 0, np.arange(len(points))))
        classes[is_accent] = np.where(classes[bases[is_accent]] == _LETTER, _LETTER, _OTHER)
    in_word = classes == _LETTER
    is_inside = (classes == _APOSTROPHE) & np.roll(in_word, 1) & np.roll(in_word, -1)
    in_word |= is_inside
    is_gap = ~in_word & (classes != _BREAK)
    points[is_inside], points[is_gap] = ord("'"), ord(" ")
    points = points[~is_gap | np.roll(in_word, 1)]
    points = points[(points != ord(" ")) | (np.roll(points, -1) > ord(" "))]
    return points[1:-1].tobytes().decode("utf-32-le")
