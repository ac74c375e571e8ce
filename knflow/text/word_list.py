"""Read a file that lists a vocabulary."""

import csv
import json
import logging
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from knflow.errors import InputError
from knflow.options import ReadOptions, TextOptions
from knflow.runtime.arrays import Array, Mask
from knflow.text.cleaning import split_tokens
from knflow.text.reader import Reader
from knflow.text.sources import find_sources
from knflow.text.specials import FIRST_TOKEN, SPECIALS
from knflow.text.subword_splitters import spelled
from knflow.text.vocabulary import Vocabulary

_HEADINGS = ["token", "word", "term", "piece", "character", "char", "text", "vocab", "vocabulary"]
_HEADINGS += ["surface", *(f"{name}s" for name in _HEADINGS)]
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A count after the token, perhaps with a tag as in jieba's dictionary; or before, as from uniq -c.
_COUNTED_LINES = (r"(\S++)[ \t]++\d++(?:[ \t]++[a-z]{1,4})?", r"\d++[ \t]++(\S++)")
_REFUSED, _DOUBTED = 0.01, 0.5  # Shares of a corpus's tokens that a list covers.


def _listed(value: Any) -> list[str]:
    """Return the tokens in a JSON value: a list of them or of rows, or a map from or to them."""
    if isinstance(value, list):
        rows = (each if isinstance(each, list | dict) else [each] for each in value)
        return [token for row in rows for token in _in_row(row)]
    if not isinstance(value, dict):
        return []
    for name in ("model", "data", *_HEADINGS):  # As in a tokenizer.json, or a DataFrame's columns.
        if isinstance(value.get(name), list | dict):
            return _listed(value[name])
    is_by_id = all(isinstance(each, str) for each in value.values())
    are_rows = all(isinstance(each, dict) for each in value.values()) and "0" in value
    return _listed(list(value.values()) if is_by_id or are_rows else list(value))


def _in_row(row: list[Any] | dict[str, Any]) -> list[str]:
    cells = row if isinstance(row, list) else [*map(row.get, _HEADINGS), *row.values()]
    return [cell for cell in cells if isinstance(cell, str)][:1]


def _in_json(text: str) -> list[str]:
    """Return the tokens of JSON or JSON Lines, or [] if the text is neither."""
    text = text.removeprefix("\ufeff").strip()
    if text[:1] in '[{"':
        with suppress(ValueError, RecursionError):
            return _listed(json.loads(text))
        with suppress(ValueError, RecursionError):
            lines = list(filter(str.strip, text.split("\n")))
            rows = json.loads(f"[{','.join(lines)}]")
            return _listed(rows) if len(rows) == len(lines) else []
    return []


def _rows(text: str) -> list[list[str]]:
    """Return a table's rows that are not blank, from its heading on if it has a known one."""
    lines = text.removeprefix("\ufeff").split("\n")
    delimiter = max(",\t;", key=lambda each: sum(each in line for line in lines[:50]))
    quoting: Any = csv.QUOTE_NONE if delimiter == "\t" and '""' not in text else csv.QUOTE_MINIMAL
    try:
        every = csv.reader(lines, delimiter=delimiter, quoting=quoting)
        rows = [row for row in every if "".join(row).strip()]
    except csv.Error:
        return []
    for at, row in enumerate(rows[:10]):  # A title may stand above it.
        cells = [cell.strip().lower() for cell in row]
        if (
            len(cells) > 1
            and set(cells) & set(_HEADINGS)
            and all(map(str.isidentifier, filter(None, cells)))
        ):
            is_title = not any(_NUMBER.fullmatch(cell) for above in rows[:at] for cell in above)
            return rows[at:] if is_title and len(row) == len(rows[-1]) else rows
    return rows


def _in_table(text: str, is_named_so: bool) -> list[str]:
    """Return the column of tokens in CSV or TSV, or [] if the text is not such a table.

    Unless its name says so, it is one only if it has a column of numbers, or is one long row.
    """
    rows = _rows(text)
    if len(rows) == 1 and len(rows[0]) > 2 and not any(" " in c.strip() for c in rows[0]):
        return rows[0]
    if len(rows) < 2 or (len(set(map(len, rows))) > 1 and not is_named_so):
        return []
    columns, heading = list(zip(*rows, strict=False)), [cell.strip().lower() for cell in rows[0]]
    numeric = [all(map(_NUMBER.fullmatch, map(str.strip, column[1:]))) for column in columns]
    if not (is_named_so or (any(numeric) and not all(numeric))):
        return []
    named = [heading.index(name) for name in _HEADINGS if name in heading[: len(columns)]]
    chosen = next(iter([*named, *(k for k, each in enumerate(numeric) if not each)]), 0)
    numbers = [cell for cell, each in zip(heading, numeric, strict=False) if each]
    is_counted = bool(numbers) and all(map(_NUMBER.fullmatch, numbers))  # So it is no heading.
    is_series = heading == ["0"] and not _NUMBER.fullmatch(rows[1][0])  # As pandas heads one.
    return list(columns[chosen][is_series or (not is_counted and bool(named or numbers)) :])


def _without_counts(text: str) -> str:
    """Return a plain list without the counts that stand beside all its tokens, if there are any."""
    for line in _COUNTED_LINES:
        if re.fullmatch(rf"(?:\s*+{line}[ \t]*+\n)++\s*+", text):
            return re.sub(rf"(?m)^[ \t]*{line}[ \t]*$", r"\1", text)
    return text


def check_coverage(path: object, weights: Array, is_listed: Mask, warns: bool = False) -> None:
    """Raise InputError if a list covers almost none of a corpus. It `warns` below a half.

    Both arrays have an entry for each id of a vocabulary. `weights` are counts or probabilities.
    """
    weights, is_listed = weights[FIRST_TOKEN:], is_listed[FIRST_TOKEN:]
    share = weights[is_listed].sum() / weights.sum() if weights.any() else 1
    problem = f"the list {path} covers only {share:.1%} of the corpus's tokens"
    if share < _REFUSED:
        raise InputError(
            f"{problem}. Put one token on each line, or save it as CSV or JSON, and check that "
            "--unit and the other text options suit it."
        )
    if warns and share < _DOUBTED:
        logging.getLogger("knflow").warning("%s. Check that it suits --unit", problem)


def read_word_list(path: str, options: TextOptions) -> Vocabulary:
    """Return a vocabulary of the tokens in a file, after the text options.

    It is plain text, JSON, JSON Lines, CSV or TSV. Counts and ids beside the tokens are ignored,
    except in plain text with `--unit kenlm`. Raises InputError if the file cannot be read or lists
    no tokens.
    """
    reading = ReadOptions(format="raw" if options.unit == "kenlm" else "text")
    text = b"".join(Reader(find_sources([path]), reading).chunks()).decode(errors="surrogateescape")
    is_table = bool(re.search(r"(?i)\.[ct]sv(\.\w+)?$", path))
    cells = [] if is_table else _in_json(text)
    if (
        not cells
        and re.search(r"(?i)\.jsonl?(\.\w+)?$", path)
        and re.search(r'[\[{]\s*["{\[]', text)
    ):
        raise InputError(f"{path} is not valid JSON, or has no tokens. Put one token on each line.")
    if cells := cells or _in_table(text, is_table):
        cells = list(map(spelled, cells)) if options.unit == "tokenizer" else cells
        text = "".join(f"{cell}\n" for cell in cells)
    elif options.unit != "kenlm":
        text = _without_counts(text)
    if options.unit == "char":
        text = re.sub("|".join(SPECIALS), " ", text)
    if options.unit == "jieba":  # The list's words are whole already.
        options = replace(options, unit="word", split_sentences=False)
    if options.tokenizer:  # So are its pieces, which are as the tokenizer left them.
        text, options = re.sub(r"(?m)\t[-+.e\d]+$", "", text), TextOptions("kenlm")
    tokens = split_tokens(text, options)
    if not tokens:
        raise InputError(f"{path} lists no tokens. Put one token on each line.")
    return Vocabulary.of(token.encode(errors="surrogateescape") for token in tokens)
