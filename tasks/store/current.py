"""An output folder's current model: the last one that was published in it."""

import logging
from collections.abc import Collection
from contextlib import suppress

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


def make_current(workspace: Workspace, identity: str, coming: Collection[str | None]) -> None:
    """Record a model that has just been published, and remove the file of an earlier one.

    `coming` names the files that this run publishes, which stay until they are replaced. A file
    that was changed after it was published stays too, since the change is the user's.
    """
    workspace.write_json(workspace.root / CURRENT_RECORD, current_record(workspace.root, identity))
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
            path.unlink()
            log.info("removed %s, which held the earlier model", shown)
