"""Read the tables of format version 1, which knflow 1.0 wrote.

    contexts.data = [[ids], log10 back-off, [starts], [middles], [[id, log10 p, count, ends], …]]
    rankings.data = [[id, probability, id, probability, …] precise, [the same] fast]

Here `ends` is the continuation count. Both tables are keyed by a row number, and `contexts` has an
index on (context, n).
"""

import json
from collections.abc import Iterator, Sequence
from math import inf, log10
from typing import TYPE_CHECKING

import numpy as np

from knflow.estimate.tables import Level
from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.schema import KEY, KEYS
from knflow.runtime.arrays import Floats, Integers, ranges

if TYPE_CHECKING:
    from knflow.formats.sqlite.index import Ranked


class FullIndex:
    """This index reads a file of version 1, which stores the ranking of every context."""

    def __init__(self, database: Database, by_count: bool) -> None:
        self._database, self._by_count = database, by_count

    def ranking(self, context: Sequence[int], k: int) -> "Ranked | None":
        """Return the best `k` tokens as `index.Index` does, or None for an unseen context."""
        rows = self._database.query(
            "SELECT r.data FROM contexts AS c CROSS JOIN rankings AS r ON r.id = c.id "
            "WHERE c.context = CAST(replace(?, ' ', ?) AS TEXT) AND c.n = ?",
            self._database.spelling.text_of(context),
            _space(self._database),
            len(context) + 1,
        )
        if not rows:
            return None
        entries = json.loads(rows[0][0])[self._by_count][: 2 * k]
        pairs = zip(entries[::2], entries[1::2], strict=True)
        return [
            (-log10(probability) if probability else inf, token) for token, probability in pairs
        ]


def _space(database: Database) -> str:
    """Return what version 1 has in place of a context's spaces: nothing, in a character model."""
    return "" if database.info.text.unit == "char" else " "


def _parse(n: int, rows: Sequence[bytes]) -> Level:
    """Turn values of `contexts.data` into a level. All rows of one order have the same shape."""
    from knflow.formats.parsing import json_numbers  # It loads Numba.

    numbers, offsets = json_numbers(rows)
    starts, lengths = offsets[:-1], np.diff(offsets)
    _, _, *sums, _ = json.loads(rows[0])
    head = n + sum(1 if columns is None else 4 for columns in sums)
    width = len((json.loads(rows[int(np.argmax(lengths))])[4] or [[0, 0]])[0])
    heads = numbers[starts[:, None] + np.arange(head)]
    fields = numbers[ranges(starts + head, lengths - head)].reshape(-1, width)
    if ((lengths - head) % width).any() or not np.isfinite(heads[:, : n - 1]).all():
        raise ValueError("a row has the wrong shape")

    def integers(values: Floats, present: bool) -> Integers | None:
        return np.ascontiguousarray(values, np.int64) if present else None

    return Level(
        np.ascontiguousarray(heads[:, : n - 1], np.int32),
        (lengths - head) // width,
        fields[:, 0].astype(np.int32),
        fields[:, 1].astype(np.float32),
        heads[:, n - 1].astype(np.float32),
        counts=integers(fields[:, min(2, width - 1)], width > 2),
        continuations=integers(fields[:, -1], width > 3),
        starts=integers(heads[:, n : n + 4], sums[0] is not None),
        middles=integers(heads[:, -4:], sums[1] is not None),
    )


def read_pieces(database: Database, n: int, keys: Sequence[object] = ()) -> Iterator[Level]:
    """Yield the contexts of order `n` as levels: all, or those that `keys` names.

    `keys` has the two parameters of `schema.KEYS` and `schema.KEY`.
    """
    source = "contexts WHERE n = ?"
    values: list[object] = [n]
    if n == 1:  # It is the first row, and `n` has no index of its own.
        source += " AND id = 1"
    elif keys:
        source = f"{KEYS} CROSS JOIN contexts ON context = replace({KEY}, ' ', ?) AND n = ?"
        values = [*keys, _space(database), n]
    for (rows,) in database.batches(f"SELECT CAST(data AS BLOB) FROM {source}", *values):
        yield _parse(n, rows)
