"""The one reader: from sources in any wrapping, encoding and format to lines of UTF-8.

Text travels in chunks of whole lines. A line is one line of a text file or one record, and ends
with a line feed. A carriage return inside it is a line break within the record.
"""

import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import IO, Any

from knflow.errors import InputError
from knflow.options import ReadOptions
from knflow.text.account import Account
from knflow.text.archives import Stream, unwrap
from knflow.text.decoding import SKIPPED, Decoder, count_lines
from knflow.text.detection import is_binary
from knflow.text.json_records import as_json_line, json_format, read_json, read_json_lines
from knflow.text.records import Records, split_lines
from knflow.text.sogou import looks_like_sogou, read_sogou
from knflow.text.sources import Source, find_sources
from knflow.text.tables import looks_like_table, read_parquet, read_table

log = logging.getLogger("knflow")
FORMATS: dict[str, Callable[[Iterable[bytes], Records], Iterable[bytes]]] = {
    "sogou": lambda chunks, records: read_sogou(records.name, chunks),
    "jsonl": read_json_lines,
    "json": read_json,
    "csv": lambda chunks, records: read_table(chunks, records, tabs=False),
    "tsv": lambda chunks, records: read_table(chunks, records, tabs=True),
}


def detect_format(head: bytes, records: Records) -> str:
    if records.options.format != "auto":
        return records.options.format
    head = head[: 1 << 16].replace(SKIPPED, b"")
    if looks_like_sogou(head):
        return "sogou"
    if found := json_format(head):
        return found
    suffix = re.search(r"\.(\w+?)(\.(gz|bz2|xz|zst))*$", records.name.lower())
    if suffix and suffix[1] in ("csv", "tsv", "json", "jsonl"):
        return suffix[1]
    return "csv" if looks_like_table(head, records) else "text"


def _text(format: str, chunks: Iterable[bytes], records: Records) -> Iterable[bytes]:
    return FORMATS[format](chunks, records) if format in FORMATS else chunks


class Reader:
    """Reads sources in order, and keeps an account of what it found."""

    def __init__(
        self, sources: Iterable[Source], options: ReadOptions, warns: bool = False
    ) -> None:
        """With `warns`, it logs at the end what it guessed and what it left out."""
        self.sources, self.options, self._warns = list(sources), options, warns
        self.account = Account()
        self._finished = 0
        self._file: IO[bytes] | None = None

    @property
    def position(self) -> int:
        """How many of the sources' bytes have been read, where that can be told."""
        file = self._file
        return self._finished + (file.tell() if file and not file.closed and file.seekable() else 0)

    def files(self) -> Iterator[tuple[Stream, Decoder]]:
        """Every plain file that is not binary, with the decoder for its lines."""
        for source in self.sources:
            try:
                opened = source.open()
            except OSError as error:
                raise InputError(f"cannot read {source.name}: {error.strerror}.") from None
            with opened as self._file:
                for stream in unwrap(Stream(source.name, self._file)):
                    decoder = Decoder(stream, self.options, self.account)
                    if self._is_readable(stream, decoder):
                        yield stream, decoder
                    elif source.named and not stream.in_archive:
                        raise InputError(
                            f"{stream.name} is a binary file, not text. "
                            "If it is text after all, pass --encoding."
                        )
                    else:
                        log.warning("skipped %s: it is a binary file", stream.name)
                        self.account.drop("binary files")
            self._file = None
            self._finished += source.size

    def _is_readable(self, stream: Stream, decoder: Decoder) -> bool:
        vouched = self.options.format == "raw" or (self.options.encoding and len(self.sources) == 1)
        return bool(
            vouched or decoder.wide or self._is_parquet(stream) or not is_binary(stream.head)
        )

    def _is_parquet(self, stream: Stream) -> bool:
        return self.options.format == "parquet" or stream.head.startswith(b"PAR1\x15")

    def _opened(
        self, stream: Stream, decoder: Decoder, records: Records
    ) -> tuple[str, Iterable[bytes]]:
        """A file's format, and its decoded lines."""
        if self._is_parquet(stream):
            return "parquet", read_parquet(stream, records)
        chunks = iter(decoder)
        head = next(chunks, b"")
        return detect_format(head, records), chain([head], chunks)

    def _lines_of(self, stream: Stream, decoder: Decoder) -> Iterator[bytes]:
        records = Records(stream.name, self.options, self.account)
        format, chunks = self._opened(stream, decoder, records)
        yield from _text(format, chunks, records)
        self.account.add_file(stream.name, decoder.encoding_name, format)

    def chunks(self, size: int = 1 << 20) -> Iterator[bytes]:
        """The text, in chunks of about `size` bytes."""
        pieces = chain.from_iterable(self._lines_of(*file) for file in self.files())
        for chunk in joined(pieces, size):
            self.account.size += len(chunk)
            yield chunk
        if self._warns:
            self.warn()

    def documents(self, size: int = 1 << 19) -> Iterator[tuple[bytes, bytes]]:
        """Chunks of text, each after the same lines as they should be written out again.

        Lines of text and of JSON Lines stay as they are. Other records become JSON Lines.
        """
        for stream, decoder in self.files():
            records = Records(stream.name, self.options, self.account)
            format, chunks = self._opened(stream, decoder, records)
            line = 1
            for chunk in joined(
                chunks if format == "jsonl" else _text(format, chunks, records), size
            ):
                if format == "jsonl":
                    yield chunk, b"".join(read_json_lines([chunk], records, line))
                    line += count_lines(chunk)
                elif format in ("text", "raw"):
                    yield chunk, chunk
                else:
                    yield (
                        b"".join(as_json_line(line_text(each)) for each in split_lines([chunk])),
                        chunk,
                    )
            self.account.add_file(stream.name, decoder.encoding_name, format)
        if self._warns:
            self.warn()

    def lines(self) -> Iterator[str]:
        """Each line as a string.

        One that was skipped is empty, so that the others keep their place.
        """
        return (line_text(line) for line in split_lines(self.chunks()))

    def warn(self) -> None:
        for name, encoding, format in self.account.read:
            if (encoding, format) != ("utf-8", "text"):
                log.info("read %s as %s, %s", name, format, encoding)
        for reason, count in self.account.dropped.items():
            log.warning("left out %s: %d", reason, count)


def line_text(line: bytes) -> str:
    return "" if line == SKIPPED else line.replace(b"\r", b"\n").decode(errors="surrogateescape")


def joined(pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Pieces of text, joined until they make `size` bytes or more."""
    waiting: list[bytes] = []
    total = 0
    for piece in pieces:
        waiting.append(piece)
        if (total := total + len(piece)) >= size:
            chunk, waiting, total = b"".join(waiting), [], 0
            yield chunk
    if total:
        yield b"".join(waiting)


def read_lines(*paths: str | os.PathLike[str], **options: Any) -> Iterator[str]:
    """The lines or records of files, folders, globs or archives, in any encoding and format.

    The options are `format`, `text_field`, `encoding` and `errors`, as for a build.
    """
    reader = Reader(find_sources([os.fspath(path) for path in paths]), ReadOptions.of(options))
    for line in split_lines(reader.chunks()):
        if line != SKIPPED:
            yield line_text(line)
