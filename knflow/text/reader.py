"""The one reader: from sources in any wrapping, encoding and format to lines of UTF-8.

Text travels in chunks of whole lines. A line is one line of a text file or one record, and ends
with a line feed. A carriage return inside it is a line break within the record.
"""

import logging
import os
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import chain
from operator import itemgetter
from typing import IO, Any, TypeVar

from knflow.errors import InputError
from knflow.options import ReadOptions
from knflow.runtime.arguments import checker
from knflow.runtime.machine import format_bytes
from knflow.runtime.parallel import Budget
from knflow.runtime.thresholds import threshold
from knflow.text import readers
from knflow.text.advice import advising, warning_about
from knflow.text.archives import ByteStream, refuse_broken_wrapper, unwrap
from knflow.text.compression import HEADER_BYTES, long_window
from knflow.text.decoding import SKIPPED, Decoder, count_lines
from knflow.text.detection import is_binary
from knflow.text.json_records import json_line
from knflow.text.neighbours import encoding_in
from knflow.text.readers.file import CorpusFile, TextRecord, split_lines
from knflow.text.refusal import Refusal
from knflow.text.report import ReadingReport
from knflow.text.sentence_marks import are_marked, without_marks
from knflow.text.sources import (
    Source,
    changed_while_read,
    find_sources,
    is_model,
    is_paperwork,
    refuse_pointer,
)

log = logging.getLogger("knflow")
Beside = TypeVar("Beside")

PAPERWORK, MODELS = "files about the data", "models and their stages"
MARKERS = "Hadoop's own files"
CHUNK_BYTES = threshold(1 << 19, 30)
_MARKER_IN_ARCHIVE = re.compile(r"[/:](_SUCCESS$|_temporary/|_logs/)")
_MOST_DOUBTS = 5  # Warnings about files. A folder may have thousands that are alike.
_DOUBTED_FILES = 200  # After so many, only every hundredth file is looked at that closely.


def reason_to_leave_out(source: Source) -> str:
    """Return the reading report's reason for leaving out a file that is not corpus text."""
    return MARKERS if source.is_marker else MODELS if source.is_output else PAPERWORK


def refuse_only_paperwork(report: ReadingReport) -> None:
    """Raise InputError if a whole corpus had no other files than a README and the like."""
    if PAPERWORK in report.dropped and not report.files:
        raise InputError(
            f"there is no text but {report.names_left_out}, which is taken to be about "
            "the data. To read such a file, name it."
        )


class Reader:
    """A reader turns sources into lines of text, in order, and notes what it found in `report`.

    Its iterators raise InputError for a file that cannot be read.
    """

    def __init__(
        self,
        sources: Iterable[Source],
        options: ReadOptions,
        warns: bool = False,
        *,
        unit: str = "char",
        budget: Budget | None = None,
    ) -> None:
        """Prepare to read. With `warns`, log at the end what was guessed and what was left out.

        <s> and </s> around the lines are taken off, unless the text is for the `unit` kenlm. A
        decompressor's long window must fit in `budget`, if there is one.
        """
        self.sources, self.options, self._warns = list(sources), options, warns
        self._keeps_marks = unit == "kenlm" or options.format in ("text", "raw")
        self._budget = budget
        self.report = ReadingReport()
        self._finished = self._doubts = self._files = 0
        self._encoding_in = cache(partial(encoding_in, self.sources))
        self._file: IO[bytes] | None = None
        self._source: Source | None = None
        self._status: os.stat_result | None = None

    @property
    def position(self) -> int:
        """This many of the sources' bytes have been read. Those of a pipe are not counted."""
        file = self._file
        return self._finished + (file.tell() if file and not file.closed and file.seekable() else 0)

    def longest_window(self, part: Iterable[Source]) -> int:
        """Return the bytes of the longest of some zstd files' long windows, and log it; or 0."""
        windows = {0: ""}
        for source in part:
            may_be_one = source.named and not source.remote  # A look would cost a second request.
            if source.size and (may_be_one or source.name.lower().endswith((".zst", ".zstd"))):
                with suppress(OSError), source.open() as file:
                    windows[long_window(file.read(HEADER_BYTES))] = source.name
        if longest := max(windows):
            log.warning(
                "%s is packed with a window of %s, which counts against --memory as it fills",
                *(windows[longest], format_bytes(longest)),
            )
        return longest

    def streams(self, source: Source) -> Iterator[ByteStream]:
        """Yield the plain files in one source, after decompressing and unpacking it.

        Files that are not part of the corpus, such as a data set's README, are only noted in the
        report.
        """
        if not source.is_corpus:
            self.report.leave_out(source.name, reason_to_leave_out(source))
            return
        if source.has_counts(self.options.format) and self.options.format not in ("text", "raw"):
            raise InputError(f"{source.name} holds counts, not text. Only a build can take it.")
        try:
            opened = source.open()
        except OSError as error:
            raise InputError(f"cannot read {source.name}: {error.strerror}.") from None
        with opened as self._file:
            self._source, self._status = source, None
            with suppress(OSError):
                self._status = os.fstat(self._file.fileno())
            for stream in unwrap(ByteStream(source.name, self._file), self._budget):
                if stream.in_archive and is_paperwork(stream.name):
                    self.report.leave_out(stream.name, PAPERWORK)
                elif stream.in_archive and _MARKER_IN_ARCHIVE.search(stream.name, len(source.name)):
                    self.report.leave_out(stream.name, MARKERS)
                else:
                    yield stream
            self._refuse_changed()
        self._file = None

    def _refuse_changed(self) -> None:
        """Raise InputError if the file that is being read is no longer the one that was listed.

        A reader that `warns` lets a file grow, since a log that is scored is often still open.
        """
        if (source := self._source) and (now := source.changed(self._file, self._status)):
            if not (self._warns and now.st_size > source.size):
                raise changed_while_read(source.name) from None
            log.warning("%s changed while it was read", source.name)

    def identify(self, source: Source, stream: ByteStream) -> tuple[CorpusFile, str] | None:
        """Return a stream as a `CorpusFile` with the name of its format, or None to skip it.

        A binary file or a model is skipped if it was only found, as in a folder or an archive. If
        the user named it, InputError is raised, as it is for a Git LFS pointer.
        """
        options = self.options
        folder = source.name if stream.in_archive else os.path.dirname(source.name)
        if options.format not in ("text", "raw"):
            refuse_pointer(stream.name, stream.head)
        if options.format == "auto" and is_model(stream.head):
            if source.named and not stream.in_archive:
                raise InputError(f"{stream.name} is a model, not a corpus. Name a file of text.")
            self.report.leave_out(stream.name, MODELS)
            return None
        decoder = Decoder(stream, options, self.report, partial(self._encoding_in, folder))
        file = CorpusFile(stream, decoder, options, self.report)
        vouched = options.format == "raw" or (options.encoding and len(self.sources) == 1)
        is_text = not stream.package and (vouched or decoder.wide or not is_binary(stream.head))
        with advising(file):
            if is_text:
                refuse_broken_wrapper(stream, is_text=True)
            if format := readers.detect_format(file, bool(is_text)):
                return file, format
            refuse_broken_wrapper(stream, is_text=False)
            if source.named and not stream.in_archive:
                problem = f"{stream.name} is a binary file, not text."
                if stream.package:
                    raise InputError(f"{problem} Save it as text.")
                raise Refusal(problem, [{"encoding": "utf-8"}])
        if stream.is_decompressed:  # Damage may be why it seems binary.
            stream.verify_rest()
        log.warning("skipped %s: it is a binary file", stream.name)
        self.report.leave_out(stream.name, "binary files")
        return None

    def _doubt(self, file: CorpusFile) -> None:
        """Log a warning if a file that is read as plain text seems to have another format."""
        is_due = self._files < _DOUBTED_FILES or self._files % 100 == 0
        if is_due and self._doubts < _MOST_DOUBTS and (doubt := warning_about(file)):
            self._doubts += 1
            log.warning(doubt)

    def files(self) -> Iterator[tuple[CorpusFile, str]]:
        """Yield every file that has text, with its format. Read each before asking for the next."""
        yield from self.files_in_part()
        refuse_only_paperwork(self.report)
        if self._warns:
            self.warn()

    def files_in_part(
        self, part: list[Source] | None = None
    ) -> Generator[tuple[CorpusFile, str], None, None]:
        """Yield files as `files` does, for a `part` of a corpus: by default, all the sources.

        A part may have nothing but a README and the like, and no summary is logged at its end.
        """
        for source in self.sources if part is None else part:
            for file, format in filter(
                None, map(partial(self.identify, source), self.streams(source))
            ):
                if (format, self.options.format) == ("text", "auto"):
                    self._doubt(file)
                yield file, format
                file.stream.verify_rest()
                self.report.add_file(file.name, file.decoder.encoding_name, format)
                self._files += 1
            self._finished += source.size

    def chunks_in(self, file: CorpusFile, format: str) -> Iterator[bytes]:
        """Yield one file's text in chunks of whole lines."""
        with advising(file):
            is_marked, chunks = False, readers.chunks_in(file, format)
            if not self._keeps_marks:
                is_marked, chunks = are_marked(chunks, bytes)
            yield from map(without_marks, chunks) if is_marked else chunks

    def _pairs_in(
        self, file: CorpusFile, pairs: Iterable[tuple[Beside, bytes]]
    ) -> Iterator[tuple[Beside, bytes]]:
        """Do as `chunks_in` does, for pairs that end with some of a file's text."""
        with advising(file):
            is_marked = False
            if not self._keeps_marks:
                is_marked, pairs = are_marked(pairs, itemgetter(1))
            yield from ((a, without_marks(text)) for a, text in pairs) if is_marked else pairs

    def chunks(self, size: int = CHUNK_BYTES, part: list[Source] | None = None) -> Iterator[bytes]:
        """Yield the text, or that of a `part`, in chunks of whole lines of `size` bytes or more."""
        files = self.files() if part is None else self.files_in_part(part)
        pieces = chain.from_iterable(self.chunks_in(*each) for each in files)
        try:
            for chunk in joined(pieces, size):
                self.report.size += len(chunk)
                yield chunk
        except InputError:  # Half a character or half an archive may be only the symptom.
            self._refuse_changed()
            raise

    def records(self) -> Iterator[TextRecord]:
        """Yield a pair for each line of the text: its record's fields or None, and the line."""
        for file, format in self.files():
            file.keeps_fields = True
            yield from self._pairs_in(file, readers.records_in(file, format))

    def documents(
        self, size: int = CHUNK_BYTES, as_json: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        """Yield pairs of chunks: some records as they should be written out, and their text.

        The two chunks correspond line by line. Where each line of a file is a record by itself, it
        is written out as it stands; but with `as_json`, only if it is JSON. Other records become
        JSON Lines, with their text and all their fields.
        """
        for file, format in self.files():
            if format == "jsonl" or (readers.keeps_lines(format) and not as_json):
                yield from self._pairs_in(file, _lines_with_their_text(file, format, size))
                continue
            file.keeps_fields, written, texts = True, bytearray(), bytearray()
            for fields, line in self._pairs_in(file, readers.records_in(file, format)):
                written += json_line(fields, line_text(line), self.options.text_field)
                texts += line + b"\n"
                if len(written) >= size:
                    yield bytes(written), bytes(texts)
                    written, texts = bytearray(), bytearray()
            if written:
                yield bytes(written), bytes(texts)

    def lines(self) -> Iterator[str]:
        """Yield each line as a string. A skipped line is empty, so the others keep their place."""
        return (line_text(line) for line in split_lines(self.chunks()))

    def warn(self) -> None:
        """Log what was left out, and how each file was read that is not plain UTF-8 text."""
        for name, encoding, format in self.report.read:
            if (encoding, format) != ("utf-8", "text"):
                log.info("read %s as %s, %s", name, format, encoding)
        for reason, count in self.report.dropped.items():
            log.warning("left out %s: %d", reason, count)
        if self.report.left_out:
            log.warning("left out %s", self.report.names_left_out)


def _lines_with_their_text(
    file: CorpusFile, format: str, size: int
) -> Iterator[tuple[bytes, bytes]]:
    line = 1
    for chunk in joined(file.chunks(), size):
        yield chunk, b"".join(readers.chunks_in(file.part(chunk, line), format))
        line += count_lines(chunk)


def line_text(line: bytes) -> str:
    """Return a chunk's line as a string, with line feeds for its breaks. SKIPPED becomes empty."""
    return "" if line == SKIPPED else line.replace(b"\r", b"\n").decode(errors="surrogateescape")


def joined(pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Yield the pieces joined into chunks of about `size` bytes or more, except for the last."""
    waiting: list[bytes] = []
    total = 0
    for piece in pieces:
        waiting.append(piece)
        # A piece that was cut at its last line is a little short, and is not worth copying again.
        if (total := total + len(piece)) >= 0.9 * size:
            chunk, waiting, total = b"".join(waiting), [], 0
            yield chunk
    if total:
        yield b"".join(waiting)


def read_lines(*paths: str | os.PathLike[str], **options: Any) -> Iterator[str]:
    """Yield the text of each line or record in some files, folders, globs, archives or addresses.

    Each file's encoding and format are detected. The options are `format`, `text_field`, `encoding`
    and `errors`, as for a build. Doubts about a file, and what was left out, are logged as
    warnings. Iterating raises InputError for a file that cannot be read, and OptionError for a bad
    option.

    >>> import knflow
    >>> with open("news.jsonl", "w") as file:
    ...     print('{"id": 1, "text": "It rained."}', file=file)
    ...     print('{"id": 2, "text": "It cleared up."}', file=file)
    >>> list(knflow.read_lines("news.jsonl"))
    ['It rained.', 'It cleared up.']
    """
    names = map(checker("a name", os.PathLike[str]), paths)
    reader = Reader(find_sources(names), ReadOptions.of(options), warns=True)
    for line in split_lines(reader.chunks()):
        if line != SKIPPED:
            yield line_text(line)
