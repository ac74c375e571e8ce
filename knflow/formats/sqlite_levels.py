"""Read the n-grams of model.sqlite back into levels: all of them, or those that a text needs."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np

from knflow.arrays import Floats, Ids, Integers, as_bytes, ranges
from knflow.estimate.keys import newest_first_order
from knflow.estimate.listing import distinct_rows, rows_of_contexts
from knflow.estimate.tables import Level
from knflow.formats.info import damaged
from knflow.formats.parsing import split_json_numbers
from knflow.formats.parts import ModelParts
from knflow.formats.printing import MARK, TOKEN, render
from knflow.formats.sqlite_reader import Database
from knflow.text.decoding import count_lines
from knflow.text.vocabulary import BEGIN, END

_DATA = "CAST(data AS BLOB) FROM contexts"
_ROWS_AT_ONCE = 1 << 16


def _parse(database: Database, n: int, lines: bytes) -> Level:
    """Rows of `contexts.data`. All rows of one order have the same shape, so one tells it."""
    if not lines:
        return Level.empty(n)
    numbers = np.empty(len(lines) // 2 + 1)
    ends = np.empty(count_lines(lines), np.int64)
    split_json_numbers(as_bytes(lines), numbers, ends)
    starts = np.append(0, ends[:-1])
    try:
        _, _, *sums, _ = json.loads(lines[: lines.index(b"\n")])
        head = n + sum(1 if columns is None else 4 for columns in sums)
        filled = int(np.argmax(ends - starts))
        width = len((json.loads(lines.split(b"\n", filled + 1)[filled])[4] or [[0, 0]])[0])
        heads = numbers[starts[:, None] + np.arange(head)]
        rows = numbers[ranges(starts + head, ends - starts - head)].reshape(-1, width)
        ids = np.append(heads[:, : n - 1], rows[:, 0])
        if (
            not ((ids >= 0) & (ids < database.info.ngrams[0])).all()
            or ((ends - starts - head) % width).any()
        ):
            raise ValueError("a row has the wrong shape")
    except (ValueError, TypeError, IndexError) as error:
        raise damaged(database.path, error) from None

    def integers(values: Floats, present: bool) -> Integers | None:
        return np.ascontiguousarray(values, np.int64) if present else None

    return Level(
        np.ascontiguousarray(heads[:, : n - 1], np.int32),
        (ends - starts - head) // width,
        rows[:, 0].astype(np.int32),
        rows[:, 1].astype(np.float32),
        heads[:, n - 1].astype(np.float32),
        counts=integers(rows[:, min(2, width - 1)], width > 2),
        ends=integers(rows[:, -1], width > 3),
        starts=integers(heads[:, n : n + 4], sums[0] is not None),
        middles=integers(heads[:, -4:], sums[1] is not None),
    )


def read_level(database: Database, n: int) -> Level:
    [(last,)] = database.query("SELECT coalesce(max(id), 0) FROM contexts")
    pieces = [
        _parse(database, n, database.lines(f"{_DATA} WHERE n = ? AND id BETWEEN ? AND ?", n, *span))
        for start in range(1, (last if n > 1 else 1) + 1, _ROWS_AT_ONCE)
        for span in [(start, start + _ROWS_AT_ONCE - 1 if n > 1 else 1)]
    ]
    level = Level.concatenate([piece for piece in pieces if len(piece.sizes)] or [Level.empty(n)])
    if len(level) != database.info.ngrams[n - 1]:
        raise damaged(database.path, f"some n-grams of order {n} are missing")
    return level


def _checked(database: Database, levels: list[Level]) -> ModelParts:
    for lower, level in pairwise(levels):
        if (rows_of_contexts(level.contexts, lower) < 0).any():
            raise damaged(database.path, f"a context of order {level.n} is not among the n-grams")
    return ModelParts.of(database.info, database.vocabulary, levels)


def read_parts(database: Database) -> ModelParts:
    return _checked(database, [read_level(database, n) for n in range(1, database.info.order + 1)])


def _read_contexts(database: Database, contexts: Ids) -> Level:
    n, joint = contexts.shape[1] + 1, b"" if database.info.text.unit == "char" else b" "
    keys = render(
        MARK + joint.join([TOKEN] * (n - 1)) + MARK, list(contexts.T), database.vocabulary
    )
    places = (keys.marks[:, 0] << 32) | np.diff(keys.marks)[:, 0]
    lines = database.lines(
        "CAST(data AS BLOB) FROM json_each(?) AS place CROSS JOIN contexts ON n = ? "
        "AND context = "
        "CAST(substr(?, (place.value >> 32) + 1, place.value & 4294967295) AS TEXT)",
        json.dumps(places.tolist()),
        n,
        keys.text.data,
    )
    level = _parse(database, n, lines)
    return level.take(newest_first_order(level.contexts))


def read_parts_for(database: Database, unigrams: Level, ids: Ids) -> ModelParts:
    """A smaller model that answers as the whole one does, anywhere in this stream of ids."""
    history = np.concatenate([[BEGIN], np.where(ids == END, BEGIN, np.maximum(ids, 0))]).astype(
        np.int32
    )
    levels = [unigrams]
    for n in range(2, database.info.order + 1):
        if len(history) < n - 1:
            levels.append(Level.empty(n))
            continue
        contexts, _ = distinct_rows(np.lib.stride_tricks.sliding_window_view(history, n - 1))
        levels.append(replace(_read_contexts(database, contexts), starts=None, middles=None))
    return _checked(database, levels)
