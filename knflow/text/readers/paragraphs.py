"""Hard-wrapped prose, as from Project Gutenberg: the lines up to a blank one are one paragraph."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise

from knflow.text.chinese import UNSPACED_SCRIPT, unwrapped
from knflow.text.decoding import SKIPPED
from knflow.text.readers.file import CorpusFile

_SAMPLE_BYTES, _FEWEST_BREAKS = 1 << 14, 3
_PAUSE = re.compile(r"""[.!?,;:。！？，；：、…>][”’"')）」』]*$""")
_SENTENCE_INSIDE = re.compile(r"""[.!?][”’"']? +["“‘']?[^\W\d]|[。！？].""")


def detect(file: CorpusFile) -> bool:
    """Return False, since verse and lists look much the same. `is_hard_wrapped` only warns."""
    return False


def _width(line: str) -> int:
    """Return how many columns a line takes, of which a Chinese character has two."""
    if line.isascii():
        return len(line)
    return len(line) + sum(unicodedata.east_asian_width(each) in "WF" for each in line)


def is_hard_wrapped(head: bytes) -> bool:
    """Return whether lines end where the next word would not fit, and not where sentences do."""
    lines = list(map(str.rstrip, head[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")))
    breaks = [(line, after.lstrip()) for line, after in pairwise(lines) if line and after]
    enough = max(_FEWEST_BREAKS, 0.35 * len(breaks))
    is_short = sum(len(line) > 130 for line in lines) <= len(breaks) / 20
    if not is_short or sum(not _PAUSE.search(line[-4:]) for line, _ in breaks) < enough:
        return False
    widths = [_width(line) for line, _ in breaks]
    margin = sorted(widths)[len(widths) * 9 // 10]
    inside = [
        line
        for (line, after), width in zip(breaks, widths, strict=True)
        if width + min(len(after.split()[0]), 12) >= 0.9 * margin
        and not _PAUSE.search(line)
        and (not after[0].isupper() or re.match(UNSPACED_SCRIPT, line[-1]))
    ]
    has_sentences = sum(map(bool, map(_SENTENCE_INSIDE.search, inside))) >= len(inside) / 8
    return margin >= 36 and len(inside) >= enough and has_sentences


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield a line for each paragraph. A line that was skipped ends one."""
    for block in file.blocks(spaces_are_blank=True):
        found = re.split("\n{2,}", block.replace(SKIPPED, b"").decode())
        yield "".join(f"{unwrapped(each)}\n" for each in found if each.strip()).encode()
