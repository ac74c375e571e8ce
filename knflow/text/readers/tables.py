"""What CSV, TSV and spreadsheets share: find the header, if there is one, and the text's column."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from statistics import mode

from knflow.errors import InputError
from knflow.text.decoding import SKIPPED
from knflow.text.fields import column_number, find_name, likeliest_field, no_field
from knflow.text.readers.file import CorpusFile, TextRecord

FIRST_ROWS = 50  # The header is looked for among so many.
CellRows = list[list[str]]
_SENTENCE = re.compile(r"(?:\S+\s+){4}\S|.*\w\w[.!?。！？]\s*$|.*[^\0-\u2fff]{8}", re.DOTALL)
_NUMBER = re.compile(r"\s*-?[\d.]+\s*")
_TEXT_NAMES = re.compile(r"(?i)\s*(text|content|sentence|review|comment)\s*")


@dataclass(frozen=True)
class Shape:
    """A shape gives a table's column names, the text's column, and the first row of data.

    Without a header, the columns are named by their numbers from 1.
    """

    names: list[str]
    column: int  # That of the text.
    first_row: int


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_data(rows: CellRows, number: int, column: int) -> bool:
    """Return whether a row that has the text's name in this column is data, and not a header."""
    row = rows[number]
    below = [each for each in rows[number + 1 :] if len(each) == len(row) and each != row]
    values = [each[column] for each in below]
    has_text = any(map(_SENTENCE.match, values))
    if _NUMBER.fullmatch(row[column]) and all(map(_NUMBER.fullmatch, values)):
        return True
    if has_text or len(row) == 1:
        return False
    is_label = row[column] in values or (number > 0 and _filled(rows[number - 1]) >= _filled(row))
    return is_label or any(
        _SENTENCE.match(cell) and any(_SENTENCE.match(each[place]) for each in below)
        for place, cell in enumerate(row)
    )


def header_in(rows: CellRows, wanted: str | None) -> Shape | None:
    """Return the shape that a header among these rows gives, or None if none names `wanted`.

    The widest such row is taken, because a title above the header is narrower.
    """
    headers = [
        Shape(row, column, number + 1)
        for number, row in enumerate(rows)
        if (column := find_name(row, wanted)) is not None and not _is_data(rows, number, column)
    ]
    return max(headers, key=lambda header: len(header.names), default=None)


def usual_width(rows: CellRows) -> int:
    """Return the commonest number of cells among the rows that are not blank, or 0."""
    return mode([len(row) for row in rows if _filled(row)] or [0])


def _first_row_is_names(rows: CellRows) -> bool:
    """Return whether the first row has only names, over a column of numbers or of sentences."""
    first, *below = rows
    if any(_SENTENCE.match(cell) or _NUMBER.fullmatch(cell) for cell in first):
        return False
    if any(row[place] == cell != "" for row in below for place, cell in enumerate(first)):
        return False
    return not below or any(
        all(_NUMBER.fullmatch(cell) or _SENTENCE.match(cell) for cell in column)
        for column in zip(*below, strict=True)
    )


def shape_without_header(file: CorpusFile, rows: CellRows) -> Shape:
    """Return the shape of a table in which `header_in` found no header.

    `--text-field` must then be the number of a column. Otherwise this raises InputError, with
    advice on which column to take.
    """
    wanted, width = file.options.text_field, usual_width(rows)
    whole = [row for row in rows if len(row) == width and _filled(row)] or [[]]
    names, has_names = [str(place + 1) for place in range(width)], _first_row_is_names(whole)
    if (column := column_number(wanted)) is not None and column < width:
        if has_names and _TEXT_NAMES.fullmatch(whole[0][column]):
            return Shape(whole[0], column, rows.index(whole[0]) + 1)
        return Shape(names, column, 0)
    if has_names and column is None:
        named = [dict(zip(whole[0], row, strict=True)) for row in whole[1:] or whole]
        raise InputError(f"{file.name}: {no_field(named, wanted, 'column')}.")
    likeliest = likeliest_field([dict(zip(names, row, strict=True)) for row in whole])
    raise InputError(
        f"{file.name} has {width} column(s), and no header that names {wanted or 'text or content'}"
        f". Try --text-field {likeliest}, or --format text to read whole lines."
    )


def records_of(
    file: CorpusFile, shape: Shape, rows: Iterable[tuple[int, list[str]]]
) -> Iterator[TextRecord]:
    """Yield a record for each (line number, cells) pair in `rows`.

    A repeated header is skipped, and a row with the wrong number of cells is rejected.
    """
    width, skipped = len(shape.names), SKIPPED.decode()
    for line, row in rows:
        if len(row) == width or (len(row) > width and not _filled(row[width:])):
            if shape.first_row and row == shape.names and width > 1:  # Where files were joined.
                continue
            fields = dict(zip(shape.names, row, strict=False)) if file.keeps_fields else None
            yield fields, file.line_of(row[shape.column], line)
        elif row == [skipped] or not _filled(row):
            yield None, SKIPPED if row == [skipped] else b""
        else:
            yield None, file.reject(line, f"{len(row)} cells under {width} headings")
