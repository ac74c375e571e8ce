"""Open model.sqlite. This module loads no kernels, so it starts quickly."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from knflow.errors import ModelError
from knflow.formats.info import ModelInfo, check_version, damaged
from knflow.formats.sqlite import schema
from knflow.formats.sqlite.connections import MUST_WAIT, connections_to
from knflow.formats.sqlite.vocabulary import StoredVocabulary, read_vocabulary
from knflow.runtime import system
from knflow.runtime.thresholds import threshold
from knflow.text.spelling import Spelling
from knflow.text.vocabulary import SMALL, Vocabulary

MAGIC = b"SQLite format 3\0"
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
        with system.open_to_read(path) as file:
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
        try:
            self._connections = connections_to(path)
        except sqlite3.DatabaseError as error:
            raise self._error(error) from None
        try:
            self.facts = {
                key: json.loads(value)
                for key, value in self.query("SELECT key, value FROM metadata")
            }
            self.info = ModelInfo.from_json(self.facts)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise damaged(path, f"its metadata: {error}") from None

    def _error(self, error: Exception) -> ModelError:
        if getattr(error, "sqlite_errorname", "") in MUST_WAIT:
            return ModelError(
                f"another program is writing to {self.path}, or was stopped while it did. Let it "
                "finish, or open the file once with sqlite3, which undoes half a write."
            )
        return damaged(self.path, error)

    def query(self, sql: str, *values: Any) -> list[Any]:
        """Run SQL with these parameters, and return all rows. Raises ModelError if it fails."""
        try:
            with self._lock, self._connections.one() as connection:
                return connection.execute(sql, values).fetchall()
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._error(error) from None

    def batches(self, sql: str, *values: Any) -> Iterator[list[tuple[Any, ...]]]:
        """Yield a long result some thousands of rows at a time, as a tuple for each column."""
        try:
            with ExitStack() as held:
                with self._lock:
                    cursor = held.enter_context(self._connections.one()).execute(sql, values)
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
        is_large = self.info.ngrams[0] > SMALL
        return StoredVocabulary(self) if is_large else Vocabulary(read_vocabulary(self))

    @cached_property
    def spelling(self) -> Spelling:
        return Spelling(self.vocabulary, self.info.text.unit)
