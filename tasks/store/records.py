"""Records: what jobs read and write. The key is a partition, and the value a labelled table."""

import base64
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any, Self

from knflow.formats import blocks

SUMMARY = -1  # The key of the vocabulary-sized tables, which the client and later jobs need.


class Role(StrEnum):
    PASSAGE = auto()
    UNIGRAMS = auto()
    PLAN = auto()
    COUNTS = auto()
    OPENINGS = auto()  # Counts of sentence starts, on their way down to their own order.
    STARTS = auto()
    ENDS = auto()
    MIDDLES = auto()
    RAW_SPECTRUM = auto()
    OPENING_SPECTRUM = auto()
    END_SPECTRUM = auto()
    LEVEL = auto()

    @property
    def holds_ngrams(self) -> bool:
        """Whether its rows are the stage's result, and not bookkeeping such as the plan."""
        return self not in (Role.PLAN, Role.OPENINGS) and not self.endswith("spectrum")


@dataclass(frozen=True)
class Record:
    """A table of order `n`. One that is only passed along is never decoded."""

    role: Role
    n: int
    rows: int
    fetch: Callable[[], Any] | None = None  # Gives its encoding, if it is stored somewhere.
    held: Any = None

    @classmethod
    def of(cls, role: Role, n: int, table: Any) -> Self:
        return cls(role, n, len(table), held=table)

    def with_role(self, role: Role) -> Self:
        return replace(self, role=role)

    def table(self) -> Any:
        return blocks.decode(self.fetch()) if self.fetch else self.held

    def encoded(self) -> list[bytes | memoryview]:
        return [self.fetch()] if self.fetch else blocks.encode(self.held)


Pair = tuple[int, Record]


class LineProtocol:
    """An mrjob protocol: `key <tab> role n rows base64`, a line that Hadoop Streaming can carry."""

    @staticmethod
    def key_text(key: int) -> bytes:
        return b"%d" % (key - SUMMARY)  # So that the summary sorts first.

    def write(self, key: int, record: Record) -> bytes:
        data = base64.b64encode(b"".join(record.encoded()))
        label = b"%s %d %d" % (record.role.encode(), record.n, record.rows)
        return b"%s\t%s %s" % (self.key_text(key), label, data)

    def read(self, line: bytes) -> Pair:
        key, role, n, rows, data = line.split(maxsplit=4)
        record = Record(Role(role.decode()), int(n), int(rows), lambda: base64.b64decode(data))
        return int(key) + SUMMARY, record
