"""Try options on the start of a file, so that a message advises only those that give clean text."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice, pairwise

from knflow.errors import InputError, KnflowError
from knflow.options import ReadOptions
from knflow.runtime.settings import flag_of
from knflow.runtime.system import quoted
from knflow.text import readers
from knflow.text.archives import HEAD_BYTES, ByteStream
from knflow.text.chinese import UNSPACED_SCRIPT
from knflow.text.decoding import SKIPPED, Decoder
from knflow.text.readers.doubts import doubts_about
from knflow.text.readers.file import CorpusFile, split_lines
from knflow.text.refusal import Refusal, Way, printable, quotation
from knflow.text.report import BAD_BYTES, BAD_RECORDS, ReadingReport

_TRIED_LINES = 100
_VERIFIED_BYTES = 64 << 20  # Of a compressed file, before its text is blamed.
# Two words, or two letters of a script without spaces. Neither markup nor a list of strings.
_LANGUAGE = (
    rf"""(?!\s*(?:[{{<]\W?\w|\[["'{{\[]|"\w+":))"""
    rf".*?(?:[^\W\d_]\S{{0,9}}\s+\S{{0,9}}[^\W\d_]|{UNSPACED_SCRIPT}{{2}})"
)
_CONTROL = re.compile(r"[\0-\x08\x0e-\x1a]")
_SCRIPTS = ("[A-Za-z]", "[\u0370-\u1dff]", "[\u3040-\ud7ff]")


def _file_of(name: str, data: bytes, options: ReadOptions) -> CorpusFile:
    stream, report = ByteStream(name, io.BytesIO(data)), ReadingReport()
    return CorpusFile(stream, Decoder(stream, options, report), options, report)


def _start_of(file: CorpusFile, options: ReadOptions) -> CorpusFile:
    """Return a copy of a file's first lines, to be read with `options`."""
    head, encoding = file.stream.head, options.encoding or file.decoder.encoding
    if len(head) >= HEAD_BYTES and (file.decoder.wide or b"\n" not in head):
        head, encoding = head.decode(encoding or "utf-8", "ignore").encode(), "utf-8"
    if len(file.stream.head) >= HEAD_BYTES:
        head = head[: head.rfind(b"\n") + 1] or head
    start = _file_of(file.name, head, replace(options, encoding=encoding))
    start.stream.package = file.stream.package
    return start


def _tried(file: CorpusFile, way: Way) -> tuple[list[str], int]:
    """Return a file's first sentences as they are read this way, and how many records it skips."""
    start, lines = _start_of(file, options := ReadOptions.of(vars(file.options) | dict(way))), []
    try:
        if format := readers.detect_format(start, is_text=not file.stream.package):
            for line in islice(split_lines(readers.chunks_in(start, format)), _TRIED_LINES):
                lines.append(line)
    except KnflowError as error:
        is_cut_by_us = len(file.stream.head) >= HEAD_BYTES and not isinstance(error, Refusal)
        lines = lines if is_cut_by_us else []
    if not lines and "format" not in way:  # Its first records do not fit in its first bytes.
        start = _file_of(file.name, b"", options)
        with suppress(InputError):
            lines = [start.text_of(record, 0) for record in file.first_records]
    text = b"\r".join(line for line in lines if line != SKIPPED).decode(errors="replace")
    skipped = sum(start.report.dropped.get(reason, 0) for reason in (BAD_BYTES, BAD_RECORDS))
    return list(filter(str.strip, text.split("\r"))), skipped


def _alternates(sentences: list[str]) -> bool:
    """Return whether the sentences take turns in two scripts, as translations do."""
    scripts = [max(_SCRIPTS, key=lambda each: len(re.findall(each, line))) for line in sentences]
    return len(scripts) > 3 and sum(a != b for a, b in pairwise(scripts)) > 0.7 * len(scripts)


def _is_clean(sentences: list[str], way: Way) -> bool:
    """Return whether what a way gives is running text in one language, and nothing else."""
    starts = [each[:300] for each in sentences[: 5 * _TRIED_LINES]]
    running = [each for each in starts if re.match(_LANGUAGE, each) and not _CONTROL.search(each)]
    if 2 * len(running) < len(starts):
        return False
    text = _file_of("", "\n".join(sentences).encode(), ReadOptions(encoding="utf-8"))
    return not (_alternates(starts) or ("format" in way and any(doubts_about(text))))


def advice_on(file: CorpusFile, ways: Iterable[Way], bearable: float = 0) -> str:
    """Return advice to pass the first of `ways` that reads a file's start well, or else nothing."""
    for way in ways:
        sentences, skipped = _tried(file, way)
        if way.keys() == {"errors"}:  # The text is what the user asked for. Is enough of it left?
            is_good = skipped <= max(bearable * (len(sentences) + skipped), 1)
        else:
            is_good = _is_clean(sentences, way)
        if sentences and is_good:
            flags = " ".join(
                f"{flag_of(name)} {quoted(printable(value))}" for name, value in way.items()
            )
            purpose = "leave out what is bad, and get" if "errors" in way else "get"
            return f"Pass {flags} to {purpose} text that starts {quotation(sentences[0])}"
    return ""


@contextmanager
def advising(file: CorpusFile) -> Iterator[None]:
    """Complete the message of a Refusal in the block with advice that was tried on `file`.

    If the file is compressed and damaged, that is raised instead, since it is the cause.
    """
    try:
        yield
    except InputError as error:
        file.stream.verify_rest(_VERIFIED_BYTES)
        if not isinstance(error, Refusal):
            raise
        advice = advice_on(file, error.ways, error.bearable)
        if not advice and list(error.ways) == [{"errors": "skip"}]:
            advice = "Much of the file is like that, so mend it first."
        raise InputError(f"{error}\n{advice}".strip()) from None


def warning_about(file: CorpusFile) -> str | None:
    """Return a warning if a file that is read as plain text seems to be something else."""
    doubts = list(doubts_about(file))
    tried = ((doubt, advice_on(file, doubt.ways)) for doubt in doubts)
    doubt, advice = next((each for each in tried if each[1]), (next(iter(doubts), None), ""))
    return doubt and f"{file.name} is read as plain text, but {doubt.finding}. {advice}".strip()
