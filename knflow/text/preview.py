"""A first look at a corpus: how each file would be read, and its first sentences as tokens."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from knflow.errors import KnflowError
from knflow.options import TextOptions
from knflow.text.advice import warning_about
from knflow.text.archives import ByteStream
from knflow.text.cleaning import sentences_of, unit_warning
from knflow.text.reader import Reader, line_text
from knflow.text.readers.file import split_lines
from knflow.text.sources import Source

_LINES, _LINE_BYTES = 200, 4000  # No more of a file is looked at.


@dataclass
class FilePreview:
    """A preview shows how one file would be read. If it cannot be read, `error` says why."""

    name: str
    encoding: str | None = None
    format: str | None = None
    sentences: list[list[str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def _preview(
    reader: Reader, source: Source, stream: ByteStream, text: TextOptions, n: int
) -> FilePreview:
    preview = FilePreview(stream.name)
    try:
        if (found := reader.identify(source, stream)) is None:
            return preview
        file, preview.format = found
        lines = split_lines(reader.chunks_in(*found))
        starts = [line[:_LINE_BYTES] for line in islice(lines, max(_LINES, n))]
        texts = (line_text(start.decode(errors="ignore").encode()) for start in starts)
        sentences = (sentence for each in texts for sentence in sentences_of(each, text))
        preview.sentences = list(islice(filter(None, sentences), n))
        preview.encoding = file.decoder.encoding_name
        is_unsure = (preview.format, reader.options.format) == ("text", "auto")
        warnings = [
            warning_about(file) if is_unsure else None,
            unit_warning(b"\n".join(starts), text),
        ]
        preview.warnings = list(filter(None, warnings))
    except KnflowError as error:
        preview.error = str(error)
    return preview


def preview_files(reader: Reader, text: TextOptions, n: int) -> Iterator[FilePreview]:
    """Yield a preview of each file, with its first `n` sentences.

    An error in one file is recorded in its preview, and does not stop the other sources.
    """
    for source in reader.sources:
        if source.is_corpus and source.has_counts(reader.options.format):
            yield FilePreview(source.name, "utf-8", "counts")
            continue
        try:
            found = (_preview(reader, source, each, text, n) for each in reader.streams(source))
            yield from (preview for preview in found if preview.format or preview.error)
        except KnflowError as error:
            yield FilePreview(source.name, error=str(error))
