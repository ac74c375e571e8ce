"""Markdown (CommonMark, with GitHub's tables): the prose, as a line for each block.

It is turned into HTML without its code blocks, images and addresses, and then read as a page. Code
within a sentence stays, since the words on either side of it were never neighbours.
"""

import re
from collections.abc import Iterator
from functools import cache
from html import escape
from typing import Any

from knflow.runtime.thresholds import threshold
from knflow.text.chinese import unwrapped
from knflow.text.decoding import MAX_LINE_BYTES, SKIPPED, too_long
from knflow.text.readers import html
from knflow.text.readers.file import CorpusFile

_PARSED_CHARACTERS = threshold(1 << 20, 4000)  # At once. A link's address may be defined later.
_FRONT_MATTER = re.compile(
    r"""(?s)\A\s*(---|\+\+\+)[ \t]*\n(?:(?=\s*(?:#|\[\w|["']?[\w .-]+["']?[ \t]*[:=])).*?\n)??"""
    r"(?:\1|\.\.\.)[ \t]*\n"
)
# What common extensions add at the start of a line: a footnote's label, a task's box, the kind of
# an alert, the edge of a container, and a formula.
_FOOTNOTE = re.compile(r"(?m)^\[\^[^\]\s]+\]:[ \t]*")
_BLOCK_EXTENSIONS = re.compile(
    r"(?m)(?<=[-*+] )\[[ xX]\] |(?<=> )\[![A-Za-z]+\]|^:::.*|^!!! \w+.*|"
    r"^\$\$(?:[^$\n]|\n(?!\n))+\$\$$"
)
# And within a line: an address, a footnote's mark, a heading's id, a template's tag, and the
# emphasis that CommonMark does not see beside Chinese punctuation.
_LEFT_OVER = re.compile(
    r"(?a)\(?\b(?:(?:https?|ftp)://|www\.)[!-~]*[\w/)]|\[\^[^\]\s]+\]|\{#[\w-]+\}|\{%[^{}]*%\}|"
    r"\{\{[<%][^{}]*\}\}|(?<=[^\0-\x7f])\*\*|\*\*(?=[^\0-\x7f])"
)
_KEPT_TAG = re.compile(r"(?i)</?(?:br|ruby|r[btp])\b")  # Any other might hide the rest of the file.


def detect(file: CorpusFile) -> bool:
    """Return whether the file is named as Markdown."""
    return file.suffix in ("md", "markdown", "mdown", "mkd")


@cache
def _parser() -> Any:
    from markdown_it import MarkdownIt

    return MarkdownIt("commonmark", {"maxNesting": 100}).enable(["table", "strikethrough"])


def _sentences(spans: list[Any]) -> str:
    """Return the prose among one block's inline tokens, as HTML."""
    pieces, is_address = [], False
    for span in spans:
        if span.type in ("link_open", "link_close"):
            is_address = span.type == "link_open" and span.markup == "autolink"
        elif span.type in ("text", "code_inline") and not is_address:
            pieces.append(escape(_LEFT_OVER.sub("", span.content), quote=False))
        elif span.type in ("softbreak", "hardbreak"):
            pieces.append("\n" if span.type == "softbreak" else "<br>")
        elif span.type == "html_inline" and _KEPT_TAG.match(span.content):
            pieces.append(span.content)
    return unwrapped("".join(pieces))


def _as_html(tokens: list[Any]) -> bytes:
    blocks = (
        f"<br>{_sentences(token.children)}<br>"
        if token.type == "inline"
        else re.sub(r"(?i)<pre\b", "<pre hidden", token.content)
        for token in tokens
        if token.type in ("inline", "html_block")
    )
    return "".join(blocks).encode()


def _pages(file: CorpusFile) -> Iterator[bytes]:
    """Yield the file as HTML. If it is long, each part's last block waits for the next part."""
    waiting, links, enough = "", {}, _PARSED_CHARACTERS  # type: ignore[var-annotated]
    for number, block in enumerate(file.blocks()):
        text = block.replace(SKIPPED, b"").decode()
        text = text if number else _FRONT_MATTER.sub("", text)
        waiting += _BLOCK_EXTENSIONS.sub("", _FOOTNOTE.sub("\n", text))
        if len(waiting) > MAX_LINE_BYTES:
            raise too_long(file.name)
        if len(waiting) >= enough and (tokens := _parser().parse(waiting, links)):
            last = max(at for at, token in enumerate(tokens) if token.map and not token.level)
            yield _as_html(tokens[:last])
            waiting = waiting.split("\n", tokens[last].map[0])[-1]
            enough = max(2 * len(waiting), _PARSED_CHARACTERS)
    yield _as_html(_parser().parse(waiting, links))


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield a line for each paragraph, heading, item and cell."""
    return html.text_of(file, _pages(file))
