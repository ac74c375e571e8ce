"""The vocabulary of model.sqlite, which is read only when a few look-ups no longer suffice."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property
from typing import Any

from knflow.formats.info import damaged
from knflow.runtime.arrays import Bytes, as_bytes
from knflow.runtime.thresholds import threshold
from knflow.text.specials import FIRST_TOKEN, SPECIALS
from knflow.text.vocabulary import Vocabulary
from knflow.text.words import WordTable

_MOST_QUERIES = threshold(2000, 12)  # They find about a hundred words.
_TOKENS = "SELECT CAST(ifnull(token, '') AS BLOB) FROM vocabulary"


def read_vocabulary(database: Any) -> Bytes:
    """Return the bytes of a `Database`'s whole vocabulary. Raises ModelError if it is damaged."""
    # In SQLite 3.34 and before, group_concat would stop at a NUL.
    data = b"".join(
        b"\n".join([*each, b""]) for [each] in database.batches(f"{_TOKENS} ORDER BY id")
    )
    if data.count(b"\n") != database.info.ngrams[0]:
        raise damaged(database.path, "its vocabulary has the wrong size")
    return as_bytes(data)


class StoredVocabulary(Vocabulary):
    """Finds its first tokens by bisecting the table, whose ids are in code-point order."""

    def __init__(self, database: Any) -> None:
        self._database, self._queries, self._offsets = database, 0, None

    @cached_property
    def array(self) -> Bytes:  # type: ignore[override]
        return read_vocabulary(self._database)

    def __len__(self) -> int:
        return int(self._database.info.ngrams[0])

    @cached_property
    def _whole(self) -> Vocabulary:
        return Vocabulary(self.array, self.offsets)

    @property
    def table(self) -> WordTable:
        return self._whole.table

    def _word(self, index: int) -> bytes:
        self._queries += 1
        if not (rows := self._database.query(f"{_TOKENS} WHERE id = ?", int(index))):
            raise damaged(self._database.path, "its vocabulary lacks a token")
        return rows[0][0]

    def _token(self, index: int) -> str:
        if self._queries >= _MOST_QUERIES:
            self.token = self._whole.token
            return self.token(index)
        return self._word(index).decode(errors="surrogateescape")

    def _id_of(self, token: str, missing: int) -> int:
        if self._queries >= _MOST_QUERIES:
            self.id_of = self._whole.id_of
            return self.id_of(token, missing)
        if token in SPECIALS:
            return SPECIALS.index(token)
        try:
            word = token.encode(errors="surrogateescape")
        except UnicodeError:
            return missing
        found = bisect_left(range(len(self)), word, FIRST_TOKEN, key=self._word)
        return found if found < len(self) and self._word(found) == word else missing

    @cached_property
    def token(self) -> Callable[[int], str]:
        return self._token

    @cached_property
    def id_of(self) -> Callable[[str, int], int]:
        return self._id_of
