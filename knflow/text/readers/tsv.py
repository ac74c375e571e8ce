"""TSV: as CSV, with tabs between the cells. `tab_rows` says what a quotation mark means there."""

from collections.abc import Iterator

from knflow.text.readers import csv
from knflow.text.readers.file import CorpusFile, TextRecord


def detect(file: CorpusFile) -> bool:
    """Return whether the file is named .tsv, or is a table with tabs that is not named .csv."""
    if file.suffix in ("tsv", "csv"):
        return file.suffix == "tsv"
    return b"\t" in file.head and csv.evident_delimiter(file) == "\t"


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield a record for each row, as for CSV, but prefer the tab as the delimiter."""
    return csv.records(file, "\t,;|")
