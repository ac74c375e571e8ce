"""Excel's workbooks: the rows of each visible sheet that has the text's column."""

import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from knflow.errors import InputError, import_extra
from knflow.text.readers import packages, tables
from knflow.text.readers.file import CorpusFile, TextRecord

IS_BINARY = True
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")  # For what XML cannot hold (ECMA-376, ST_Xstring).


def detect(file: CorpusFile) -> bool:
    """Return whether the file is a zip package with an Excel workbook."""
    return packages.has_member(file, "xl/workbook.xml")


def _text_of(cell: Any) -> str:
    """Return what a cell says. One with an error, such as #N/A, is empty."""
    text = "" if cell.value is None or cell.data_type == "e" else str(cell.value)
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs write a wrong size.
    for row in sheet.iter_rows():
        yield list(map(_text_of, row))


def _workbook(file: CorpusFile, package: Any) -> Any:
    """Open a workbook with its strings as they are stored.

    openpyxl would undo one escape of its own accord, the underscore's, and so make others of text.
    """
    openpyxl = import_extra("openpyxl", "documents", f"Reading {file.name}")
    reader = openpyxl.reader.excel.ExcelReader(
        package.fp, read_only=True, data_only=True, keep_links=False
    )

    def read_strings() -> None:
        if part := reader.package.find(openpyxl.xml.constants.SHARED_STRINGS):
            with package.open(part.PartName[1:]) as member:
                etree, settings = packages.etree(file), packages.XML_SETTINGS
                for _, item in etree.iterparse(member, tag="{*}si", **settings):
                    runs = item.findall("{*}t") + item.findall("{*}r/{*}t")
                    reader.shared_strings.append("".join(run.text or "" for run in runs))
                    item.clear()

    reader.read_strings = read_strings
    with warnings.catch_warnings(action="ignore"):  # They are about styles and the like.
        reader.read()
    return reader.wb


def _sheet_records(file: CorpusFile, sheets: list[Any]) -> Iterator[TextRecord]:
    refusals, is_read = [], False
    for sheet in sheets:
        first = list(islice(rows := _rows(sheet), tables.FIRST_ROWS))
        width = max(map(len, first), default=0)
        first = [row + [""] * (width - len(row)) for row in first]
        try:
            shape = tables.header_in(first, file.options.text_field)
            shape = shape or tables.shape_without_header(file, first)
        except InputError as refusal:
            if any(map(any, first)):  # An empty sheet is skipped silently.
                refusals.append((sheet.title, refusal))
            continue
        # A row ends at its last filled cell, and a note beside the table is no fault.
        padded = ((row + [""] * width)[:width] for row in chain(first, rows))
        yield from tables.records_of(
            file, shape, islice(enumerate(padded, 1), shape.first_row, None)
        )
        is_read = True
    if refusals and not is_read:
        raise refusals[0][1]
    for title, _ in refusals:
        file.report.leave_out(f"{file.name}:{title}", "sheets without the column")


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield a record for each row of data in the visible sheets.

    A sheet without the text's column is left out, and noted in the report. If no sheet has that
    column, and they are not all empty, InputError is raised.
    """
    with packages.opened(file) as package:
        for name in filter(lambda each: each.endswith((".xml", ".rels")), package.namelist()):
            packages.check_xml(file, name, is_held_whole="worksheets/sheet" not in name)
        book = _workbook(file, package)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        yield from _sheet_records(file, visible)
