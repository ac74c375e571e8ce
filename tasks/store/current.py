"""An output folder's current model: the last one that was published in it."""

import logging
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from knflow.errors import KnflowError
from knflow.formats.kinds import (
    CURRENT_RECORD,
    KNM_NAME,
    SQLITE_NAME,
    current_record,
    info_of,
    model_file,
    recorded_identity,
)
from knflow.formats.sqlite.ownership import refuse_to_replace_users_data, remove_journals
from knflow.runtime import system
from tasks.store.manifest import Manifest
from tasks.store.workspace import Workspace

log = logging.getLogger("knflow")

MODEL_NAMES = (KNM_NAME, SQLITE_NAME)


def is_superseded(workspace: Workspace, identity: str) -> bool:
    """Return whether the folder has a current model whose identity is not this one."""
    with suppress(KnflowError):
        return identity != (
            recorded_identity(workspace.root) or info_of(model_file(workspace.root)).identity
        )
    return False


def give_own_name(workspace: Workspace, identity: str, file: Path) -> None:
    """Link a model's file into history/IDENTITY, which is a name that no other model takes."""
    (entry := workspace.history / identity).mkdir(parents=True, exist_ok=True)
    with workspace.scratch("link") as scratch:
        try:
            os.link(file, scratch / file.name)
        except OSError:  # The file system has no links.
            shutil.copyfile(file, scratch / file.name)
        system.replace(scratch / file.name, entry / file.name)


def _forget_all_but(workspace: Workspace, identity: str) -> None:
    for entry in workspace.history.glob("[0-9a-f]" * 12):
        with suppress(OSError):  # It is tried again after the next build.
            for name in MODEL_NAMES if entry.name != identity else ():
                system.remove(entry / name)
            entry.rmdir()


def make_current(workspace: Workspace, identity: str, coming: Collection[str | None]) -> None:
    """Record a model that has just been published, and remove the file of an earlier one.

    `coming` names the files that this run publishes, which stay until they are replaced. A file
    that was changed after it was published stays too, since the change is the user's.
    """
    workspace.write_json(workspace.root / CURRENT_RECORD, current_record(workspace.root, identity))
    _forget_all_but(workspace, identity)
    for path in (workspace.root / name for name in MODEL_NAMES if name not in coming):
        with suppress(KnflowError):
            if not path.is_file() or info_of(path).identity == identity:
                continue
            shown = workspace.folder / path.name
            manifests = filter(None, map(Manifest.read, workspace.stages.glob("*-*")))
            if not any(path.name in workspace.still_published(each) for each in manifests):
                log.warning("%s holds an earlier model. It stays, since it has been changed", shown)
                continue
            if path.name == SQLITE_NAME:
                refuse_to_replace_users_data(path)  # They may still be in its write-ahead log.
                remove_journals(path)
            system.remove(path)
            log.info("removed %s, which held the earlier model", shown)
