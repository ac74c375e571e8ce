"""Tell whether a database holds anything but a model, before it is replaced."""

import sqlite3
from contextlib import closing
from pathlib import Path

from knflow.errors import ModelError
from knflow.formats.sqlite import schema
from knflow.formats.sqlite.connections import connect
from knflow.formats.sqlite.database import MAGIC
from knflow.runtime import system

_OURS = {
    *("metadata", *schema.TABLES, "ngrams", "backoffs", "predictions", "fast_predictions"),
    *("start_counts", "middle_counts", "end_counts"),
    *("idx_contexts_context_n", "idx_vocabulary_token"),  # Of version 1.
}
_APPLICATION_ID = slice(68, 72)  # In the header.


def _added_to(path: Path) -> list[str]:
    """Return the names of the objects that a user has added, and of tables that were altered."""
    try:
        with closing(connect(path, timeout=5)) as connection:
            [(version,)] = connection.execute("PRAGMA user_version")
            found = connection.execute("SELECT name, sql FROM sqlite_master").fetchall()
    except (sqlite3.DatabaseError, UnicodeError) as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise ModelError(f"another program is writing to {path}. Let it finish.") from None
        return []  # It is a model of ours that is damaged.
    tables = schema.TABLES if version == schema.VERSION else {}
    return [
        name
        for name, sql in found
        if (name not in _OURS and not name.startswith("sqlite_"))
        or (name in tables and not sql.endswith(tables[name]))
    ]


def refuse_to_replace_users_data(path: Path) -> None:
    """Raise ModelError if `path` is not knflow's database, or if its user has added to it."""
    if path.is_dir():
        raise ModelError(f"{path} is a folder, where the database should go. Move it away.")
    if not path.is_file():
        return
    with system.open_to_read(path) as file:
        header = file.read(_APPLICATION_ID.stop)
    is_stump = len(header) < _APPLICATION_ID.stop and header[: len(MAGIC)] == MAGIC[: len(header)]
    if not is_stump and int.from_bytes(header[_APPLICATION_ID]) != schema.APPLICATION_ID:
        raise ModelError(
            f"knflow did not write {path}, and will not replace it. Move it away or delete it, "
            "or write the model elsewhere."
        )
    if added := _added_to(path):
        name = system.quoted(path)
        raise ModelError(
            f"{path} has work of yours in it ({', '.join(added)}), which a new model would "
            f"replace. Keep it with `mv {name} mine.sqlite`, and run this again. Your own "
            "database can then ATTACH the model."
        )


def remove_journals(path: Path) -> None:
    """Delete the journals of a replaced database, which SQLite would apply to the new one."""
    for suffix in ("-wal", "-shm", "-journal"):
        system.remove(path.with_name(path.name + suffix))
