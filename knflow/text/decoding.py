"""Turn one file's bytes into chunks of whole lines, in UTF-8, each ended by a line feed."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from knflow.errors import InputError
from knflow.options import ReadOptions
from knflow.runtime.arrays import as_bytes
from knflow.text.account import Account
from knflow.text.archives import Stream
from knflow.text.characters import is_utf8
from knflow.text.detection import SAMPLE_BYTES, marked_encoding, plausible_encodings

READ_BYTES = 1 << 20
MAX_LINE_BYTES = 256 << 20
SKIPPED = "\ufeff\x1c\ufeff".encode()  # Holds the place of a line left out. It has no tokens.
_SHORT_FILE = 20_000  # Lines. So many are not worth loading a kernel for.
BAD_BYTES = "lines with bad bytes"
_NAMES = {"cp950": "big5", "cp932": "shift-jis", "cp1252": "windows-1252"}
_SUPERSETS = {"gbk": "gb18030", "gb2312": "gb18030", "big5": "cp950", "utf-8-sig": "utf-8"}

# A lone surrogate is invalid in UTF-8, so the line that holds one is found like any bad line.
codecs.register_error("knflow-mark", lambda error: ("\udcff", getattr(error, "end", 0)))


def count_lines(chunk: bytes) -> int:
    return int(np.count_nonzero(as_bytes(chunk) == 10))


def too_long(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: longer than {MAX_LINE_BYTES >> 20} MB, the limit for one line or "
        "record. Break it into several."
    )


def _with_line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in filter(None, pieces):
        if after_return and piece.startswith(b"\n"):
            piece = piece[1:]
        after_return = piece.endswith(b"\r")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def _as_utf8(pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    for text in codecs.iterdecode(pieces, encoding, "knflow-mark"):
        yield text.encode("utf-8", "surrogatepass")


def _whole_lines(pieces: Iterable[bytes], refusal: Callable[[], InputError]) -> Iterator[bytes]:
    unfinished = bytearray()
    for piece in pieces:
        cut = piece.rfind(b"\n") + 1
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


def undecoded_lines(stream: Stream) -> Iterator[bytes]:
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
    """The lines of one file. `encoding` is settled by the first bytes that are not ASCII."""

    def __init__(self, stream: Stream, options: ReadOptions, account: Account) -> None:
        self._stream, self._options, self._account = stream, options, account
        self._line = 1
        marked = marked_encoding(stream.head) if options.format != "raw" else None
        given = options.encoding
        if given in ("utf-16", "utf-32"):
            given = marked if marked and marked.startswith(given) else f"{given}-le"
        self.encoding = _SUPERSETS.get(given, given) if given else marked
        self.wide = self.encoding is not None and "\n".encode(self.encoding) != b"\n"

    @property
    def encoding_name(self) -> str:
        return _NAMES.get(self.encoding or "", self.encoding or "utf-8")

    def __iter__(self) -> Iterator[bytes]:
        pieces: Iterable[bytes] = iter(partial(self._stream.read, READ_BYTES), b"")
        if self._options.format == "raw":
            yield from _whole_lines(pieces, self._too_long)
            return
        if self.wide and self.encoding:
            pieces = _as_utf8(pieces, self.encoding)
        chunks = _whole_lines(_with_line_feeds(pieces), self._too_long)
        for chunk in chunks:
            if self.encoding is None and not chunk.isascii():
                chunk += next(chunks, b"")  # The sample may begin at the chunk's very end.
                self.encoding = self._guess(chunk)
            decoded = self._decode(chunk)
            yield decoded.removeprefix(codecs.BOM_UTF8) if self._starts_marked(decoded) else decoded
            self._line += count_lines(chunk)

    def _too_long(self) -> InputError:
        return too_long(self._stream.name, self._line)

    def _starts_marked(self, decoded: bytes) -> bool:
        return self._line == 1 and not decoded.startswith(SKIPPED)

    def _guess(self, chunk: bytes) -> str:
        first = int(np.argmax(as_bytes(chunk) >= 128))
        start = max(first - 8, 0)
        lines = chunk[start : start + 32 * SAMPLE_BYTES].split(b"\n")
        telling = [line for line in lines if not line.isascii()]
        guesses = plausible_encodings(b"\n".join(telling)[:SAMPLE_BYTES])
        if len(guesses) == 1:
            return guesses[0]
        bad = sum(line.decode(errors="ignore").encode() != line for line in telling)
        if not guesses and 2 * bad <= self._line + count_lines(chunk):
            return "utf-8"  # A few damaged lines, not another encoding.
        names = " or ".join(_NAMES.get(guess, guess) for guess in guesses)
        raise InputError(
            f"{self._stream.name}, line {self._line + count_lines(chunk[:first])}: not valid "
            f"UTF-8, and its encoding is in doubt{f' (it could be {names})' * bool(names)}.\n"
            "Pass --encoding to name it."
        )

    def _decode(self, chunk: bytes) -> bytes:
        if self.encoding is None:
            return chunk
        encoding = "utf-8" if self.wide else self.encoding
        if encoding == "utf-8" and self._line > _SHORT_FILE and is_utf8(chunk):
            return chunk
        try:
            text = chunk.decode(encoding)
            return chunk if encoding == "utf-8" else text.encode()
        except UnicodeDecodeError as error:
            if self._options.errors == "strict":
                line = self._line + count_lines(chunk[: error.start])
                before = ", though the lines before it are" * (line > 1)
                raise InputError(
                    f"{self._stream.name}, line {line}: not valid "
                    f"{self.encoding_name.upper()}{before}.\nPass --errors skip to leave such "
                    "lines out, or --encoding to name another encoding."
                ) from None
        # Line by line, so that a lost byte cannot take the line break and the next line with it.
        marked = "\n".join(line.decode(encoding, "knflow-mark") for line in chunk.split(b"\n"))
        text, count = re.subn(r"(?m)^[^\n\udcff]*+\udcff.*", SKIPPED.decode(), marked)
        self._account.drop(BAD_BYTES, count)
        return text.encode()
