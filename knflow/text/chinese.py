"""Facts about Chinese that several applications need: its script, pinyin, and common words."""

import math
import re
import unicodedata
from functools import cache

from knflow.errors import import_extra

# A character of Chinese or Japanese, which have no spaces between their words.
UNSPACED_SCRIPT = "[\u2e80-\u30ff\u3400-\u9fff\uf900-\ufaff\uff00-\uffef\U00020000-\U0003ffff]"
_SHARED_MARK = "[“”‘’…—·]"
_UNSPACED_BREAK = (  # It is compiled only when it is used, since that takes 10 ms.
    f"\n(?:(?<={UNSPACED_SCRIPT}\n)(?={UNSPACED_SCRIPT}|{_SHARED_MARK})|"
    f"(?<={_SHARED_MARK}\n)(?={_SHARED_MARK}*{UNSPACED_SCRIPT}))"
)


def unwrapped(paragraph: str) -> str:
    """Return a paragraph's lines as one, joined by spaces except within Chinese text."""
    lines = "\n".join(map(str.strip, paragraph.strip().split("\n")))
    return re.sub(_UNSPACED_BREAK, "", lines).replace("\n", " ")


@cache
def word_log10s() -> dict[str, float]:
    """Return the log10 relative frequency of each word in jieba's dictionary.

    Raises KnflowError if jieba is not installed.
    """
    with import_extra("jieba", "chinese", "This").get_dict_file() as file:
        fields = file.read().decode().split()
    counts = list(map(int, fields[1::3]))
    total = math.log10(sum(counts))
    return {
        word: math.log10(count) - total
        for word, count in zip(fields[::3], counts, strict=True)
        if count
    }


@cache
def toneless(syllable: str) -> str:
    """Return a pinyin syllable in lower case, without its tone mark.

    The letter ü becomes v in lü and nü, and u elsewhere, as in lue and ju.
    """
    letters = (
        unicodedata.normalize("NFD", syllable.lower()).replace("u\u0308", "v").replace("u:", "v")
    )
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return plain.replace("ve", "ue") if plain[:1] in "ln" else plain.replace("v", "u")
