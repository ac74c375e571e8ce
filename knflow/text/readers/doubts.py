"""Notice that a file which is about to be read as plain text seems to be something else."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from knflow.text.readers import conll, html, paragraphs, tables
from knflow.text.readers.file import CorpusFile
from knflow.text.readers.tagged import tagged_share
from knflow.text.refusal import Way

_MOST = 0.7  # Of the lines.
_FEWEST_LINES = 3
_TAG = (
    r"<(?!/?(?:s|unk)>)(?:/[a-zA-Z][\w:-]*|[a-zA-Z][\w:-]*(?:\s+[\w:-]+=[^<>]*|\s*/)|br|p|\?xml.*)>"
)
_MARKUP = re.compile(rf"\s*{_TAG}|.*(?:{_TAG}\s*$|<br ?/?>\S|<\w+ \w+=\")")
_LEADING_ID = r"(?a)\s*(?=\S*\d\d|[A-Za-z]{2,}\d)(?![\d.,]+\s|\d+[a-z]+\s)[!-~]{4,}\s"
_LABEL = r"(-?\d+(?:\.\d+)?|[A-Za-z][\w.-]{0,40})"
_ROOT = rb"\s*(?:<[?!][^<>]*>\s*)*<%s(?:\s+[\w:]+=[^<>]*)?>\s*<"
_NO_READER = {  # What a file is, and how it starts.
    "a translation memory (TMX), with several languages": _ROOT % b"tmx",
    "a file of translations (XLIFF), with several languages": _ROOT % b"xliff",
    "a MediaWiki dump, which WikiExtractor turns into text": _ROOT % b"mediawiki",
    "a gettext catalogue, with several languages": rb'(?:#.*\n|\n)*msg(?:id|ctxt) ".*"\n',
    "a LaTeX document": rb"(?:%.*\n|\s)*\\documentclass\b[\[{]",
    "an RTF document": rb"\{\\rtf\d",
    "a Praat TextGrid": rb'File type = "ooTextFile',
    "a mailbox": rb"From \S+ .*\d\d:\d\d.*\n[\w-]+: ",
    "a dump of SQL": rb"(?:(?:--.*|/\*.*)?\n)*(?:PRAGMA|SET|(?:CREATE|DROP) TABLE) .*[;(]\n",
}
_YAML_LINE = r"\s*(?:- |-$|#|---|[\w-]+:(?: |$))|  +\S"
_YAML_BLOCK = re.compile(rb"(?m)^[a-z_][\w-]*:[ ]*\n *(?:- |[ ][\w-]+:)|^- [a-z_]+: .*\n  [a-z_]+:")


class Doubt(NamedTuple):
    """What a file seems to be, in words that follow "but", and ways that might read it."""

    finding: str
    ways: tuple[Way, ...] = ()


def _kind_without_reader(file: CorpusFile) -> str | None:
    """Return what a file seems to be, if that is a format which knflow does not read."""
    start = file.head[:4000]
    if file.suffix in ("yaml", "yml") or (
        _YAML_BLOCK.search(start) and file.share_of(_YAML_LINE) >= 0.95
    ):
        return "YAML, with keys and dashes around its text"
    if file.suffix == "tex":
        return "a LaTeX document"
    return next((kind for kind, sign in _NO_READER.items() if re.match(sign, start)), None)


def _markup(file: CorpusFile) -> Iterator[Doubt]:
    if b"<" not in file.head[:4000]:
        return
    lines = [line if len(line) < 600 else f"{line[:300]} {line[-300:]}" for line in file.sample]
    is_enough = len(lines) >= _FEWEST_LINES or file.head[:4000].count(b"</") >= _FEWEST_LINES
    if not is_enough or 2 * sum(map(bool, map(_MARKUP.match, lines))) <= len(lines):
        return
    if len(set(re.findall(rb"""[\s:]lang=["']([a-z]+)""", file.head))) > 1:
        yield Doubt("most lines have markup, which holds several languages")
    elif other := html.foreign_element(file.head):
        yield Doubt(f"most lines have markup: it seems to be XML, with elements such as <{other}>")
    else:
        yield Doubt("most lines have markup", ({"format": "html"},))


def _is_column(values: list[str], lines: int) -> bool:
    """Return whether most lines have such a cell, and the cells are numbers, ids or labels."""
    has_digits = all(re.search(r"\d", value) for value in values)
    return len(values) >= _MOST * lines and (has_digits or len(set(values)) <= len(values) / 3)


def _columns(file: CorpusFile) -> Iterator[Doubt]:
    lines = [line.strip() for line in file.sample]
    if sum(" ||| " in line for line in lines) >= _MOST * len(lines):
        yield Doubt("most lines have ||| in them, as between a text and its translation")
    for delimiter, format in (("\t", "tsv"), ("|", "csv"), (",", "csv"), (";", "csv")):
        rows = [line.split(delimiter) for line in lines if delimiter in line]
        if len(rows) < _MOST * len(lines):
            continue
        # In prose, a space follows a comma, or it stands between the digits of a number.
        firsts = [
            r[0] for r in rows if re.fullmatch(_LABEL, r[0]) and not re.match(r" |\d{3}\b", r[1])
        ]
        lasts = [row[-1] for row in rows if re.fullmatch(_LABEL, row[-1])]
        if delimiter == "\t" or _is_column(firsts, len(lines)) or _is_column(lasts, len(lines)):
            ways = ({"format": format, **way} for way in tables.ways_to_the_text(rows))
            yield Doubt("most lines have columns", tuple(ways))


def _leading_ids(file: CorpusFile) -> Iterator[Doubt]:
    firsts = [
        int(found[1]) for line in file.sample if (found := re.match(r"\s*(\d{1,18})\W?\s", line))
    ]
    counts_up = sum(b == a + 1 for a, b in pairwise(firsts)) + 1 >= _MOST * len(file.sample)
    are_labels = len(firsts) == len(file.sample) and len(set(firsts)) <= len(firsts) / 4
    is_padded = file.share_of(r"\s*(?:0\d{2,}|\d{6,})\s") >= _MOST
    # To drop the first word would leave part of a time, or take a word that is glued to its id.
    if file.share_of(r"\s*\[?\d\d?:\d\d:\d\d|\s*\[[\d:.]{5,}\]|[^\s_]+_!_|\{\d+\}\{\d*\}") >= _MOST:
        yield Doubt("most lines start with a time or an id")
    elif counts_up or are_labels or is_padded or file.share_of(_LEADING_ID) >= _MOST:
        is_glued = file.share_of(r"[\W\d]*\d[^\w\s][^\W\d]{2,}\W?\s") > 0.3
        ways = () if is_glued else ({"format": "kaldi"},)
        yield Doubt("most lines start with an id or a label", ways)
    elif file.share_of(r"[\d:.,]{7,} ?(?:,|-+>) ?[\d:.,]{7,}\s*$") >= 0.25:
        yield Doubt("many lines are times: it seems to be subtitles of a kind that is not read")


def _tags(file: CorpusFile) -> Iterator[Doubt]:
    if max(tagged_share(file, "/"), tagged_share(file, "_")) > 0.5:
        yield Doubt("most lines have tags after their words", ({"format": "tagged"},))
    elif conll.has_tagged_sentences(file):
        yield Doubt("most lines are a token with its tags", ({"format": "conll"},))
    elif file.share_of(rf"\S++(?:\s\S++){{0,3}}\s{conll.ENTITY_TAG}$") >= _MOST:
        yield Doubt("most lines are a token with its tags, and no blank line ends a sentence")


def _wrapping(file: CorpusFile) -> Iterator[Doubt]:
    if paragraphs.is_hard_wrapped(file.head):
        has_paragraphs = len(file.sample) < 40 or re.search(rb"\n[ \t]*\n", file.head)
        ways = ({"format": "paragraphs"},) if has_paragraphs else ()
        yield Doubt("its lines seem to be wrapped in mid-sentence", ways)


def doubts_about(file: CorpusFile) -> Iterator[Doubt]:
    """Yield what is not running text in a file's first lines, the most telling finding first."""
    if kind := _kind_without_reader(file):
        yield Doubt(f"it seems to be {kind}. Save its text by itself first")
        return
    yield from _markup(file)
    if len(file.sample) >= _FEWEST_LINES:
        for check in (_tags, _columns, _leading_ids, _wrapping):
            yield from check(file)
