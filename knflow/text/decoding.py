"""Turn one file's bytes into chunks of whole lines, in UTF-8, each ended by a line feed."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np

from knflow.errors import InputError
from knflow.options import ReadOptions
from knflow.runtime.arrays import as_bytes
from knflow.runtime.thresholds import threshold
from knflow.text import detection
from knflow.text.archives import HEAD_BYTES, ByteStream
from knflow.text.characters import is_utf8
from knflow.text.detection import marked_encoding
from knflow.text.refusal import Refusal, quotation
from knflow.text.report import BAD_BYTES, ReadingReport

READ_BYTES = threshold(1 << 20, HEAD_BYTES)  # The first piece also tells the file's format.
MAX_LINE_BYTES = 256 << 20
SKIPPED = "\ufeff\x1c\ufeff".encode()  # Holds the place of a line left out. It has no tokens.
_SHORT_FILE = threshold(20_000, 2)  # So few lines are not worth loading a kernel for.
_SHORT_CHUNK = threshold(1 << 14, 20)  # Bytes in which Python counts the lines sooner than NumPy.
JSON_ARRAY = re.compile(rb'\s*\[\s*(?:\{\s*"[^"\n]*"\s*:|"(?:[^"\\\n]|\\.)*+"\s*(?:,\s*"|\]\s*$))')
_NAMES = {"cp950": "big5", "cp932": "shift-jis", "cp949": "euc-kr", "cp874": "tis-620"}
_NAMES |= {"euc_jp": "euc-jp", "big5hkscs": "big5-hkscs", "iso2022_jp_ext": "iso-2022-jp"}
_SHORT_TEXT = 24  # Bytes beyond ASCII. With no more, a file takes its neighbours' encoding.

# A lone surrogate is invalid in UTF-8, so the line that holds one is found like any bad line.
codecs.register_error("knflow-mark", lambda error: ("\udcff", getattr(error, "end", 0)))


def count_lines(chunk: bytes) -> int:
    """Return the number of line feeds in a chunk."""
    if len(chunk) < _SHORT_CHUNK:
        return chunk.count(b"\n")
    return int(np.count_nonzero(as_bytes(chunk) == 10))


def usual_name(encoding: str) -> str:
    """Return the name that people know a Python codec by, such as big5 for cp950."""
    return _NAMES.get(encoding, encoding).replace("cp125", "windows-125").replace("iso8", "iso-8")


def _readings(chunk: bytes, encodings: list[str]) -> str:
    """Return the end of a message, with a chunk's telling line in each encoding that fits."""
    fitting = [each for each in encodings if detection.decodes_cleanly(chunk, each)]
    if not fitting:
        return ".\nIf the file has several encodings, split it; or else convert it with `iconv`."
    line = detection.telling_sample(chunk).split(b"\n")[0]
    return f" (it could be {' or '.join(map(usual_name, fitting))})." + "".join(
        f"\nPass --encoding {usual_name(each)} if it says {quotation(line.decode(each, 'ignore'))}"
        for each in fitting
    )


def too_long(name: str, line: int | None = None) -> InputError:
    """Return the error to raise for a line or a record of more than MAX_LINE_BYTES."""
    place = f"{name}, line {line}" if line else name
    return InputError(
        f"{place}: longer than {MAX_LINE_BYTES >> 20} MB, the limit for one line or "
        "record. Break it into several."
    )


def _with_line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the pieces with CR LF and CR turned into LF, even where a CR LF spans two pieces."""
    after_return = False
    for piece in filter(None, pieces):
        if after_return and piece.startswith(b"\n"):
            piece = piece[1:]
        after_return = piece.endswith(b"\r")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def _as_utf8(pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    for text in codecs.iterdecode(pieces, encoding, "knflow-mark"):
        yield text.encode("utf-8", "surrogatepass")


def _whole_lines(
    pieces: Iterable[bytes], refusal: Callable[[], InputError], cuts_at_commas: bool = False
) -> Iterator[bytes]:
    """Regroup pieces into chunks of whole lines, and raise `refusal()` if a line is too long.

    With `cuts_at_commas`, a piece with no line feed is cut after its last comma instead, so that a
    JSON array on one line can be read in parts.
    """
    unfinished = bytearray()
    for piece in pieces:
        cut = piece.rfind(b"\n") + 1
        if cuts_at_commas and not cut:
            cut = piece.rfind(b",") + 1
        if cut:
            chunk = b"".join([unfinished, memoryview(piece)[:cut]])
            unfinished = bytearray()
            yield chunk
        unfinished += memoryview(piece)[cut:]
        if len(unfinished) > MAX_LINE_BYTES:
            raise refusal()
    if unfinished:
        unfinished += b"\n"
        yield bytes(unfinished)


def undecoded_lines(stream: ByteStream) -> Iterator[bytes]:
    """Yield chunks of whole lines, for a format whose own syntax is ASCII.

    Only UTF-16 and UTF-32 are transcoded. A carriage return before a line feed stays.
    """
    pieces: Iterable[bytes] = iter(partial(stream.read, 2 * READ_BYTES), b"")
    if (encoding := marked_encoding(stream.head)) and encoding.startswith(("utf-16", "utf-32")):
        pieces = _as_utf8(pieces, encoding)
    if b"\n" not in stream.head:
        pieces = _with_line_feeds(pieces)
    refusal = partial(InputError, f"{stream.name} has a line of over {MAX_LINE_BYTES >> 20} MB.")
    chunks = _whole_lines(pieces, refusal)
    yield next(chunks, b"\n").removeprefix(codecs.BOM_UTF8)
    yield from chunks


class Decoder:
    """A decoder turns one file into chunks of whole lines in UTF-8, as it is iterated over.

    Unless an option or a byte-order mark names it, `encoding` is settled by the first bytes that
    are not ASCII. Iterating raises InputError if it is in doubt, or if a line is invalid or too
    long. With `--errors skip`, an invalid line becomes SKIPPED and is counted in the report. The
    format raw is cut into lines but not decoded.

    A JSON array on one line is the exception. Its chunks end after a comma, and since that line
    holds every record, it is never skipped.
    """

    def __init__(
        self,
        stream: ByteStream,
        options: ReadOptions,
        report: ReadingReport,
        neighbours: Callable[[], str | None] = lambda: None,
        line: int = 1,
    ) -> None:
        """Prepare to decode, from this `line`. `neighbours` gives the nearby files' encoding."""
        self._stream, self._options, self._report = stream, options, report
        self._line, self._size, self._neighbours = line, 0, neighbours
        marked = marked_encoding(stream.head) if options.format != "raw" else None
        given = options.encoding
        if given in ("utf-16", "utf-32"):
            given = marked if marked and marked.startswith(given) else f"{given}-le"
        self.encoding = detection.superset_of(given) if given else marked
        self.wide = self.encoding is not None and "\n".encode(self.encoding) != b"\n"
        if self.encoding is None and stream.head.isascii() and options.format != "raw":
            self.encoding = detection.escaped_encoding(stream.head)

    @property
    def encoding_name(self) -> str:
        return usual_name(self.encoding or "utf-8")

    def __iter__(self) -> Iterator[bytes]:
        pieces: Iterator[bytes] = iter(partial(self._stream.read, READ_BYTES), b"")
        if self._options.format == "raw":
            yield from _whole_lines(pieces, self._too_long)
            return
        # These encodings cannot be cut into lines as bytes, or have a state that outlasts a line.
        if is_transcoded := self.wide or (self.encoding or "").startswith("iso2022"):
            pieces = _as_utf8(pieces, self.encoding or "")
        first = next(pieces, b"")
        start = first[:HEAD_BYTES].removeprefix(codecs.BOM_UTF8)
        is_array = self._options.format in ("auto", "json") and bool(JSON_ARRAY.match(start))
        chunks = _whole_lines(_with_line_feeds(chain([first], pieces)), self._too_long, is_array)
        starts_line = True
        for chunk in chunks:
            if self.encoding is None and chunk.isascii():
                self.encoding = detection.escaped_encoding(chunk)
            elif self.encoding is None:
                chunk += next(chunks, b"")  # The sample may begin at the chunk's very end.
                self.encoding = self._guess(chunk)
            lines, is_first = count_lines(chunk), self._size == 0
            is_cut = not (starts_line and chunk.endswith(b"\n"))
            can_skip = not (is_cut or (is_array and is_first and lines == 1))
            decoded = self._decode(chunk, "utf-8" if is_transcoded else self.encoding, can_skip)
            if is_first and not decoded.startswith(SKIPPED):  # That starts like a byte-order mark.
                decoded = decoded.removeprefix(codecs.BOM_UTF8)
            yield decoded
            self._line, self._size = self._line + lines, self._size + len(chunk)
            starts_line = chunk.endswith(b"\n")

    def _too_long(self) -> InputError:
        return too_long(self._stream.name, self._line)

    def _has_few_bad_lines(self, chunk: bytes, encoding: str) -> bool:
        """Return whether leaving out the invalid lines would lose little of the text."""
        lines = chunk.split(b"\n")[:-1]
        bad = [len(line) for line in lines if "\udcff" in line.decode(encoding, "knflow-mark")]
        return sum(bad) <= (0.5 if len(bad) == 1 else 0.1) * (self._size + len(chunk))

    def _hinted(self, chunk: bytes, sample: bytes, guesses: list[str]) -> str | None:
        """Return the encoding that the file declares or that its neighbours have, or else None.

        A declared one need only decode the chunk cleanly. That of the neighbours counts only if the
        sample is short or ambiguous, and does not contradict it.
        """
        is_short = detection.bytes_beyond_ascii(sample) <= _SHORT_TEXT
        # Text that is saved again as UTF-8 often keeps its old declaration. But a word or two of
        # GBK may be valid UTF-8 by chance. It then reads as a few two-byte characters that follow
        # no Latin letter, which is unlike any real word.
        is_utf8 = guesses == ["utf-8"]
        if is_utf8 and (not is_short or re.search(rb"[\xe0-\xff]|[A-Za-z][\x80-\xff]", sample)):
            return None
        declared = detection.declared_encoding(self._stream.head)
        if declared and not is_utf8 and detection.decodes_cleanly(chunk, declared):
            return declared
        if len(guesses) == 1 and not is_short:
            return None
        if (hint := declared or self._neighbours()) is None or not detection.decodes(sample, hint):
            return None
        share = detection.everyday_share(sample, hint)
        return hint if (share == 1 if is_utf8 else len(guesses) > 1 or share > 0.5) else None

    def _guess(self, chunk: bytes) -> str:
        """Return the encoding of a chunk that is not ASCII. Raises InputError if it is in doubt."""
        start = chunk[: detection.SAMPLE_BYTES]
        if detection.bytes_beyond_ascii(start) > _SHORT_TEXT and detection.decodes(start, "utf-8"):
            return "utf-8"  # The usual case, without the cost of choosing a sample.
        guesses = detection.plausible_encodings(sample := detection.telling_sample(chunk))
        if found := self._hinted(chunk, sample, guesses) or (len(guesses) == 1 and guesses[0]):
            return found
        is_mostly_utf8 = not chunk.decode(errors="ignore").isascii()
        is_skipped = self._options.errors == "skip"
        if (is_mostly_utf8 or is_skipped) and self._has_few_bad_lines(chunk, "utf-8"):
            return "utf-8"  # A few damaged lines, and not another encoding.
        line = self._line + count_lines(chunk[: int(np.argmax(as_bytes(chunk) >= 128))])
        is_one_fault = detection.bytes_beyond_ascii(sample) <= 4
        raise Refusal(
            f"{self._stream.name}, line {line}: not valid UTF-8, and its encoding is in doubt"
            f"{_readings(chunk, guesses)}",
            [{"errors": "skip"}] * (is_one_fault and self._has_few_bad_lines(chunk, "utf-8")),
        )

    def _refusal(self, chunk: bytes, encoding: str, at: int, can_skip: bool) -> InputError:
        line = self._line + count_lines(chunk[:at])
        contrast = ", though the lines before it are" if line > 1 else ""
        problem = f"{self._stream.name}, line {line}: not valid {self.encoding_name.upper()}"
        if not can_skip:
            return InputError(
                f"{problem}{contrast}.\nA JSON array has many records on this line, so it cannot "
                "be left out. Remove the bad bytes with `iconv -c`."
            )
        if self._has_few_bad_lines(chunk, encoding):
            return Refusal(f"{problem}{contrast}.", [{"errors": "skip"}])
        others = (
            [] if self._size else detection.plausible_encodings(detection.telling_sample(chunk))
        )
        return InputError(f"{problem}{contrast}. Nor is much of the rest{_readings(chunk, others)}")

    def _decode(self, chunk: bytes, encoding: str | None, can_skip: bool) -> bytes:
        if encoding is None or (
            encoding == "utf-8" and self._line > _SHORT_FILE and is_utf8(chunk)
        ):
            return chunk
        try:
            text = chunk.decode(encoding)
            return chunk if encoding == "utf-8" else text.encode()
        except UnicodeDecodeError as error:
            with suppress(KeyError, UnicodeError):
                text = chunk.decode(detection.WIDER[encoding])
                self.encoding = detection.WIDER[encoding]
                return text.encode()
            if self._options.errors == "strict" or not can_skip:
                raise self._refusal(chunk, encoding, error.start, can_skip) from None
        # Line by line, so that a lost byte cannot take the line break and the next line with it.
        marked = "\n".join(line.decode(encoding, "knflow-mark") for line in chunk.split(b"\n"))
        text, count = re.subn(r"(?m)^[^\n\udcff]*+\udcff.*", SKIPPED.decode(), marked)
        self._report.drop(BAD_BYTES, count)
        return text.encode()
