"""Parquet: a record for each row."""

from collections.abc import Iterator

from knflow.errors import import_extra
from knflow.text.readers import arrow
from knflow.text.readers.file import CorpusFile, TextRecord

IS_BINARY = True


def detect(file: CorpusFile) -> bool:
    """Return whether the file starts with Parquet's magic number and a page header."""
    return file.stream.head.startswith(b"PAR1\x15")


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield a record for each row. Raises InputError if the file is damaged."""
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {file.name}")
    with file.stream.seekable_file() as whole:
        try:
            table = parquet.ParquetFile(whole, page_checksum_verification=True)
            column = arrow.text_column(file, names := table.schema_arrow.names)
            columns = None if file.keeps_fields or column is None else [column]
            batches = table.iter_batches(arrow.BATCH_ROWS, columns=columns)
            yield from arrow.records_of(file, names, batches)
        except (ValueError, OSError) as error:
            raise file.damaged(error) from None
