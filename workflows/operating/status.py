"""`knflow status`: which stages of the last build are done, and why the others are not."""

import os
from dataclasses import dataclass

from knflow.errors import InputError
from tasks.stage import Stage
from tasks.store.manifest import Manifest
from tasks.store.snapshot import snapshot
from workflows.operating.last_build import LastGraph


@dataclass(frozen=True)
class StageStatus:
    stage: str
    status: str  # done, failed, stale, running or waiting
    ngrams: int | None = None
    bytes: int | None = None
    seconds: float | None = None
    cause: str | None = None
    log: str | None = None


def _status(stage: Stage, last: LastGraph) -> StageStatus:
    workspace = last.workspace
    if stage.complete():
        made = stage.target.manifest
        return StageStatus(stage.name, "done", made.ngrams, made.size, made.seconds)
    recorded = {name.partition("-")[0]: name for name in last.record.stages}.get(stage.name, "")
    try:
        name, changed = stage.target.name, "an input file has changed since"
    except InputError as lost:
        name, changed = recorded or stage.name, str(lost)
    if name in workspace.unfinished().values():
        if workspace.is_busy():
            return StageStatus(stage.name, "running")
        return StageStatus(stage.name, "failed", cause="the build was killed during this stage")
    if failure := workspace.read_json(workspace.failure_file(name)):
        log = os.path.relpath(workspace.log_file(name))
        return StageStatus(stage.name, "failed", cause=failure["cause"], log=log)
    if stage.target.was_built():
        folder, cause = stage.target.folder, stage.target.problem()
    else:
        folder, cause = workspace.stages / (recorded or name), changed
    if not folder.exists():
        return StageStatus(stage.name, "waiting")
    if old := Manifest.read(folder):
        return StageStatus(stage.name, "stale", old.ngrams, old.size, old.seconds, cause)
    return StageStatus(stage.name, "stale", cause=cause)


def statuses(folder: str) -> list[StageStatus]:
    """Return the state of each stage of the last build in `folder`, in the order of the graph."""
    with snapshot():
        last = LastGraph(folder)
        return [_status(stage, last) for stage in last.stages]
