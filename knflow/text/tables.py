"""CSV, TSV and Parquet: the text of one column."""

import importlib.util
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from statistics import mode
from typing import Any

from knflow.errors import InputError, import_extra
from knflow.text.archives import Stream
from knflow.text.decoding import MAX_LINE_BYTES, SKIPPED
from knflow.text.records import Records, split_lines

HEADER_SEARCH_ROWS = 50
_DELIMITERS = ",;\t|"


def _own_csv_parser() -> Any:
    """Load a second instance of Python's CSV parser, whose limit on a cell's size is ours alone."""
    spec: Any = importlib.util.find_spec("_csv")
    parser = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    parser.field_size_limit(MAX_LINE_BYTES)
    return parser


csv = _own_csv_parser()


@dataclass(frozen=True)
class _Header:
    delimiter: str
    row: int
    width: int
    column: int


def _first_rows(head: bytes, delimiter: str) -> list[list[str]]:
    text = io.StringIO(head[: 1 << 16].decode(errors="ignore"), newline="\n")
    return list(islice(csv.reader(text, delimiter=delimiter), HEADER_SEARCH_ROWS))


def _find_header(head: bytes, records: Records, delimiters: str) -> _Header | None:
    """The widest of the first rows that names the text column. A title above it is narrower."""
    headers = [
        _Header(delimiter, number, len(row), column)
        for delimiter in delimiters
        for number, row in enumerate(_first_rows(head, delimiter))
        if (column := records.find_field(row)) is not None
    ]
    return max(headers, key=lambda header: header.width, default=None)


def looks_like_table(head: bytes, records: Records) -> bool:
    """Whether text with no telling suffix has a header, and rows of the same width below it."""
    header = _find_header(head, records, _DELIMITERS)
    if header is None or header.width == 1:
        return False
    below = _first_rows(head, header.delimiter)[header.row + 1 :]
    widths = [len(row) for row in below if row]
    return bool(widths) and widths.count(header.width) >= 0.8 * len(widths)


def _no_header(head: bytes, records: Records, delimiters: str) -> InputError:
    tables = [[row for row in _first_rows(head, each) if any(row)] or [[]] for each in delimiters]
    rows = max(tables, key=lambda rows: mode(map(len, rows)))
    width = mode(map(len, rows))
    names = next(row for row in rows if len(row) == width)
    return InputError(f"{records.name}: {records.no_field(names)}.")


def read_table(chunks: Iterable[bytes], records: Records, tabs: bool) -> Iterator[bytes]:
    """One line of text per row below the header."""
    chunks = iter(chunks)
    head = next(chunks, b"")
    if not head.strip():
        return
    delimiters = "\t" + _DELIMITERS if tabs else _DELIMITERS
    header = _find_header(head, records, delimiters)
    if header is None:
        raise _no_header(head, records, delimiters)
    lines = (line.decode() + "\n" for line in split_lines(chain([head], chunks)))
    rows = csv.reader(lines, delimiter=header.delimiter, strict=True)
    try:
        for row in islice(rows, header.row + 1, None):
            if header.width == 1:
                row = [header.delimiter.join(row)]
            if any(cell.strip() for cell in row[header.width :]):
                records.reject(rows.line_num, f"{len(row)} cells under {header.width} headings")
                yield SKIPPED + b"\n"
            else:
                cell = row[header.column] if header.column < len(row) else ""
                yield (records.line_of(cell, rows.line_num) or b"") + b"\n"
    except csv.Error as error:
        raise InputError(
            f"{records.name}, line {rows.line_num}: a quotation mark is out of place ({error}). "
            'Put such a cell in quotes and double the marks inside it: "a ""b"" c".'
        ) from None


def read_parquet(stream: Stream, records: Records) -> Iterator[bytes]:
    """One line of text per row."""
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {records.name}")
    with stream.seekable_file() as file:
        try:
            table = parquet.ParquetFile(file)
            names = table.schema_arrow.names
            if (column := records.find_field(names)) is None:
                raise InputError(f"{records.name}: {records.no_field(names)}.")
            batches = table.iter_batches(batch_size=1024, columns=[names[column]])
            cells = chain.from_iterable(batch.column(0).to_pylist() for batch in batches)
            for number, cell in enumerate(cells, 1):
                text = records.line_of(cell, number)
                yield (SKIPPED if text is None else text) + b"\n"
        except (ValueError, OSError) as error:
            raise InputError(
                f"{records.name} is cut off or damaged ({error}). Download it again."
            ) from None
