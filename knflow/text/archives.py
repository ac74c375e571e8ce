"""Open compressed files and archives, known by their content, as streams."""

import io
import re
import shutil
import struct
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, Self

from knflow.errors import InputError
from knflow.runtime.parallel import Budget
from knflow.text import compression
from knflow.text.sources import is_hidden

MAX_DEPTH = 8
HEAD_BYTES = 1 << 16
_DOCUMENT_MEMBERS = {"[Content_Types].xml", "META-INF/container.xml", "META-INF/manifest.xml"}
_ZIP_MEMBER, _ZIP_END, _ZIP_END_BYTES = b"PK\x03\x04", b"PK\x05\x06", 22
# A name with zeros after it, and then either the numbers in octal or the magic word. Old archives
# lack the word, and in a damaged header one of the two is still there.
_TAR_HEADER = re.compile(
    rb"(?s)(?=.{0,156}\0)(?:[^\0].{99}(?=.{24}.{0,11}[0-7])[0-7 \0]{56}|.{257}ustar[ \0])"
)
WRAPPER_SUFFIXES = (".gz", ".tgz", ".bz2", ".xz", ".zst", ".deflate", ".zip", ".tar")
DAMAGE = (*compression.FAULTS, tarfile.TarError, zipfile.BadZipFile)


def damaged(name: str, cause: object) -> InputError:
    """Return the error to raise for a file that is cut off or damaged."""
    return InputError(f"{name} is cut off or damaged ({cause}). Download it again.")


@contextmanager
def _blaming(name: str, *also: type[Exception]) -> Iterator[None]:
    """Turn an error from reading or decompressing into an InputError that names the file."""
    faults: tuple[type[Exception], ...] = (*DAMAGE, *also)
    try:
        yield
    except faults as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {name}: {error.strerror}.") from None
        raise damaged(name, error) from None


class ByteStream(io.BufferedIOBase):
    """A named file of bytes whose start, `head`, can be examined before it is read.

    Making or reading one raises InputError if the file is unreadable or damaged.
    """

    def __init__(
        self, name: str, file: IO[bytes], in_archive: bool = False, taken: bytes = b""
    ) -> None:
        """Open the stream. `taken` is what has been read from `file` already."""
        self.name, self.in_archive, self._file = name, in_archive, file
        self.package: zipfile.ZipFile | None = None  # If this is a document that is a zip file.
        self.is_decompressed = self._has_failed = False
        with _blaming(name):
            self.head = self._unread = taken + file.read(HEAD_BYTES)
        self._is_short = len(self.head) - len(taken) < HEAD_BYTES  # Then it has all been read.

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        everything = size is None or size < 0
        cut = len(self._unread) if everything else size
        data, self._unread = self._unread[:cut], self._unread[cut:]
        if self._is_short or len(data) == size:
            return data
        with _blaming(self.name):
            self._has_failed = True  # Unless the next line succeeds.
            data += self._file.read(-1 if size is None or everything else size - len(data))
        self._has_failed = False
        return data

    def verify_rest(self, most: int = 1 << 62) -> None:
        """Read and discard what is left, up to `most` bytes, since a checksum comes last."""
        if (self.is_decompressed or self.in_archive) and not (self.package or self._has_failed):
            while most > 0 and (piece := self.read(16 * HEAD_BYTES)):
                most -= len(piece)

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
    """A tar header that raises EOFError where an archive is cut off or damaged.

    tarfile would take a missing header for the end of the archive, but a real end has zero blocks.
    """

    @classmethod
    def fromtarfile(cls, archive: Any) -> Self:
        follows_zeros, archive.follows_zeros = getattr(archive, "follows_zeros", False), False
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            archive.follows_zeros = (kind := type(error).__name__) == "EOFHeaderError"
            if archive.follows_zeros or (follows_zeros and kind == "EmptyHeaderError"):
                raise
            raise EOFError(str(error)) from None


class _WholeBlocks:
    """A stream with zeros added to fill its last block, which tar does not need to be whole."""

    def __init__(self, stream: ByteStream) -> None:
        self._stream, self._size = stream, 0

    def read(self, size: int) -> bytes:
        data = self._stream.read(size) or bytes(-self._size % tarfile.BLOCKSIZE)
        self._size += len(data)
        return data


def _tar_members(stream: ByteStream) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and the open file of each member, also of archives that were joined."""
    blocks: Any = _WholeBlocks(stream)
    with (
        _blaming(stream.name),
        tarfile.open(fileobj=blocks, mode="r|", tarinfo=_WholeHeader, ignore_zeros=True) as tar,
    ):
        for member in tar:
            if member.isfile() and (file := tar.extractfile(member)):
                yield member.name, file


def _check_directory(archive: zipfile.ZipFile, whole: IO[bytes]) -> None:
    """Raise BadZipFile if a member lies outside the archive's directory, where zipfile looks."""
    listed = {member.header_offset: member for member in archive.infolist()}
    ends = {0}
    for start, member in sorted(listed.items()):  # A remote file is quickest read in order.
        whole.seek(max(start, 0) + 26)
        ends.add(start + 30 + sum(struct.unpack("<HH", whole.read(4))) + member.compress_size)
    for end in sorted(ends - listed.keys()):
        whole.seek(max(end, 0))
        gap = whole.read(28).find(_ZIP_MEMBER)  # A data descriptor of up to 24 bytes may be first.
        if gap >= 0 and end + gap not in listed:
            raise zipfile.BadZipFile("it has members that its directory does not list")
    whole.seek(max(whole.seek(0, io.SEEK_END) - HEAD_BYTES - _ZIP_END_BYTES, 0))
    after = (tail := whole.read())[tail.rfind(_ZIP_END) + _ZIP_END_BYTES + len(archive.comment) :]
    if after.strip(b"\0\r\n") or min(listed, default=0) < 0:
        raise zipfile.BadZipFile("it does not end with its directory")


def _zip_members(stream: ByteStream) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and the open file of each member of a zip archive, in order of name.

    A document that is a zip file, such as an EPUB, is yielded whole, with `stream.package` set.
    """
    with (
        stream.seekable_file() as whole,
        _blaming(stream.name, ValueError, NotImplementedError, struct.error),
        zipfile.ZipFile(whole) as archive,
    ):
        _check_directory(archive, whole)
        if _DOCUMENT_MEMBERS.intersection(archive.namelist()):
            stream.package = archive
            yield "", whole
            return
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            try:
                file = archive.open(member)  # A folder too, since this checks its name.
            except (RuntimeError, NotImplementedError) as error:
                raise InputError(f"cannot open {stream.name}: {error}. Unpack it first.") from None
            with file:
                if not member.is_dir():
                    yield member.filename, file


def _codec(stream: ByteStream) -> compression.Codec | None:
    return compression.codec_of(stream.head, "" if stream.is_decompressed else stream.name)


def _members(stream: ByteStream) -> Iterator[tuple[str, IO[bytes]]] | None:
    if stream.head[:4] in (_ZIP_MEMBER, _ZIP_END):
        return _zip_members(stream)
    return _tar_members(stream) if _TAR_HEADER.match(stream.head) else None


def refuse_broken_wrapper(stream: ByteStream, is_text: bool) -> None:
    """Raise InputError if a file is named as a wrapper, but is neither that nor text.

    A browser may have unpacked it. But a wrapper's first few bytes may look like text too.
    """
    is_text = is_text and (b"\n" in stream.head or len(stream.head) > tarfile.BLOCKSIZE)
    names = (".tar", ".tar.gz", ".tgz") if stream.is_decompressed else WRAPPER_SUFFIXES
    if not is_text and stream.name.lower().endswith(names):
        raise damaged(stream.name, "it does not start as its name says")


def is_wrapped(stream: ByteStream) -> bool:
    """Return whether a stream is compressed or is an archive."""
    return bool(_codec(stream) or _members(stream))


def unwrap(
    stream: ByteStream, budget: Budget | None = None, depth: int = 0
) -> Iterator[ByteStream]:
    """Yield every plain file inside `stream`, or `stream` itself if it is plain.

    Hidden members are skipped. Read each file before asking for the next. Raises InputError if an
    archive is damaged, is nested more than MAX_DEPTH deep, or needs more memory than `budget`.
    """
    if depth > MAX_DEPTH:
        raise InputError(
            f"{stream.name} is wrapped more than {MAX_DEPTH} times. Unpack the outer layers first."
        )
    if codec := _codec(stream):
        unpacked = compression.Decompressed(stream.name, stream, codec, budget)
        inner = ByteStream(stream.name, io.BufferedReader(unpacked), stream.in_archive)
        inner.is_decompressed = True
        yield from unwrap(inner, budget, depth + 1)
    elif members := _members(stream):
        for name, file in members:
            if stream.package:
                yield stream
            elif not is_hidden(name):
                member = ByteStream(f"{stream.name}:{name}", file, in_archive=True)
                yield from unwrap(member, budget, depth + 1)
    else:
        yield stream
