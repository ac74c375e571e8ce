"""Arrow's stream and file formats, as in Hugging Face's cache and its `save_to_disk` folders."""

from collections.abc import Iterable, Iterator
from typing import Any

from knflow.errors import InputError, import_extra
from knflow.runtime.thresholds import threshold
from knflow.text.fields import column_number, no_field, split_path
from knflow.text.readers.file import CorpusFile, TextRecord

IS_BINARY = True
BATCH_ROWS = threshold(1024, 2)


def detect(file: CorpusFile) -> bool:
    """Return whether the file starts with Arrow's magic number, or as an Arrow stream does.

    A stream starts with four bytes of 0xFF and the length of its schema, a multiple of 8.
    """
    head = file.stream.head
    is_stream = head[:4] == b"\xff" * 4 and len(head) > 8 and head[4] % 8 == head[7] == 0
    return is_stream or head.startswith(b"ARROW1\0\0")


def text_column(file: CorpusFile, names: list[str]) -> str | None:
    """Return the name of the column that has the text, or in which its path starts, or None."""
    if step := split_path(names, file.options.text_field):
        return names[step[0]]
    number = column_number(file.options.text_field)
    return names[number] if number is not None and number < len(names) else None


def records_of(file: CorpusFile, names: list[str], batches: Iterable[Any]) -> Iterator[TextRecord]:
    """Yield a record for each row of some Arrow batches. `names` lists all the file's columns.

    Raises InputError if no column has the text.
    """
    column, number = text_column(file, names), 0
    is_named = split_path(names, file.options.text_field) is not None
    for batch in batches:
        if column is None:
            rows = batch.slice(0, 20).to_pylist() or [dict.fromkeys(names)]
            raise InputError(f"{file.name}: {no_field(rows, file.options.text_field, 'column')}.")
        for start in range(0, len(batch), BATCH_ROWS):
            piece = (batch if file.keeps_fields else batch.select([column])).slice(
                start, BATCH_ROWS
            )
            for row in piece.to_pylist():
                yield row, file.text_of(row if is_named else row[column], number := number + 1)


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield a record for each row. Raises InputError if the file is damaged."""
    arrow = import_extra("pyarrow", "parquet", f"Reading {file.name}")
    if file.stream.head.startswith(b"ARROW1"):
        file.stream.read(8)  # The file format is the stream format between two magic numbers.
    try:
        stream = arrow.ipc.open_stream(file.stream)
        yield from records_of(file, stream.schema.names, map(_validated, stream))
    except (arrow.ArrowException, ValueError, OSError) as error:
        raise file.damaged(error) from None


def _validated(batch: Any) -> Any:
    batch.validate(full=True)  # Arrow trusts a file's offsets unless it is told not to.
    return batch
