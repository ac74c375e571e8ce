"""Arrow's stream and file formats, as in Hugging Face's cache and its `save_to_disk` folders."""

from collections.abc import Iterable, Iterator
from typing import Any

from knflow.errors import import_extra
from knflow.runtime.thresholds import threshold
from knflow.text.archives import HEAD_BYTES
from knflow.text.detection import superset_of
from knflow.text.fields import column_number, likely_fields, no_field, split_path
from knflow.text.readers.file import CorpusFile, TextRecord
from knflow.text.refusal import Refusal

IS_BINARY = True
BATCH_ROWS = threshold(1024, 2)
_TRIED_ROWS = 50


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


def _decoded(value: Any, encoding: str) -> Any:
    """Return a value with strings for its bytes. Bad bytes become halves of surrogate pairs."""
    if isinstance(value, bytes):
        return value.decode(encoding, "knflow-mark")
    if isinstance(value, dict):
        return {name: _decoded(inner, encoding) for name, inner in value.items()}
    return [_decoded(inner, encoding) for inner in value] if isinstance(value, list) else value


def records_of(file: CorpusFile, names: list[str], batches: Iterable[Any]) -> Iterator[TextRecord]:
    """Yield a record for each row of some Arrow batches. `names` lists all the file's columns.

    Raises InputError if no column has the text.
    """
    wanted, encoding = file.options.text_field, superset_of(file.options.encoding or "utf-8")
    column, number = text_column(file, names), 0
    is_named = split_path(names, wanted) is not None
    for batch in batches:
        if column is None:
            file.first_records = _decoded(batch.slice(0, _TRIED_ROWS).to_pylist(), encoding)
            raise Refusal(
                f"{file.name}: {no_field(dict.fromkeys(names), wanted, 'column')}.",
                [{"text_field": each} for each in likely_fields(file.first_records)],
            )
        has_bytes = "binary" in str(batch.select([column]).schema.types)  # As Hive writes text.
        for start in range(0, len(batch), BATCH_ROWS):
            piece = batch if file.keeps_fields else batch.select([column])
            rows = piece.slice(start, BATCH_ROWS).to_pylist()
            if has_bytes:
                rows = [row | {column: _decoded(row[column], encoding)} for row in rows]
            texts = rows if is_named else [row[column] for row in rows]
            file.first_records = file.first_records or texts[:_TRIED_ROWS]
            for row, text in zip(rows, texts, strict=True):
                yield row, file.text_of(text, number := number + 1)


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield a record for each row. Raises InputError if the file is damaged."""
    arrow = import_extra("pyarrow", "parquet", f"Reading {file.name}")
    try:
        if file.stream.head.startswith(b"ARROW1"):  # Only its footer is sure to have the schema.
            with file.stream.seekable_file() as whole:
                table = arrow.ipc.open_file(whole)
                batches = map(table.get_batch, range(table.num_record_batches))
                yield from records_of(file, table.schema.names, map(_validated, batches))
            return
        stream = arrow.ipc.open_stream(file.stream)
        yield from records_of(file, stream.schema.names, map(_validated, stream))
    except (arrow.ArrowException, ValueError, OSError) as error:
        raise file.damaged(error) from None
    if file.stream.read(HEAD_BYTES).strip(b"\0"):
        raise file.damaged("it goes on after the end of its stream")


def _validated(batch: Any) -> Any:
    batch.validate(full=True)  # Arrow trusts a file's offsets unless it is told not to.
    return batch
