"""Take <s> and </s> off a file that has them around nearly every line, as toolkits' corpora do."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeVar

from knflow.text.archives import HEAD_BYTES
from knflow.text.decoding import SKIPPED

Item = TypeVar("Item")
_SAMPLE_LINES, _NEARLY_ALL = 200, 0.8
_ID = rb"(?:[ \t]*\([^()\s]+\))?"  # CMU Sphinx's transcripts end with the utterance's id.
_MARKED = re.compile(rb"\s*<s>.*</s>%s\s*" % _ID)
_OUTER = re.compile(rb"(?m)^[ \t]*<s>[ \t]*|</s>%s[ \t]*$" % _ID)
_INNER = re.compile(rb"(?:</?s>[ \t]*)+")
_SPACE_BEFORE_END = re.compile(rb"(?<![ \t])[ \t]++(?=</?s>)")


def are_marked(
    items: Iterable[Item], text_of: Callable[[Item], bytes]
) -> tuple[bool, Iterator[Item]]:
    """Return whether nearly all the first lines of a file have the marks, and all its items again.

    The items are chunks or records, and `text_of` gives the lines of one.
    """
    rest, start, size = iter(items), [], 0
    for item in rest:
        start.append(item)
        if (size := size + len(text_of(item))) >= HEAD_BYTES or len(start) == _SAMPLE_LINES:
            break
    lines: list[bytes] = []
    if any(text_of(item).find(b"<s>", 0, HEAD_BYTES) >= 0 for item in start):
        lines = b"\n".join(map(text_of, start)).split(b"\n", 2 * _SAMPLE_LINES)[: 2 * _SAMPLE_LINES]
        lines = [line for line in lines if line.strip() and line != SKIPPED][:_SAMPLE_LINES]
    marked = sum(map(bool, map(_MARKED.fullmatch, lines)))
    return marked >= _NEARLY_ALL * len(lines) > 0, chain(iter(start), rest)


def without_marks(lines: bytes) -> bytes:
    """Return lines without the marks around them. A mark inside a line becomes a sentence break."""
    return _INNER.sub(b"\r", _OUTER.sub(b"", _SPACE_BEFORE_END.sub(b"", lines)))
