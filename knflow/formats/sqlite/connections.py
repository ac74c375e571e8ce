"""Read-only connections that go on reading a database after another has taken its name."""

import os
import shutil
import sqlite3
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path

from knflow.runtime import system

MUST_WAIT = ("SQLITE_BUSY", "SQLITE_READONLY_ROLLBACK")
_BUSY_SECONDS = 600  # How long a query waits for another program's VACUUM.
_LOCKING, _UNLOCKED = "mode=ro", "mode=ro&immutable=1"


def connect(path: Path, mode: str = _LOCKING, timeout: float = _BUSY_SECONDS) -> sqlite3.Connection:
    """Open a database to read it, for any thread."""
    address = path.resolve().as_uri()
    if not address.startswith("file:///"):  # SQLite takes a server's name as part of the path.
        address = address.replace("file://", "file:////", 1)
    return sqlite3.connect(f"{address}?{mode}", timeout=timeout, uri=True, check_same_thread=False)


def _mode_for(path: Path) -> str:
    """Return the mode that takes SQLite's locks, unless there are none, as on a read-only disk."""
    try:
        with closing(connect(path)) as connection:
            connection.execute("PRAGMA schema_version").fetchall()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname in MUST_WAIT:
            raise
        return _UNLOCKED
    return _LOCKING


def _is_at(path: Path, identity: os.stat_result) -> bool:
    with suppress(OSError):
        return os.path.samestat(path.stat(), identity)
    return False


class _Lasting:
    """Two connections that stay open: one that takes locks, and one for when the name is lost.

    By then no one can open the file to write, and a journal of that name is another file's.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._identity = path, path.stat()
        self._named, self._nameless = connect(path, _mode_for(path)), connect(path, _UNLOCKED)
        for connection in (self._named, self._nameless):
            weakref.finalize(self, connection.close)
        self._named.execute(f"PRAGMA mmap_size = {self._identity.st_size}")  # It spares copying.

    def one(self) -> AbstractContextManager[sqlite3.Connection]:
        """Return a context with the connection to use now."""
        return nullcontext(self._named if _is_at(self._path, self._identity) else self._nameless)


class _Brief:
    """A connection for each query, for a system where an open one would stop a rebuild.

    The file itself stays open in a way that does not. Once it has lost its name, it is copied to a
    temporary one, since SQLite opens a file only by name.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, system.open_to_read(path)
        weakref.finalize(self, self._file.close)
        self._identity, self._mode = os.fstat(self._file.fileno()), _mode_for(path)

    def _move_to_a_copy(self) -> None:
        folder = tempfile.mkdtemp(prefix="knflow-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with (path := Path(folder, self._path.name)).open("wb") as copy:
            self._file.seek(0)
            shutil.copyfileobj(self._file, copy, 1 << 20)
        self._file.close()
        self._path, self._identity, self._mode = path, path.stat(), _UNLOCKED

    @contextmanager
    def one(self) -> Iterator[sqlite3.Connection]:
        """Yield a new connection to the file that was opened at first."""
        connection = None
        with suppress(sqlite3.OperationalError):
            connection = connect(self._path, self._mode)  # Now the name cannot change.
        if not (connection and _is_at(self._path, self._identity)):
            if connection:
                connection.close()
            if not self._file.closed:
                self._move_to_a_copy()
            connection = connect(self._path, self._mode)
        with closing(connection):
            yield connection


def connections_to(path: Path) -> _Lasting | _Brief:
    """Open a database in the way that suits the system. Raises SQLite's errors of MUST_WAIT."""
    return (_Brief if system.KEEPS_OPEN_FILES else _Lasting)(path.resolve())
