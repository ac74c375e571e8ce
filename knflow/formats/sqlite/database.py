"""Open model.sqlite. This module loads no kernels, so it starts quickly."""

import json
import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from knflow.errors import ModelError
from knflow.formats.info import ModelInfo, check_version, damaged
from knflow.formats.sqlite import schema
from knflow.runtime.thresholds import threshold
from knflow.text.spelling import Spelling
from knflow.text.vocabulary import Vocabulary

MAGIC = b"SQLite format 3\0"
_MUST_WAIT = ("SQLITE_BUSY", "SQLITE_READONLY_ROLLBACK")
_BUSY_SECONDS = 600  # How long a query waits for another program's VACUUM.
_ROWS_AT_ONCE = threshold(1 << 14, 5)


class Database:
    """A read-only connection to a model.sqlite, which threads may share.

    It takes SQLite's locks, so others may write to the file meanwhile, as VACUUM does. It goes on
    reading the file that it opened, even once that is replaced. `facts` has all the metadata, and
    `info` the part that describes the model. The constructor raises ModelError if the file is
    damaged, is not a knflow model or has a newer version.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        with path.open("rb") as file:
            header = file.read(100).ljust(100, b"\0")
        page_size, pages, version, application = (
            int.from_bytes(header[at : at + size])
            for at, size in ((16, 2), (28, 4), (60, 4), (68, 4))
        )
        if path.stat().st_size < max(page_size * pages, 100):
            raise damaged(path, "it is cut off")
        if application != schema.APPLICATION_ID:
            raise ModelError(f"{path} is a database, but not a knflow model. Name another file.")
        check_version(path, version, schema.VERSION)
        self.version = version
        self._name, self._identity = str(path.resolve()), path.stat()
        self._connections = [self._connect("mode=ro"), self._connect("mode=ro&immutable=1")]
        try:
            self._connections[0].execute("PRAGMA schema_version").fetchall()
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname in _MUST_WAIT:
                raise self._error(error) from None
            self._connections.pop(0).close()  # It cannot be locked, as on a read-only disk.
        try:
            self.query(f"PRAGMA mmap_size = {self._identity.st_size}")  # It spares copying pages.
            self.facts = {
                key: json.loads(value)
                for key, value in self.query("SELECT key, value FROM metadata")
            }
            self.info = ModelInfo.from_json(self.facts)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise damaged(path, f"its metadata: {error}") from None

    def __del__(self) -> None:
        for connection in getattr(self, "_connections", ()):
            connection.close()

    def _connect(self, mode: str) -> sqlite3.Connection:
        address = f"{Path(self._name).as_uri()}?{mode}"
        return sqlite3.connect(address, timeout=_BUSY_SECONDS, uri=True, check_same_thread=False)

    def _execute(self, sql: str, values: Sequence[Any]) -> sqlite3.Cursor:
        """Start a query, on the connection that takes locks for as long as the file has its name.

        After that no one can open it to write, and a journal of that name is another file's.
        """
        with suppress(OSError):
            if os.path.samestat(os.stat(self._name), self._identity):
                return self._connections[0].execute(sql, values)
        return self._connections[-1].execute(sql, values)

    def _error(self, error: Exception) -> ModelError:
        if getattr(error, "sqlite_errorname", "") in _MUST_WAIT:
            return ModelError(
                f"another program is writing to {self.path}, or was stopped while it did. Let it "
                "finish, or open the file once with sqlite3, which undoes half a write."
            )
        return damaged(self.path, error)

    def query(self, sql: str, *values: Any) -> list[Any]:
        """Run SQL with these parameters, and return all rows. Raises ModelError if it fails."""
        try:
            with self._lock:
                return self._execute(sql, values).fetchall()
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._error(error) from None

    def batches(self, sql: str, *values: Any) -> Iterator[list[tuple[Any, ...]]]:
        """Yield a long result some thousands of rows at a time, as a tuple for each column."""
        try:
            with self._lock:
                cursor = self._execute(sql, values)
            while True:
                with self._lock:
                    rows = cursor.fetchmany(_ROWS_AT_ONCE)
                if not rows:
                    return
                yield list(zip(*rows, strict=True))
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._error(error) from None

    @cached_property
    def has_index(self) -> bool:
        """This is true if the prediction index has been added, as the stage BuildIndex does."""
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE name = 'predictions'"))

    @cached_property
    def vocabulary(self) -> Vocabulary:
        # In SQLite 3.34 and before, group_concat would stop at a NUL.
        sql = "SELECT CAST(ifnull(token, '') AS BLOB) FROM vocabulary ORDER BY id"
        vocabulary = Vocabulary(b"".join(b"\n".join([*each, b""]) for [each] in self.batches(sql)))
        if len(vocabulary) != self.info.ngrams[0]:
            raise damaged(self.path, "its vocabulary has the wrong size")
        return vocabulary

    @cached_property
    def spelling(self) -> Spelling:
        return Spelling(self.vocabulary, self.info.text.unit)

    def context_key(self, context: Sequence[int]) -> bytes:
        """Return the text of a context, as the bytes that the database holds."""
        text = self.spelling.spell([*map(self.vocabulary.token, context)])
        return text.encode("utf-8", "surrogateescape")
