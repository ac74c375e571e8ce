"""CoNLL's columns, as named-entity corpora have them: a token a line, with its tags.

A blank line ends each sentence. Tokens are joined by spaces, unless they are Chinese characters.
"""

import re
from collections.abc import Iterator
from itertools import pairwise

from knflow.text.chinese import UNSPACED_SCRIPT
from knflow.text.decoding import SKIPPED
from knflow.text.readers.file import CorpusFile

ENTITY_TAG = r"(?:O|[BIESMLU](?:[-_][\w.:/-]+)?)"
_TAG = re.compile(rf"{ENTITY_TAG}|[A-Z][A-Z\d$|+-]{{0,7}}|[a-z]{{1,2}}")
# Documents' starts, comments, and tokens that are a space. A token may start with # too, but then
# tags follow it, and not a comment's words.
_NOT_TOKENS = re.compile(
    rf"(?m)^(?:-DOCSTART-|[^\S\n]+{ENTITY_TAG}$|"
    rf"#(?!\S*(?:[ \t]+(?:[#_]|{_TAG.pattern}))+[ \t]*$|\S+\t|\S*(?:[ \t]\S+)*\t{ENTITY_TAG}$)).*\n"
)
_MANY_COLUMNS = 8  # OntoNotes has a dozen, and one more for each predicate of a sentence.


def _token_lines(file: CorpusFile) -> str:
    return _NOT_TOKENS.sub("", "".join(f"{line}\n" for line in file.sample))


def _rows(file: CorpusFile) -> list[list[str]]:
    """Return the cells of the lines that have the sample's tokens."""
    gap = r"\t" if "\t" in (text := _token_lines(file)) else " +"
    return [re.split(gap, line.strip(" \t"))[:_MANY_COLUMNS] for line in text.split("\n")[:-1]]


def _columns(file: CorpusFile) -> list[tuple[str, ...]]:
    """Return the sample's columns, or none unless nearly all its lines have the same number."""
    rows = _rows(file)
    width = sorted(map(len, rows))[len(rows) // 2] if rows else 0
    regular = [row for row in rows if len(row) == width]
    return list(zip(*regular, strict=True)) if len(regular) >= 0.95 * len(rows) else []


def _are_entity_tags(column: tuple[str, ...]) -> bool:
    is_tag = re.compile(ENTITY_TAG).fullmatch
    return all(map(is_tag, column)) and any(each == "O" or len(each) > 2 for each in column)


def _token_column(columns: list[tuple[str, ...]]) -> int:
    """Return the place of the first column that is no number, tag or document's name."""
    for place, column in enumerate(columns):
        numbers = [int(each) for each in column if re.fullmatch(r"\d{1,9}", each)]
        counts_up = 2 * sum(b == a + 1 for a, b in pairwise(numbers)) > len(column)
        repeats = 2 * sum(a == b for a, b in pairwise(column)) > len(column)
        if not (counts_up or repeats or _are_entity_tags(column)):
            return place
    return 0


def has_tagged_sentences(file: CorpusFile) -> bool:
    """Return whether the file starts with runs of single tokens that have tags of any tag set."""
    breaks = len(re.findall(rb"\n[ \t]*\n\s*", file.head))
    if not 0 < 3 * breaks <= file.head.count(b"\n") or len(columns := _columns(file)) < 2:
        return False
    has_tabs = "\t" in _token_lines(file)
    if len(columns) > 4 and not (has_tabs or any(map(_are_entity_tags, columns))):
        return False  # Short sentences may happen to have the same number of words.
    tokens = columns.pop(_token_column(columns))
    has_tags = any(
        sum(map(bool, map(_TAG.fullmatch, column))) >= 0.7 * len(column) >= len(set(column))
        for column in columns
    )
    are_tokens = sum(" " not in each and len(each) < 20 for each in tokens) >= 0.9 * len(tokens)
    return has_tags and are_tokens and len(tokens) > 3


def detect(file: CorpusFile) -> bool:
    """Return whether the file has such sentences, and either entities' tags or a telling name."""
    if file.options.text_field:
        return False
    is_named_so = file.suffix in ("conll", "bio", "iob", "iob2", "bmes")
    if not (is_named_so or any(start in file.head for start in (b"B-", b"S-", b"B_", b"S_"))):
        return False
    return has_tagged_sentences(file) and (
        is_named_so or any(map(_are_entity_tags, _columns(file)))
    )


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield a line for each sentence."""
    columns = _columns(file)
    place = _token_column(columns)
    tokens = columns[place] if columns else [row[0] for row in _rows(file)]
    sample = "".join(f"{token}\n" for token in tokens)
    # WikiANN puts the language before each token, and the Weibo corpus a position after each.
    before = "(?:[a-z-]{2,12}:)?" if re.fullmatch(r"([a-z-]{2,12}:).+\n(?:\1.+\n)+", sample) else ""
    is_unspaced = bool(re.search(UNSPACED_SCRIPT, sample))
    is_numbered = is_unspaced and re.fullmatch(r"(?:.\d+\n)+", sample)
    gap, cell = (r"\t", r"[^\t\n]") if "\t" in _token_lines(file) else (" +", r"[^ \n]")
    line = re.compile(
        rf"(?m)^(?=.) *(?:{cell}+{gap}){{0,{place}}}"
        rf"{before}({cell}{'?' if is_numbered else '*'}).*\n"
    )
    words = re.findall(rf"(?m)^{before}{UNSPACED_SCRIPT}{{2}}", sample)
    joiner = "" if is_unspaced and not words else " "
    for block in file.blocks(spaces_are_blank=True):
        text = _NOT_TOKENS.sub("", block.replace(SKIPPED + b"\n", b"").decode())
        sentences = line.sub(rf"\1{joiner}", text).split("\n")
        yield "".join(f"{each.strip()}\n" for each in sentences if each.strip()).encode()
