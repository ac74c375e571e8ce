"""Open compressed files and archives, known by their content, as streams."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import IO, Any, Self

from knflow.errors import InputError
from knflow.runtime.thresholds import threshold
from knflow.text.sources import is_hidden

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_DEPTH = 8
HEAD_BYTES = 1 << 16
_ARRIVING_BYTES = threshold(1 << 18, 30)
_MAGIC_BYTES = 10  # Of the longest among the compressors' signatures.
_DOCUMENT_MEMBERS = {"[Content_Types].xml", "META-INF/container.xml", "META-INF/manifest.xml"}
_COMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.open,
}
DAMAGE = (
    EOFError,
    OSError,
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
    tarfile.TarError,
    zipfile.BadZipFile,
)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turn an error from reading or decompressing into an InputError that names the file."""
    try:
        yield
    except DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {name}: {error.strerror}.") from None
        raise InputError(f"{name} is cut off or damaged ({error}). Download it again.") from None


class ByteStream(io.BufferedIOBase):
    """This is a named file of bytes whose start, `head`, can be examined before it is read.

    Making or reading one raises InputError if the file is unreadable or damaged.
    """

    def __init__(
        self, name: str, file: IO[bytes], in_archive: bool = False, taken: bytes = b""
    ) -> None:
        """Open the stream. `taken` is what has been read from `file` already."""
        self.name, self.in_archive, self._file = name, in_archive, file
        self.package: zipfile.ZipFile | None = None  # If this is a document that is a zip file.
        self.is_decompressed = False
        with _blaming(name):
            self.head = self._unread = taken + file.read(HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        everything = size is None or size < 0
        cut = len(self._unread) if everything else size
        data, self._unread = self._unread[:cut], self._unread[cut:]
        if size is not None and len(data) == size:
            return data
        with _blaming(self.name):
            return data + self._file.read(-1 if size is None or everything else size - len(data))

    @contextmanager
    def seekable_file(self) -> Iterator[IO[bytes]]:
        """Yield the stream's bytes with random access: the file itself, or a temporary copy.

        The stream must not have been read from yet.
        """
        if type(self._file) is io.BufferedReader and self._file.seekable():
            self._file.seek(0)
            yield self._file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(self, copy)
            copy.seek(0)
            yield copy


class _WholeHeader(tarfile.TarInfo):
    """This tar header raises EOFError where an archive is cut off.

    tarfile would take a missing header for the end of the archive, but a real end has zero blocks.
    """

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise EOFError(str(error)) from None


def _tar_members(stream: ByteStream) -> Iterator[tuple[str, IO[bytes]]]:
    with (
        _blaming(stream.name),
        tarfile.open(fileobj=stream, mode="r|", tarinfo=_WholeHeader) as tar,
    ):
        for member in tar:
            if member.isfile() and (file := tar.extractfile(member)):
                yield member.name, file
    while stream.read(HEAD_BYTES):  # A compressor's checksum comes last.
        pass


def _zip_members(stream: ByteStream) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and the open file of each member of a zip archive, in order of name.

    A document that is a zip file, such as an EPUB, is yielded whole, with `stream.package` set.
    """
    with stream.seekable_file() as whole, _blaming(stream.name), zipfile.ZipFile(whole) as archive:
        if _DOCUMENT_MEMBERS.intersection(archive.namelist()):
            stream.package = archive
            yield "", whole
            return
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            if member.is_dir():
                continue
            try:
                file = archive.open(member)
            except (RuntimeError, NotImplementedError) as error:
                raise InputError(f"cannot open {stream.name}: {error}. Unpack it first.") from None
            with file:
                yield member.filename, file


class _Inflated(io.RawIOBase):
    """This file decompresses consecutive zlib streams, as Hadoop's default codec writes them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._inflater = file, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            waiting = self._inflater.unused_data or self._inflater.unconsumed_tail
            given = waiting or self._file.read(HEAD_BYTES)
            if self._inflater.eof:
                if not given:
                    return 0
                self._inflater = zlib.decompressobj()
            if piece := self._inflater.decompress(given, len(buffer)):
                buffer[: len(piece)] = piece
                return len(piece)
            if not given and not self._inflater.eof:
                raise EOFError("it ends before the end of its compressed data")


def _decompressor(stream: ByteStream) -> Callable[[Any], Any] | None:
    # zlib's header is only two bytes, which a text may start with too. So the name must agree.
    is_named_so = stream.name.endswith(".deflate") and not stream.is_decompressed
    if is_named_so and re.match(rb"x[\x01\x5e\x9c\xda]", stream.head):
        return lambda file: io.BufferedReader(_Inflated(file))
    found = (each for magic, each in _COMPRESSORS.items() if re.match(magic, stream.head))
    return next(found, None)


def _members(stream: ByteStream) -> Iterator[tuple[str, IO[bytes]]] | None:
    if stream.head[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
        return _zip_members(stream)
    if stream.head[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in stream.head[:157]:
        return _tar_members(stream)
    return None


def is_wrapped(stream: ByteStream) -> bool:
    """Return whether a stream is compressed or is an archive."""
    return bool(_decompressor(stream) or _members(stream))


def unwrap(stream: ByteStream, depth: int = 0) -> Iterator[ByteStream]:
    """Yield every plain file inside `stream`, or `stream` itself if it is plain.

    Hidden members are skipped. Read each file before asking for the next. Raises InputError if an
    archive is damaged or is nested more than MAX_DEPTH deep.
    """
    if depth > MAX_DEPTH:
        raise InputError(
            f"{stream.name} is wrapped more than {MAX_DEPTH} times. Unpack the outer layers first."
        )
    if decompress := _decompressor(stream):
        inner = ByteStream(stream.name, decompress(stream), stream.in_archive)
        inner.is_decompressed = True
        yield from unwrap(inner, depth + 1)
    elif members := _members(stream):
        for name, file in members:
            if stream.package:
                yield stream
            elif not is_hidden(name):
                yield from unwrap(
                    ByteStream(f"{stream.name}:{name}", file, in_archive=True), depth + 1
                )
    else:
        yield stream


def arriving_lines(name: str, file: Any) -> Iterator[bytes]:
    """Yield whole lines of a pipe as soon as they arrive, since its writer may await each answer.

    If it is compressed, it is unpacked. `file` is a buffered binary file.
    """
    read, first = partial(file.read1, _ARRIVING_BYTES), b""
    while len(first) < _MAGIC_BYTES and b"\n" not in first and (piece := read()):
        first += piece
    pieces = chain([first], iter(read, b""))
    if any(re.match(magic, first) for magic in _COMPRESSORS):
        streams = unwrap(ByteStream(name, file, taken=first))
        pieces = chain.from_iterable(iter(partial(s.read, _ARRIVING_BYTES), b"") for s in streams)
    waiting: list[bytes] = []
    for piece in pieces:
        lines, feed, rest = piece.rpartition(b"\n")
        if feed:
            yield b"".join([*waiting, lines, feed])
            waiting = []
        waiting.append(rest)
    if any(waiting):
        yield b"".join([*waiting, b"\n"])
