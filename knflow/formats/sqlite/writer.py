"""Write model.sqlite: first the n-grams, then the prediction index.

SQLite makes the tables, the views and the metadata. The rows are printed and sorted on all cores,
and go into the file as finished pages.
"""

import json
import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import sqlite_utils

from knflow.errors import KnflowError
from knflow.estimate.index import Ranker, depth_needed, most_demoted
from knflow.formats.context_text import ContextPrinter
from knflow.formats.parts import ModelParts, Shard
from knflow.formats.sqlite import schema
from knflow.formats.sqlite.btree import fill_table
from knflow.formats.sqlite.checksums import CHECKSUM, metadata_checksum
from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.prediction_views import prediction_views
from knflow.formats.sqlite.records import Cells
from knflow.formats.sqlite.rows import context_rows, ranking_rows, vocabulary_rows
from knflow.formats.sqlite.sorting import sorted_rows
from knflow.runtime.parallel import Budget
from knflow.runtime.progress import Progress, unreported


@contextmanager
def _database(path: Path) -> Iterator[Any]:
    """Open a database with no journal, since the file is private until it is complete."""
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as connection:
            for pragma in (f"page_size = {schema.PAGE_SIZE}", "auto_vacuum = NONE"):
                connection.execute(f"PRAGMA {pragma}")
            connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            yield sqlite_utils.Database(connection, execute_plugins=False)
    except sqlite3.OperationalError as error:
        raise KnflowError(f"cannot write {path}: {error}. Is the disk full or read-only?") from None


def _create(path: Path) -> None:
    """Make an empty database whose header says that it is a model."""
    with _database(path) as database:
        database.execute(f"PRAGMA application_id = {schema.APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {schema.VERSION}")


def _note(database: Any, facts: dict[str, Any]) -> None:
    """Store these facts in the table `metadata`, as JSON, replacing any with the same key."""
    rows = ({"key": key, "value": json.dumps(value)} for key, value in facts.items())
    database["metadata"].insert_all(rows, pk="key", replace=True)


def _add_table(path: Path, name: str, batches: Iterable[Cells]) -> None:
    """Make a table with these sorted rows, and note their checksum."""
    with _database(path) as database:
        database.execute(f"CREATE TABLE {name} {schema.TABLES[name]}")
        [(root,)] = database.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", [name])
    checksums = []

    def summed(cells: Cells) -> Cells:
        checksums.append(cells.checksum())
        return cells

    fill_table(path, root, map(summed, batches))
    with _database(path) as database:
        _note(database, {CHECKSUM + name: f"{sum(checksums) % (1 << 64):016x}"})


def _add_views(path: Path, views: dict[str, str]) -> None:
    with _database(path) as database:
        for name, sql in views.items():
            database.create_view(name, sql)


def export_ngrams(
    parts: ModelParts, path: Path, budget: Budget, progress: Progress = unreported
) -> None:
    """Write a new database with all but the prediction index. Temporary files go beside it.

    Raises KnflowError if SQLite cannot write to `path`.
    """
    info, printer = parts.info, ContextPrinter(parts.vocabulary, parts.info.text.unit)
    budget = budget.beside(parts.vocabulary.cost)
    has_sums = info.counted and not (info.pruned and parts.unigrams.starts is None)
    demoted: list[list[int]] = []

    def rows_of(shard: Shard | None) -> Iterator[Cells]:
        if shard:
            demoted.append(most_demoted([parts.unigrams, *shard.levels]))
        for level in shard.owned() if shard else [parts.unigrams]:
            yield from context_rows(level, printer, info.pruned)

    _create(path)
    _add_table(path, "vocabulary", vocabulary_rows(parts.vocabulary))
    ranges = 2 * budget.pieces(sum(info.ngrams), info.order) - 1
    rows = sorted_rows(parts, rows_of, ranges, budget, path.parent, progress, "printed")
    _add_table(path, "contexts", rows)
    facts = {"format_version": schema.VERSION, "order": info.order, **info.as_json()}
    facts |= {"has_sums": has_sums, "ranking_depth": depth_needed(demoted)}
    with _database(path) as database:
        _note(database, facts | {CHECKSUM + "metadata": metadata_checksum(facts)})
    _add_views(path, schema.model_views(info.text.boundaries != "none", has_sums))


def copy_without_index(source: Path, target: Path) -> None:
    """Copy a database as `export_ngrams` left it, even if it has been given an index since."""
    if not Database(source).has_index:
        shutil.copyfile(source, target)
        return
    # VACUUM would need as much room again in the system's temporary folder, and VACUUM INTO is
    # missing before SQLite 3.27.
    _create(target)
    with _database(target) as database:
        database.execute("ATTACH ? AS source", [os.fsencode(source)])
        objects = "SELECT type, name, sql FROM source.sqlite_master WHERE sql IS NOT NULL"
        for kind, name, sql in database.execute(objects).fetchall():
            if name in ("metadata", "vocabulary", "contexts", *schema.model_views(True, True)):
                database.execute(sql)
                if kind == "table":
                    database.execute(f"INSERT INTO main.{name} SELECT * FROM source.{name}")


def add_index(
    parts: ModelParts, path: Path, budget: Budget, progress: Progress = unreported
) -> None:
    """Add the prediction index to a database that `export_ngrams` made from these parts."""
    info, printer = parts.info, ContextPrinter(parts.vocabulary, parts.info.text.unit)
    with _database(path) as database:
        depth = json.loads(database["metadata"].get("ranking_depth")["value"])
    budget = budget.beside(parts.vocabulary.cost)
    ranker = Ranker(parts.unigrams, info.counted, info.log10_uniform, depth)

    def rows_of(shard: Shard | None) -> Iterator[Cells]:
        for ranked in (
            ranker.rank(shard.levels)[shard.first_owned - 2 :] if shard else [ranker.root]
        ):
            yield from ranking_rows(ranked, ranker.depths, printer)

    ranges = budget.pieces(sum(info.ngrams) // 4, info.order)
    rows = sorted_rows(parts, rows_of, ranges, budget, path.parent, progress, "ranked")
    _add_table(path, "rankings", rows)
    _add_views(path, prediction_views(info))
