"""Open model.sqlite, and read its index. This module loads no kernels, so it starts quickly."""

import json
import sqlite3
import threading
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from knflow.errors import ModelError
from knflow.formats import sqlite_schema as schema
from knflow.formats.info import ModelInfo, check_version, damaged
from knflow.text.vocabulary import Vocabulary

MAGIC = b"SQLite format 3\0"


class Database:
    """A model.sqlite. It goes on reading the file that it opened, even once that is replaced."""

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
        address = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
        self._connection = sqlite3.connect(address, uri=True, check_same_thread=False)
        try:
            facts = {
                key: json.loads(value)
                for key, value in self.query("SELECT key, value FROM metadata")
            }
            self.info = ModelInfo.from_json(facts)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise damaged(path, f"its metadata: {error}") from None

    def __del__(self) -> None:
        if hasattr(self, "_connection"):
            self._connection.close()

    def query(self, sql: str, *values: Any) -> list[Any]:
        try:
            with self._lock:
                return self._connection.execute(sql, values).fetchall()
        except sqlite3.DatabaseError as error:
            raise damaged(self.path, error) from None

    def lines(self, rest: str, *values: Any) -> bytes:
        """The BLOBs that `SELECT rest` gives, with a line feed after each row."""
        try:
            return b"\n".join(
                [*next(zip(*self.query(f"SELECT {rest}", *values), strict=True), ()), b""]
            )
        except TypeError:
            raise damaged(self.path, "a row is empty") from None

    @cached_property
    def vocabulary(self) -> Vocabulary:
        vocabulary = Vocabulary(self.lines("CAST(token AS BLOB) FROM vocabulary ORDER BY id"))
        if len(vocabulary) != self.info.ngrams[0]:
            raise damaged(self.path, "its vocabulary has the wrong size")
        return vocabulary

    def context_key(self, context: Sequence[int]) -> bytes:
        tokens = map(self.vocabulary.tokens.__getitem__, context)
        return (
            ("" if self.info.text.unit == "char" else " ")
            .join(tokens)
            .encode(errors="surrogateescape")
        )

    def ranking(self, context: Sequence[int]) -> list[list[Any]] | None:
        """A context's row in the index, if it was seen: per mode, id, probability, id, …"""
        rows = self.query(
            "SELECT r.data FROM contexts AS c CROSS JOIN rankings AS r ON r.id = c.id "
            "WHERE c.context = CAST(? AS TEXT) AND c.n = ?",
            self.context_key(context),
            len(context) + 1,
        )
        try:
            return json.loads(rows[0][0]) if rows else None
        except (ValueError, TypeError):
            raise damaged(self.path, "a row of its index is not JSON") from None
