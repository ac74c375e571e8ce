"""Read a corpus in splits, so that many machines can share it, and even share one file.

As in Hadoop, a split is a range of a file's bytes, and it owns the lines that start in that range.
Only uncompressed text and JSON Lines can be cut so. Any other file, and one with sentence marks, is
read whole by its first split, and its other splits are empty.
"""

import io
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import IO, Any, NamedTuple

from knflow.errors import InputError
from knflow.options import ReadOptions
from knflow.runtime.parallel import Budget
from knflow.text import readers
from knflow.text.advice import advising
from knflow.text.archives import WRAPPER_SUFFIXES, ByteStream, is_wrapped
from knflow.text.decoding import READ_BYTES, usual_name
from knflow.text.reader import Reader, joined
from knflow.text.report import ReadingReport
from knflow.text.sentence_marks import are_marked
from knflow.text.sources import Source

_NEVER_CUT = (*WRAPPER_SUFFIXES, ".snappy", ".lz4", ".parquet", ".arrow")


class Split(NamedTuple):
    """A split is the bytes of a source from `start` up to `stop`."""

    source: Source
    start: int
    stop: int

    @property
    def is_whole(self) -> bool:
        return (self.start, self.stop) == (0, self.source.size)


def splits_of(source: Source, size: int) -> list[Split]:
    """Return a file cut into equal splits of at most `size` bytes, without opening it.

    A file whose suffix shows that it cannot be cut, such as .gz, is one split of any size.
    """
    count = 1 if source.name.lower().endswith(_NEVER_CUT) else max(-(-source.size // size), 1)
    return [
        Split(source, source.size * at // count, source.size * (at + 1) // count)
        for at in range(count)
    ]


class _OwnedLines(io.RawIOBase):
    """This file has only the lines of another that start at or after `start`, and before `stop`."""

    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        self._file, self._left, self._is_in_line = file, stop - start, False
        if start:
            file.seek(start - 1)
            self._left += 1
            while self._left and (piece := file.readline(min(self._left, READ_BYTES))):
                self._left -= len(piece)
                if piece.endswith(b"\n"):
                    break

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._left:
            piece = self._file.read(min(self._left, len(buffer)))
            self._left -= len(piece)
        else:
            piece = self._file.readline(len(buffer)) if self._is_in_line else b""
        self._is_in_line = bool(piece) and not piece.endswith(b"\n")
        buffer[: len(piece)] = piece
        return len(piece)


@contextmanager
def _open_lines(split: Split) -> Iterator[IO[bytes]]:
    with split.source.open() as file:
        yield io.BufferedReader(_OwnedLines(file, split.start, split.stop))


class SplitReader:
    """This reader reads some splits of a corpus, and notes what it found in `report`.

    `encodings` gets a (file name, encoding) pair for each split of a file that was cut, unless its
    text was all ASCII. `refuse_mixed_encodings` checks those pairs.
    """

    def __init__(
        self,
        splits: list[Split],
        options: ReadOptions,
        unit: str = "char",
        budget: Budget | None = None,
    ) -> None:
        """Prepare to read. `unit` and `budget` are as for `Reader`."""
        self._splits, self._options = splits, options
        self._reader_of = partial(Reader, options=options, unit=unit, budget=budget)
        self.report = ReadingReport()
        self.encodings: list[tuple[str, str]] = []

    def _options_of_lines(self, source: Source) -> ReadOptions | None:
        """Return the format and encoding that a file's start shows, or None if it cannot be cut."""
        with source.open() as opened:
            if not opened.seekable() or is_wrapped(ByteStream(source.name, opened)):
                return None
        with closing(Reader([source], self._options).files_in_part()) as files:
            for file, format in files:
                if format not in ("text", "jsonl", "raw"):
                    break
                with advising(file):
                    encoding = file.head and file.decoder.encoding
                    is_marked = are_marked(readers.chunks_in(file, format), bytes)[0]
                has_state = file.decoder.wide or (encoding or "").startswith(("iso2022", "hz"))
                if not (has_state or is_marked):
                    return replace(self._options, format=format, encoding=encoding or None)
        return None

    def _read(self, reader: Reader, split: Split | None = None) -> Iterator[bytes]:
        for file, format in reader.files_in_part():
            yield from reader.chunks_in(file, format)
            if split and file.decoder.encoding:
                self.encodings.append((split.source.name, usual_name(file.decoder.encoding)))
        is_continued = split and split.start  # Only a file's first split counts it in the report.
        self.report.add(
            ReadingReport(dropped=reader.report.dropped) if is_continued else reader.report
        )

    def _cut_file(self, split: Split) -> Iterator[bytes]:
        if options := self._options_of_lines(split.source):
            name = split.source.name
            if split.start > 0:
                name += f" (from byte {split.start:,} on)"
            lines = replace(split.source, name=name, open=partial(_open_lines, split))
            # The file's start had no sentence marks, so those of any later lines stay.
            yield from self._read(Reader([lines], options, unit="kenlm"), split)
        elif not split.start:
            yield from self._read(self._reader_of([split.source]))

    def _pieces(self) -> Iterator[bytes]:
        for is_whole, splits in groupby(self._splits, lambda split: split.is_whole):
            if is_whole:
                yield from self._read(self._reader_of([split.source for split in splits]))
            else:
                for split in splits:
                    yield from self._cut_file(split)

    def chunks(self, size: int) -> Iterator[bytes]:
        """Yield the text in chunks of about `size` bytes, as `Reader.chunks` does."""
        for chunk in joined(self._pieces(), size):
            self.report.size += len(chunk)
            yield chunk


def refuse_mixed_encodings(encodings: list[tuple[str, str]]) -> None:
    """Raise InputError if two splits of one file were read in different encodings."""
    first: dict[str, str] = {}
    for name, encoding in encodings:
        if first.setdefault(name, encoding) != encoding:
            raise InputError(
                f"{name} seems to be {first[name]} in one part and {encoding} in another. "
                "Split the file, or convert it to UTF-8."
            )
