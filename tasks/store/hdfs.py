"""Files on HDFS, and on any other file system that Hadoop has a driver for.

An address is a URL such as hdfs://namenode/news or viewfs://cluster/news. It is handed to Hadoop
as it is, so spaces and other characters need no quoting.
"""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

from knflow.runtime.thresholds import threshold
from knflow.text.addresses import labels_in
from tasks.store.java import HadoopError, Java, calling_java
from tasks.store.manifest import Fingerprint

_STATUS = re.compile(r"(?s).*; isDirectory=(\w+)(?:; length=(\d+))?;.*? modification_time=(\d+);")
_ETAG = re.compile(r'\} isEmptyDirectory=\w+ eTag="?(?!null )([^" ]+)')  # Of a file on S3.
_BUFFER_BYTES = 1 << 20
_PIECE_BYTES = threshold(16 << 20, 1000)


class Status(NamedTuple):
    """This describes a file or a folder. `modified` is in milliseconds since the epoch."""

    address: str
    is_folder: bool
    size: int
    modified: int
    etag: str = ""

    @property
    def name(self) -> str:
        return self.address.rpartition("/")[2]


def literal(address: str) -> str:
    """Return the glob that matches only this address."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", address)


@contextmanager
def _at(address: str, verb: str) -> Iterator[tuple[Java, Any, Any]]:
    """Yield the JVM, the address's file system and its Hadoop Path. `verb` words an error."""
    with calling_java(f"{verb} {address}") as java:
        path = java.path(address)
        yield java, path.getFileSystem(java.conf), path


def _statuses(java: Java, array: Any, asked: str) -> list[Status]:
    """Convert a whole array of FileStatus at once. A call for each field would take far longer."""
    if array is None:
        return []
    array = java.recast(array, "org.apache.hadoop.fs.FileStatus")
    addresses = java.texts(java["org.apache.hadoop.fs.FileUtil"].stat2Paths(array))
    if labels_in(asked):  # Hadoop has put the password into each.
        addresses = ["/".join([*asked.split("/")[:3], *a.split("/")[3:]]) for a in addresses]
    found = []
    for address, text in zip(addresses, java.texts(array), strict=True):
        if not (fields := _STATUS.match(text)):
            raise HadoopError(f"cannot understand Hadoop's description of {address}")
        facts = fields[1] == "true", int(fields[2] or 0), int(fields[3])
        found.append(Status(address, *facts, etag[1] if (etag := _ETAG.search(text)) else ""))
    return sorted(found)


def has_driver(scheme: str) -> bool:
    """Return whether Hadoop, as it is installed and configured, can read a scheme's addresses."""
    from py4j.protocol import Py4JJavaError

    with calling_java(f"look for a driver for {scheme}://") as java, suppress(Py4JJavaError):
        return bool(java["org.apache.hadoop.fs.FileSystem"].getFileSystemClass(scheme, java.conf))
    return False


def matching(pattern: str) -> list[Status]:
    """Return the files and folders that a glob matches."""
    with _at(pattern, "find") as (java, system, path):
        return _statuses(java, system.globStatus(path), pattern)


def listing(folder: str) -> list[Status]:
    """Return what is in a folder, or nothing if there is no such folder."""
    with _at(folder, "list") as (java, system, path):
        return _statuses(java, system.listStatus(path), folder) if system.exists(path) else []


def absolute(folder: str) -> str:
    """Return a folder's full address. A relative path starts at the user's home on the cluster."""
    with _at(folder, "find") as (_, system, path):
        return str(system.makeQualified(path).toString())


def resolved(address: str) -> str:
    """Return where an address really leads, past symbolic links and the mount points of ViewFS."""
    with _at(address, "find") as (_, system, path):
        return str(system.resolvePath(path).toString())


def make_folder(address: str) -> None:
    """Make a folder and those above it, unless they exist."""
    with _at(address, "make") as (_, system, path):
        system.mkdirs(path)


def remove(address: str) -> None:
    """Delete a file or a whole folder, if it is there."""
    with _at(address, "delete") as (_, system, path):
        system.delete(path, True)


def rename(address: str, new_address: str) -> None:
    """Move a file or a folder. Raises HadoopError if the file system refuses."""
    with _at(address, "rename") as (java, system, path):
        if not system.rename(path, java.path(new_address)):
            raise HadoopError(f"Hadoop could not rename {address}. Run the build again.")


def copy(address: str, new_address: str) -> None:
    """Copy a file, and make the folders above the copy."""
    with _at(address, "copy") as (java, system, path):
        streams = system.open(path), system.create(java.path(new_address), True)
        java["org.apache.hadoop.io.IOUtils"].copyBytes(*streams, _BUFFER_BYTES, True)


def upload(file: Path, address: str) -> None:
    """Copy a local file to an address, and make the folders above it."""
    with (
        tempfile.TemporaryDirectory(prefix="knflow-") as folder,
        _at(address, "write") as (java, system, path),
    ):
        # Under the C locale, a JVM can only open local files whose names are ASCII.
        (link := Path(folder, "upload")).symlink_to(file.resolve())
        streams = java["java.io.FileInputStream"](str(link)), system.create(path, True)
        java["org.apache.hadoop.io.IOUtils"].copyBytes(*streams, _BUFFER_BYTES, True)


class _RemoteFile(io.RawIOBase):
    """The JVM reads this file. Py4J is slow with bytes, so they pass through a local file."""

    def __init__(self, address: str, decompressed: bool) -> None:
        self._address, self._position, self._is_seekable = address, 0, not decompressed
        with _at(address, "open") as (java, system, path):
            self._stream = system.open(path)
            if decompressed:
                codecs = java["org.apache.hadoop.io.compress.CompressionCodecFactory"](java.conf)
                self._stream = codecs.getCodec(path).createInputStream(self._stream)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._is_seekable

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _at(self._address, "read") as (_, system, path):
            if whence != io.SEEK_SET:
                is_relative = whence == io.SEEK_CUR
                offset += self._position if is_relative else system.getFileStatus(path).getLen()
            if offset < 0:
                raise OSError("cannot seek to before the start of a file")
            self._stream.seek(offset)
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        with (
            tempfile.NamedTemporaryFile(prefix="knflow-") as piece,
            calling_java(f"read {self._address}") as java,
        ):
            out = java["java.io.FileOutputStream"](piece.name)
            size = min(len(buffer), _PIECE_BYTES)
            java["org.apache.commons.io.IOUtils"].copyLarge(self._stream, out, 0, size)
            out.close()
            count: int = piece.readinto(buffer)
        self._position += count
        return count

    def close(self) -> None:
        if not self.closed and hasattr(self, "_stream"):
            with calling_java(f"close {self._address}"):
                self._stream.close()
        super().close()


def open_file(address: str, decompressed: bool = False) -> IO[bytes]:
    """Open a file to read it. With `decompressed`, Hadoop's codec for its suffix is applied."""
    return io.BufferedReader(_RemoteFile(address, decompressed), _BUFFER_BYTES)


def read(address: str, offset: int, size: int) -> bytearray:
    """Return `size` bytes of a file from `offset` on, or fewer if the file ends before."""
    data, done = bytearray(size), 0
    with _RemoteFile(address, decompressed=False) as file:
        if offset:
            file.seek(offset)
        while done < size and (count := file.readinto(memoryview(data)[done:])):
            done += count
    return data if done == size else data[:done]


@lru_cache(maxsize=1 << 18)
def checksum(address: str) -> str | None:
    """Return the file system's own checksum of a file, or None. Object stores may have none."""
    with _at(address, "check") as (_, system, path):
        found = system.getFileChecksum(path)
        return None if found is None else str(found.getBytes()[: found.getLength()].hex())


def _fingerprint(file: Status) -> Fingerprint:
    return Fingerprint(file.size, checksum(file.address) or f"modified {file.modified}")


def fingerprint(address: str) -> Fingerprint | None:
    """Return a file's size and the file system's own checksum, or None if it is missing."""
    return next(map(_fingerprint, matching(literal(address))), None)


def fingerprints(folder: str) -> dict[str, Fingerprint]:
    """Return the size and the file system's own checksum of each file in a folder, by name."""
    return {file.name: _fingerprint(file) for file in listing(folder) if not file.is_folder}
