"""Read a pipe line by line as it arrives, since its writer may be waiting for each answer."""

import codecs
import io
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

from knflow.options import ReadOptions
from knflow.runtime.thresholds import threshold
from knflow.text import compression
from knflow.text.archives import ByteStream, unwrap
from knflow.text.decoding import Decoder, count_lines
from knflow.text.detection import marked_encoding
from knflow.text.neighbours import encoding_of_the_shell
from knflow.text.report import ReadingReport

_PIECE_BYTES = threshold(1 << 18, 30)


def _pieces(name: str, file: Any) -> Iterator[bytes]:
    """Yield a buffered binary file's bytes as they come, unpacked if they are compressed."""
    read, first = partial(file.read1, _PIECE_BYTES), b""
    while len(first) < compression.HEADER_BYTES and b"\n" not in first and (piece := read()):
        first += piece
    if not compression.codec_of(first):
        return chain([first], iter(read, b""))
    streams = unwrap(ByteStream(name, file, taken=first))
    return chain.from_iterable(iter(partial(each.read, _PIECE_BYTES), b"") for each in streams)


def _whole_lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    waiting: list[bytes] = []
    for piece in pieces:
        lines, feed, rest = piece.rpartition(b"\n")
        if feed:
            yield b"".join([*waiting, lines, feed])
            waiting = []
        waiting.append(rest)
    if any(waiting):
        yield b"".join([*waiting, b"\n"])


def arriving_lines(name: str, file: Any) -> Iterator[bytes]:
    """Yield chunks of the whole lines that have arrived, as bytes."""
    return _whole_lines(_pieces(name, file))


def arriving_text(name: str, file: Any) -> Iterator[str]:
    """Yield each line that has arrived, decoded as a corpus is.

    Raises InputError for a line whose encoding is in doubt.
    """
    pieces = _pieces(name, file)
    pieces = chain([first := next(pieces, b"")], pieces)
    if encoding := marked_encoding(first):  # UTF-16 cannot be cut into lines as bytes.
        pieces = (text.encode() for text in codecs.iterdecode(pieces, encoding, "replace"))
    likely, line = encoding_of_the_shell(), 1
    decoder_of = partial(Decoder, options=ReadOptions(), neighbours=lambda: likely)
    for chunk in _whole_lines(pieces):
        decoder = decoder_of(ByteStream(name, io.BytesIO(chunk)), report=ReadingReport(), line=line)
        yield from b"".join(decoder).decode().split("\n")[:-1]
        if decoder.encoding:  # Earlier lines are the best hint for a short one.
            likely = None if decoder.encoding == "utf-8" else decoder.encoding
        line += count_lines(chunk)
