"""Open model.sqlite. This module loads no kernels, so it starts quickly."""

import json
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

from knflow.errors import ModelError
from knflow.formats.info import ModelInfo, check_version, damaged
from knflow.formats.sqlite import schema
from knflow.runtime.thresholds import threshold
from knflow.text.spelling import Spelling
from knflow.text.vocabulary import Vocabulary

MAGIC = b"SQLite format 3\0"
_ROWS_AT_ONCE = threshold(1 << 14, 5)


class Database:
    """This is a read-only connection to a model.sqlite, which threads may share.

    It goes on reading the file that it opened, even once that is replaced. `facts` has all the
    metadata, and `info` the part that describes the model. The constructor raises ModelError if the
    file is damaged, is not a knflow model or has a newer version.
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
        address = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
        self._connection = sqlite3.connect(address, uri=True, check_same_thread=False)
        try:
            self.query(f"PRAGMA mmap_size = {path.stat().st_size}")  # It spares copying each page.
            self.facts = {
                key: json.loads(value)
                for key, value in self.query("SELECT key, value FROM metadata")
            }
            self.info = ModelInfo.from_json(self.facts)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise damaged(path, f"its metadata: {error}") from None

    def __del__(self) -> None:
        if hasattr(self, "_connection"):
            self._connection.close()

    def query(self, sql: str, *values: Any) -> list[Any]:
        """Run SQL with these parameters, and return all rows. Raises ModelError if it fails."""
        try:
            with self._lock:
                return self._connection.execute(sql, values).fetchall()
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise damaged(self.path, error) from None

    def batches(self, sql: str, *values: Any) -> Iterator[list[tuple[Any, ...]]]:
        """Yield a long result some thousands of rows at a time, as a tuple for each column."""
        try:
            with self._lock:
                cursor = self._connection.execute(sql, values)
            while True:
                with self._lock:
                    rows = cursor.fetchmany(_ROWS_AT_ONCE)
                if not rows:
                    return
                yield list(zip(*rows, strict=True))
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise damaged(self.path, error) from None

    @cached_property
    def has_index(self) -> bool:
        """This is true if the prediction index has been added, as the stage BuildIndex does."""
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE name = 'predictions'"))

    @cached_property
    def vocabulary(self) -> Vocabulary:
        sql = "SELECT CAST(group_concat(token, char(10)) || char(10) AS BLOB) FROM vocabulary "
        sql += "WHERE id >= ? AND id < ?"
        starts = range(0, self.info.ngrams[0], _ROWS_AT_ONCE)
        pieces = (self.query(sql, start, start + _ROWS_AT_ONCE)[0][0] for start in starts)
        vocabulary = Vocabulary(b"".join(takewhile(bool, pieces)))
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
