"""Read a remote file to its last byte, across broken connections."""

import io
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from tarfile import TarError
from typing import IO, Any, NamedTuple, TypeVar
from zipfile import BadZipFile

from knflow.errors import InputError, KnflowError
from knflow.text.addresses import scheme_of, scrubbed

Result = TypeVar("Result")
PIECE_BYTES = 1 << 20  # The most that a connection is asked for at once.
_WAITS = (0.1, 0.4, 1.0, 2.0)  # In seconds, before each new try that follows no progress.
_LASTING = (ValueError, TypeError, TarError, BadZipFile)  # No second try would mend these.
_REFUSALS = ("Credential", "Authentication", "Forbidden", "GatedRepo")  # In errors' class names.


class RemoteFile(NamedTuple):
    """A file as it was listed. Its `version`, such as an ETag, changes with its content.

    A web server need not tell the size, which is then None, or the version, which is then empty.
    """

    address: str
    size: int | None
    version: str
    has_ranges: bool = True  # Whether it can be read from the middle without all that is before.


Pieces = Generator[bytes, None, None]
Connect = Callable[[RemoteFile, int], Pieces]  # It yields a file's bytes from an offset on.


def arriving(content: Any, loop: Any) -> Pieces:
    """Yield the bytes of one of aiohttp's responses, up to the last that came before any break."""
    from fsspec.asyn import sync

    async def read() -> bytes:
        try:
            return await content.read(PIECE_BYTES)
        except Exception as error:
            content.set_exception(None)  # Otherwise it would withhold what it has received.
            piece = content.read_nowait()
            content.set_exception(error)
            if not piece:
                raise
            return piece

    while piece := sync(loop, read):
        yield piece


def release(response: Any, loop: Any) -> None:
    """Be done with one of aiohttp's responses, whether or not it was read to its end."""

    def drain_and_release() -> None:
        with suppress(Exception):  # With a full buffer, its connection would stay paused for good.
            response.content.read_nowait()
        response.release()

    loop.call_soon_threadsafe(drain_and_release)


def _status(error: Exception) -> Any:
    """Return the HTTP status in an error, under any of the names that the drivers have for it."""
    holders = (error, getattr(error, "response", None))
    values = (getattr(h, name, None) for h in holders for name in ("status", "status_code", "code"))
    return next((each for each in values if isinstance(each, int)), None)


def _refuse_if_hopeless(address: str, error: Exception, tries: int) -> None:
    """Raise InputError, with the cause, unless another try at an address may succeed."""
    status, kind = _status(error) or 0, type(error).__name__
    cause = scrubbed(" ".join(str(error).split()) or kind).rstrip(".")
    if is_circular := kind == "TooManyRedirects":
        cause = "its redirections lead in a circle"
    if isinstance(error, FileNotFoundError) or status in (404, 410):
        raise InputError(f"{address}: no such file or folder. Check the address.") from None
    is_refusal = isinstance(error, PermissionError) or status in (401, 403)
    is_refusal |= kind == "error_perm" and cause.startswith("530")  # FTP's word for it.
    if is_refusal or any(word in kind for word in _REFUSALS):
        public = ", or for a public bucket set FSSPEC_S3_ANON=true" * (scheme_of(address) == "s3")
        raise InputError(
            f"access to {address} is refused ({cause}). Check the credentials{public}."
        ) from None
    is_bad_request = 400 <= status < 500 and status not in (408, 429)
    if isinstance(error, _LASTING) or is_circular or is_bad_request or tries > len(_WAITS):
        after = f" in {tries} tries" if tries > 1 else ""
        raise InputError(
            f"cannot read {address}{after}: {cause}. Check the address and the connection, "
            "and run this again."
        ) from None


def retrying(address: str, request: Callable[[], Result]) -> Result:
    """Return the result of a request to an address, which may fail a few times in a row."""
    tries = 0
    while True:
        try:
            return request()
        except KnflowError:
            raise
        except Exception as error:  # Each driver has errors of its own.
            _refuse_if_hopeless(address, error, tries := tries + 1)
        time.sleep(_WAITS[tries - 1])


class _Stream(io.RawIOBase):
    """One connection at a time. After a break or a seek, the next starts where the reader is."""

    def __init__(self, file: RemoteFile, connect: Connect) -> None:
        self._file, self._connect = file, connect
        self._pieces: Pieces | None = None
        self._position, self._unread = 0, memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.has_ranges and self._file.size is not None

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        offset += (0, self._position, self._file.size or 0)[whence]
        if offset < 0:
            raise OSError("cannot seek to before the start of a file")
        if self._pieces and 0 <= offset - self._position <= PIECE_BYTES:  # Reading on is quicker.
            while offset > self._position and self.read(offset - self._position):
                pass
        if offset != self._position:
            self._hang_up()
            self._position = offset
        return offset

    def _hang_up(self) -> None:
        if self._pieces:
            with suppress(Exception):
                self._pieces.close()
        self._pieces, self._unread = None, memoryview(b"")

    def _next_piece(self) -> bytes:
        size = self._file.size
        if size is not None and self._position >= size:
            return b""
        try:
            self._pieces = self._pieces or self._connect(self._file, self._position)
            if not (piece := next(self._pieces, b"")) and size is not None:
                raise ConnectionError(f"it ends after {self._position:,} of {size:,} bytes")
        except Exception:
            self._hang_up()
            raise
        return piece

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            self._unread = memoryview(retrying(self._file.address, self._next_piece))
        count = min(len(buffer), len(self._unread))
        buffer[:count], self._unread = self._unread[:count], self._unread[count:]
        self._position += count
        return count

    def close(self) -> None:
        self._hang_up()
        super().close()


def open_stream(file: RemoteFile, connect: Connect) -> IO[bytes]:
    """Open a file. Reading gives all its bytes, or raises InputError."""
    return io.BufferedReader(_Stream(file, connect), PIECE_BYTES)
