"""Write model.sqlite: first the n-grams, then the prediction index.

Threads print each batch of rows as one run of text. One INSERT then cuts the rows out of it, so
that no Python runs per row and SQLite does its work without the GIL.
"""

import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import sqlite_utils

from knflow.arrays import Array, batches
from knflow.errors import KnflowError
from knflow.estimate.ranking import TOP, Ranking, rank_levels, rank_unigrams
from knflow.estimate.tables import Level
from knflow.formats import sqlite_schema as schema
from knflow.formats.parts import ModelParts, Shard
from knflow.formats.printing import (
    DECIMAL,
    INTEGER,
    ITEMS,
    MARK,
    TOKEN,
    Printed,
    fixed_point,
    render,
)
from knflow.parallel import Budget, Progress, prefetch, unreported

_BITS = 21  # Three fields of this width make one integer that locates a row in a batch.
_BATCH_ROWS = 1 << 15
_DIGITS = 7  # Of a probability in the index.


@dataclass(frozen=True)
class _Statement:
    sql: str
    values: dict[str, Any]


def _inserts(target: str, printed: Printed) -> Iterator[_Statement]:
    """Statements that insert printed rows.

    Each row has a MARK before, between and after its parts.
    """
    marks, mask = printed.marks, (1 << _BITS) - 1
    for first, last in batches(marks[:, -1] - marks[:, 0], mask):
        origin = marks[first, 0]
        # A copy, since a view would keep the whole of the printer's buffer waiting with it.
        text = printed.text[origin : marks[last - 1, -1]].tobytes()
        start, middle, end = (marks[first:last] - origin).T
        if last - first == 1:  # It may be too long for the fields.
            cuts = {"key": f"1, {middle[0]}", "data": f"{middle[0] + 1}"}
            places = "[0]"
        else:
            at = f"(value >> {2 * _BITS})"
            key = f"(value >> {_BITS} & {mask})"
            data = f"(value & {mask})"
            cuts = {"key": f"{at} + 1, {key}", "data": f"{at} + 1 + {key}, {data}"}
            packed = (start << 2 * _BITS) | ((middle - start) << _BITS) | (end - middle)
            places = f"[{render(INTEGER + b',', [packed]).text[:-1].tobytes().decode()}]"
        parts = {name: f"CAST(substr(:text, {cut}) AS TEXT)" for name, cut in cuts.items()}
        sql = f"INSERT INTO {target.format(**parts)} FROM json_each(:places)"
        yield _Statement(sql, {"text": text, "places": places})


def _four(columns: Array | None) -> tuple[bytes, list[Array]]:
    return (
        (b"null", []) if columns is None else (b"[%s]" % b",".join([INTEGER] * 4), list(columns.T))
    )


def _context_rows(level: Level, parts: ModelParts) -> Iterator[_Statement]:
    width, joint = level.n - 1, b"" if parts.info.text.unit == "char" else b" "
    for start, stop in batches(level.sizes + 4, 2 * _BATCH_ROWS):
        batch = level.slice(start, stop)
        starts, start_cells = _four(batch.starts)
        middles, middle_cells = _four(batch.middles)
        data = b"[[%s],%s,%s,%s,[%s]]" % (
            b",".join([INTEGER] * width),
            DECIMAL,
            starts,
            middles,
            ITEMS,
        )
        ids = list(batch.contexts.T)
        cells = [
            *ids,
            *ids,
            fixed_point(batch.log10_backoffs),
            *start_cells,
            *middle_cells,
            batch.sizes,
        ]
        counts = [column for column in (batch.counts, batch.ends) if column is not None]
        printed = render(
            MARK + joint.join([TOKEN] * width) + MARK + data + MARK,
            cells,
            parts.vocabulary,
            b"[%s]" % b",".join([INTEGER, DECIMAL, *[INTEGER] * len(counts)]),
            [batch.tokens, fixed_point(batch.log10_probabilities), *counts],
        )
        yield from _inserts(
            f"contexts (n, context, data) SELECT {level.n}, {{key}}, {{data}}", printed
        )


def _ranking_rows(rankings: list[Ranking], depth: int) -> Iterator[_Statement]:
    """The rows for one level, from its precise ranking and, if there are counts, its fast one."""
    entries = b"[%s]" % b",".join([INTEGER + b"," + INTEGER + b"e" + INTEGER] * depth)
    template = MARK + MARK + b"[%s]" % b",".join([entries] * len(rankings)) + MARK
    contexts, step = len(rankings[0].offsets) - 1, _BATCH_ROWS // TOP
    for start in range(0, contexts, step):
        columns: list[Array] = []
        for ranking in rankings:
            places = (
                ranking.offsets[start : min(start + step, contexts)] + np.arange(depth)[:, None]
            )
            log10s = ranking.log10_probabilities.take(places)
            exponents = np.floor(np.maximum(log10s, -300)) - (_DIGITS - 1)
            digits = np.rint(np.exp((log10s - exponents) * np.log(10)))
            columns += chain.from_iterable(
                zip(ranking.tokens.take(places), digits, exponents, strict=True)
            )
        yield from _inserts("rankings (data) SELECT {data}", render(template, columns))


@contextmanager
def _database(path: Path) -> Iterator[Any]:
    """No journal: the file is private until it is complete."""
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as connection:
            for pragma in ("page_size = 16384", "journal_mode = OFF", "synchronous = OFF"):
                connection.execute(f"PRAGMA {pragma}")
            yield sqlite_utils.Database(connection, execute_plugins=False)
    except sqlite3.OperationalError as error:
        raise KnflowError(f"cannot write {path}: {error}. Is the disk full or read-only?") from None


def _fill(
    database: Any,
    first: Iterable[_Statement],
    rows_of: Callable[[Shard], Iterator[_Statement]],
    parts: ModelParts,
    budget: Budget,
    progress: Progress,
) -> None:
    def statements(load: Callable[[], Shard]) -> Iterator[_Statement]:
        yield from rows_of(load())

    database.execute("BEGIN")
    for statement in first:
        database.execute(statement.sql, statement.values)
    # This thread is SQLite's. The rest print, each as far ahead as its share of memory allows.
    ahead = max(budget.spare // budget.workers >> _BITS, 1)
    with closing(prefetch(map(statements, parts.shards), budget.workers, ahead)) as streams:
        for done, stream in enumerate(streams, 1):
            for statement in stream:
                database.execute(statement.sql, statement.values)
            progress(done / len(parts.shards))
    database.execute("COMMIT")


def export_ngrams(
    parts: ModelParts, path: Path, budget: Budget, progress: Progress = unreported
) -> None:
    """Make a new database with all but the index."""

    def rows_of(shard: Shard) -> Iterator[_Statement]:
        return chain.from_iterable(map(partial(_context_rows, parts=parts), shard.owned()))

    with _database(path) as database:
        database.execute(f"PRAGMA application_id = {schema.APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {schema.VERSION}")
        for name, columns in schema.TABLES.items():
            database[name].create(columns, pk=next(iter(columns)))
        facts = {
            "format_version": schema.VERSION,
            "order": parts.info.order,
            **parts.info.as_json(),
        }
        database["metadata"].insert_all(
            {"key": key, "value": json.dumps(value)} for key, value in facts.items()
        )
        ids = np.arange(len(parts.vocabulary))
        words = render(MARK + INTEGER + MARK + TOKEN + MARK, [ids, ids], parts.vocabulary)
        first = chain(
            _inserts("vocabulary SELECT {key}, {data}", words), _context_rows(parts.unigrams, parts)
        )
        _fill(database, first, rows_of, parts, budget, progress)
        database.execute(f"PRAGMA threads = {budget.workers}")
        database.execute(f"PRAGMA cache_size = -{min(budget.spare // budget.workers >> 12, 16384)}")
        database["contexts"].create_index(["context", "n"])
        database["vocabulary"].create_index(["token"])
        for name, sql in schema.model_views(parts.info.text.boundaries != "none").items():
            database.create_view(name, sql)


def add_index(
    parts: ModelParts, path: Path, budget: Budget, progress: Progress = unreported
) -> None:
    """Add each context's best tokens to a database that `export_ngrams` made from these parts."""
    modes = [False, True] if parts.info.counted else [False]
    roots = [rank_unigrams(parts.unigrams, by_count) for by_count in modes]
    depth = min(TOP, len(roots[0].tokens))

    def rows_of(shard: Shard) -> Iterator[_Statement]:
        by_mode = [
            rank_levels(root, shard.levels, by_count, parts.info.log10_uniform)
            for root, by_count in zip(roots, modes, strict=True)
        ]
        for n, rankings in enumerate(zip(*by_mode, strict=True), 2):
            if n >= shard.first_owned:
                yield from _ranking_rows(list(rankings), depth)

    with _database(path) as database:
        if depth:
            _fill(database, _ranking_rows(roots, depth), rows_of, parts, budget, progress)
        for name, sql in schema.INDEX_VIEWS.items():
            database.create_view(name, sql)
