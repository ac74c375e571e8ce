"""--unit prose: split punctuation off words, and join such tokens again as people write them.

A word is a run of letters and digits. An apostrophe, a hyphen, an ampersand or a full stop between
two of those is part of it, and so is a comma or a colon between two digits. Any other mark is a
token by itself, but for a row of full stops or of hyphens, which is one.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache

import numpy as np

from knflow.runtime.arrays import Bytes, as_bytes
from knflow.runtime.kernels import inlined, kernel
from knflow.text.characters import SPACES, code_point

# The classes of code points. One that is ATTACHED, such as an accent, goes with the one before.
LETTER, DIGIT, SPACE, ATTACHED, MARK, IN_WORDS, IN_NUMBERS = range(7)
_LISTED = 0x20000  # All later code points are letters.
_OPENERS = frozenset("([{“‘«¿¡$£€¥#@\\/`<—")
_CLOSERS = re.compile(r"[)\]}”’»,;:!?%‰°/@>…—]|\.+")
_UNFINISHED = re.compile(
    r"(?:[^\W]|[\u0300-\u036f]|(?<=\w)[-'’&]|(?<=\w)\.(?=\w)|(?<=\d)[,:](?=\d))*\Z"
)


@cache
def _classes() -> Bytes:
    characters = np.arange(_LISTED, dtype=np.uint32).view("<U1")
    classes = np.where(np.strings.isalnum(characters), LETTER, MARK).astype(np.uint8)
    classes[np.strings.isdecimal(characters)] = DIGIT
    others = np.flatnonzero(classes == MARK)
    categories = np.array(list(map(unicodedata.category, map(chr, others.tolist()))))
    classes[others[np.isin(categories, ["Mn", "Mc", "Me", "Cf"])]] = ATTACHED
    classes[0x1F3FB:0x1F400] = ATTACHED  # The skin tones of emoji.
    for kind, members in ((LETTER, "_"), (IN_WORDS, "'’-‐&."), (IN_NUMBERS, ",:")):
        classes[list(map(ord, members))] = kind
    classes[SPACES] = SPACE
    return classes


@inlined
def _class_at(data: Bytes, at: int, classes: Bytes) -> int:
    """Return the class of the code point at data[at]. The end of the data counts as SPACE."""
    if at >= len(data):
        return SPACE
    point = code_point(data, at)[0]
    return int(np.int64(classes[point])) if point < len(classes) else LETTER


@inlined
def _symbol_end(data: Bytes, at: int, classes: Bytes) -> int:
    """Return where <s>, </s> or <unk> ends, if one stands at `at` before a space; or else `at`."""
    spelled = 0
    for end in range(at, min(at + 5, len(data))):
        spelled = spelled << 8 | data[end]
        is_symbol = spelled == 0x3C733E or spelled == 0x3C2F733E or spelled == 0x3C756E6B3E
        if is_symbol and _class_at(data, end + 1, classes) == SPACE:
            return end + 1
    return at


@kernel
def space_marks(data: Bytes, classes: Bytes, spaced: Bytes) -> int:
    """Copy UTF-8 text into `spaced`, with a space between any two tokens that touch.

    `classes` has the class of each code point below _LISTED. `spaced` has room for twice the bytes
    of `data`. Returns how many bytes were written.
    """
    at = size = 0
    before, last_point = SPACE, 0  # `before` is LETTER, DIGIT, SPACE or MARK.
    while at < len(data):
        point, end = code_point(data, at)
        kind = int(np.int64(classes[point])) if point < len(classes) else LETTER
        if kind > MARK:
            after = _class_at(data, end, classes)
            is_inside = (
                max(before, after) <= DIGIT if kind == IN_WORDS else before == after == DIGIT
            )
            kind = LETTER if is_inside else MARK
        elif kind == ATTACHED:
            kind = LETTER if before == SPACE else before
            before = SPACE  # So that no space comes first.
        elif point == ord("<") and before == SPACE:
            end = max(end, _symbol_end(data, at, classes))
        if (kind == MARK or before == MARK) and kind != SPACE and before != SPACE:
            is_row = point == last_point and ord("-") <= point <= ord(".")
            if not is_row:
                spaced[size], size = ord(" "), size + 1
        while at < end:
            spaced[size], size, at = data[at], size + 1, at + 1
        before, last_point = kind, point
    return size


def with_spaced_marks(text: bytes) -> bytes:
    """Return UTF-8 text with spaces between its tokens."""
    spaced = np.empty(2 * len(text), np.uint8)
    return spaced[: space_marks(as_bytes(text), _classes(), spaced)].tobytes()


def _is_open(quote: str, text: str) -> bool:
    """Return whether a text has opened a straight quotation mark and has not closed it."""
    marks = re.findall(rf"(?:^|(?<=[\s(\[\"]))({quote})|{quote}(?!\w)", text.rpartition("\n")[2])
    return bool(marks and marks[-1]) if quote == "'" else text.count(quote) % 2 == 1


def wants_space_after(text: str) -> bool:
    """Return whether a word that follows this text would have a space before it."""
    last = text[-1:]
    if last in ("'", '"'):
        return not _is_open(last, text)
    return bool(last.strip()) and last not in _OPENERS


def joined(text: str, tokens: Iterable[str]) -> str:
    """Return a text with these tokens after it, and spaces where English would have them."""
    for token in tokens:
        is_closing = bool(_CLOSERS.fullmatch(token))
        if token in ("'", '"'):
            is_closing = _is_open(token, text) or (token == "'" and text.rstrip().endswith("s"))
        elif token == "@":  # It is within an address, or else it starts a name.
            is_closing = text.rstrip(" ")[-1:].isalnum()
        if is_closing:
            text = text.rstrip(" ") + token
        else:
            text += f" {token}" if wants_space_after(text) else token
    return text


def unfinished_word(text: str) -> str:
    """Return the word at the very end of a text, even if it stops at an apostrophe or a hyphen."""
    found = _UNFINISHED.search(text[-200:])
    return found[0] if found else ""
