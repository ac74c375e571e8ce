"""Write model.sqlite: first the n-grams, then the prediction index.

SQLite makes the tables, the views and the metadata. The rows are printed on all cores, and go into
the file as finished pages.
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
from knflow.estimate.tables import TOP
from knflow.formats.knm.trie import Trie
from knflow.formats.parts import ModelParts
from knflow.formats.sqlite import schema
from knflow.formats.sqlite.btree import append_tree
from knflow.formats.sqlite.checksums import CHECKSUM, metadata_checksum
from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.large_tables import sorted_contexts, sorted_rankings
from knflow.formats.sqlite.prediction_views import prediction_views
from knflow.formats.sqlite.records import Cells
from knflow.formats.sqlite.rows import vocabulary_rows
from knflow.runtime.digests import Stretch
from knflow.runtime.parallel import Budget
from knflow.runtime.progress import Progress, unreported
from knflow.runtime.spool import Spool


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


def _describe(database: Any, facts: dict[str, Any]) -> None:
    """Note facts about the model, and renew the checksum of all of them."""
    _note(database, facts)
    known = {row["key"]: json.loads(row["value"]) for row in database["metadata"].rows}
    _note(database, {CHECKSUM + "metadata": metadata_checksum(known)})


def _add_table(
    path: Path, name: str, batches: Iterable[tuple[Cells, int]], views: dict[str, str]
) -> Stretch:
    """Add a table with these sorted rows, given with their checksums, and then some views.

    Until all rows are written, the file only grows beyond its last page. Returns what was hashed.
    """
    checksums = []

    def rows() -> Iterator[Cells]:
        for cells, checksum in batches:
            checksums.append(checksum)
            yield cells

    tree = append_tree(path, rows())
    tree.claim_pages(path)
    with _database(path) as database:
        database.execute(f"CREATE TABLE {name} {schema.TABLES[name]}")
        [(root,)] = database.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", [name])
        _note(database, {CHECKSUM + name: f"{sum(checksums) % (1 << 64):016x}"})
        for view, sql in views.items():
            database.create_view(view, sql)
    tree.put_root(path, root)
    return tree.hashed


def export_ngrams(
    parts: ModelParts,
    path: Path,
    budget: Budget,
    progress: Progress = unreported,
    trie: Trie | None = None,
) -> list[Stretch]:
    """Write a new database with all but the prediction index. Temporary files go beside it.

    `trie` may be the same model, if that is unpruned, verified and in the fast layout. Its order
    spares the sorting. Returns what was hashed. Raises KnflowError if SQLite cannot write.
    """
    info, budget = parts.info, budget.beside(parts.vocabulary.cost)
    has_sums = info.counted and not (info.pruned and parts.unigrams.starts is None)
    facts = {"format_version": schema.VERSION, "order": info.order, **info.as_json()}
    facts["has_sums"] = has_sums
    _create(path)
    with _database(path) as database:
        _describe(database, facts)
    words = ((cells, cells.checksum()) for cells in vocabulary_rows(parts.vocabulary))
    hashed = _add_table(path, "vocabulary", words, {})
    rows = sorted_contexts(parts, trie, budget, path.parent, progress)
    views = schema.model_views(info.text.boundaries != "none", has_sums)
    with closing(rows):
        return [hashed, _add_table(path, "contexts", rows, views)]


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
) -> Stretch:
    """Add the prediction index to a database that `export_ngrams` made from these parts.

    Returns what was hashed of the new pages.
    """
    budget = budget.beside(parts.vocabulary.cost)
    with Spool(budget.spare, path.parent) as spool:
        rows, depth = sorted_rankings(parts, TOP, budget, spool, progress)
        hashed = _add_table(path, "rankings", rows, prediction_views(parts.info))
    with _database(path) as database:
        _describe(database, {"ranking_depth": depth})
    return hashed
