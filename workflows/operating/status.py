"""The state of an output folder: what is done, what to redo, and what is no longer used."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from knflow.errors import InputError, KnflowError, OptionError
from knflow.options import Options
from knflow.text.sources import Source
from tasks.stage import Stage, graph_of
from tasks.stages.build import Build
from tasks.stages.model_files import BuildIndex, CompileModel
from tasks.store import hdfs
from tasks.store.manifest import NAME, Fingerprint, Manifest
from tasks.store.workspace import Workspace
from workflows.stages import STAGES, stage_named

_KEPT_INPUT = re.compile(r"stdin-[0-9a-f]{16}|split-[0-9a-f]{16}-(test|train|sample\d)")
_STAGE_FOLDER = re.compile(r"[A-Za-z]+-[0-9a-f]{12}")


@dataclass(frozen=True)
class StageStatus:
    stage: str
    status: str  # done, failed, stale, running or waiting
    records: int | None = None
    bytes: int | None = None
    seconds: float | None = None
    cause: str | None = None
    log: str | None = None


def _remembered(workspace: Workspace) -> dict[str, Any]:
    found = workspace.read_json(workspace.last_build_file)
    if not isinstance(found, dict) or not {"options", "roots", "stages"} <= set(found):
        raise KnflowError(
            f"nothing has been built in {workspace.folder}. Run `knflow build CORPUS`, "
            "or name the folder with --output-dir."
        )
    return found


class LastBuild:
    """The graph of the last build in a folder, against the corpus as it is now."""

    def __init__(
        self, folder: str, corpus_needed: bool = True, changes: dict[str, Any] | None = None
    ) -> None:
        remembered = _remembered(Workspace(folder))
        options = Options.of(remembered["options"] | (changes or {}) | {"output_dir": folder})
        self.lost_corpus: str | None = None
        try:
            self.build = Build.of(options)
        except InputError as error:
            if corpus_needed:
                raise
            self.build = Build(options, Workspace(folder), list[Source]())
            self.lost_corpus = str(error)
        self._folders = {name.partition("-")[0]: name for name in remembered["stages"]}
        self.roots = [self._stage(STAGES[name]) for name in remembered["roots"] if name in STAGES]
        # After a single stage was run by name, show the way to the model too.
        makes_a_file = any(root.publishes for root in self.roots)
        models = [self._stage(BuildIndex), self._stage(CompileModel)]
        built = [model for model in models if model.target.folder.exists()]
        self.stages = graph_of([*models[: not makes_a_file], *self.roots, *built])

    def _stage(self, kind: type[Stage]) -> Stage:
        found: Stage = self.build.stages.get(kind) or kind(build=self.build)
        return found

    def status(self, stage: Stage) -> StageStatus:
        workspace, name = self.build.workspace, stage.target.name
        if stage.complete():
            made = stage.target.manifest
            return StageStatus(stage.name, "done", made.records, made.size, made.seconds)
        if name in workspace.unfinished().values():
            if workspace.is_busy():
                return StageStatus(stage.name, "running")
            return StageStatus(stage.name, "failed", cause="the build was killed during this stage")
        if failure := workspace.read_json(workspace.failure_file(name)):
            log = os.path.relpath(workspace.log_file(name))
            return StageStatus(stage.name, "failed", cause=failure["cause"], log=log)
        earlier = workspace.stages / self._folders.get(stage.name, name)
        folder = stage.target.folder if stage.target.folder.exists() else earlier
        if not folder.exists():
            return StageStatus(stage.name, "waiting")
        changed = self.lost_corpus or "an input file has changed since"
        cause = stage.target.problem() if folder == stage.target.folder else changed
        old = Manifest.read(folder)
        if old is None:
            return StageStatus(stage.name, "stale", cause=cause)
        return StageStatus(stage.name, "stale", old.records, old.size, old.seconds, cause)

    def reopen(self, name: str | None) -> list[Stage]:
        """Discard a stage, and return the stages to make so that it and all after it are redone."""
        if name is None:
            return self.roots
        chosen = self._stage(stage_named(name))
        if chosen not in self.stages:
            names = ", ".join(stage.name for stage in self.stages)
            raise OptionError(f"the last build has no {chosen.name}. Its stages are {names}.")
        after = [s for s in self.stages if chosen in graph_of([s]) and s.target.folder.exists()]
        self.build.workspace.discard(chosen.target.name)
        self.build.workspace.sound.clear()
        wanted = list(dict.fromkeys([*self.roots, *after, chosen]))
        needed = {earlier for stage in wanted for earlier in graph_of(stage.requires())}
        return [stage for stage in wanted if stage not in needed]


@dataclass(frozen=True)
class Unused:
    """Files that knflow wrote, and no longer needs."""

    name: str
    files: list[Path]
    bytes: int
    remote: str | None = None

    def remove(self) -> None:
        if self.remote:
            hdfs.remove(hdfs.literal(self.remote))
        for path in self.files:
            path.unlink(missing_ok=True)
        if _STAGE_FOLDER.fullmatch(self.files[0].parent.name):
            with suppress(OSError):  # Something of the user's is in it.
                self.files[0].parent.rmdir()


def _used(workspace: Workspace, manifests: dict[str, Manifest]) -> set[str]:
    """The stages of the last build, and those behind each model file that is there now."""

    def is_current(name: str, made: Fingerprint) -> bool:
        path = workspace.root / name
        return path.is_file() and path.stat().st_size == made.size and Fingerprint.of(path) == made

    waiting = list(_remembered(workspace)["stages"])
    waiting += [n for n, m in manifests.items() if any(is_current(*p) for p in m.published.items())]
    used = set()
    while waiting:
        if (name := waiting.pop()) not in used:
            used.add(name)
            waiting += manifests[name].inputs if name in manifests else []
    return used


def _unused(workspace: Workspace) -> Iterator[Unused]:
    folders = sorted(p for p in workspace.stages.glob("*-*") if _STAGE_FOLDER.fullmatch(p.name))
    manifests = {p.name: m for p in folders if not p.is_symlink() and (m := Manifest.read(p))}
    used = _used(workspace, manifests)
    uploaded = {  # A Hadoop job's local inputs lie beside its output.
        name: f"{job.remote.rpartition('/')[0]}/{name}-{run}"
        for job in manifests.values()
        if job.remote
        for name, run in job.inputs.items()
    }
    for name, manifest in manifests.items():
        if name not in used:
            files = [workspace.stages / name / Path(file).name for file in [*manifest.files, NAME]]
            files += [workspace.log_file(name), workspace.failure_file(name)]
            size = sum(path.stat().st_size for path in files if path.is_file())
            size += sum(each.size for each in manifest.remote_files.values())
            yield Unused(name, files, size, manifest.remote or uploaded.get(name))
    read = {
        file[0]
        for n in used & set(manifests)
        for file in manifests[n].facts.get("input", {}).get("read", [])
    }
    read |= set(_remembered(workspace)["options"]["corpus"])
    for path in sorted(workspace.inputs.glob("*")):
        if _KEPT_INPUT.fullmatch(path.name) and not any(
            name.startswith(str(path)) for name in read
        ):
            yield Unused(f"input/{path.name}", [path], path.stat().st_size)
    for path in sorted(workspace.checkpoints.glob("*.safetensors")):
        if _STAGE_FOLDER.fullmatch(path.stem) and path.stem not in used:
            yield Unused(f"checkpoints/{path.name}", [path], path.stat().st_size)


def clean(folder: str, dry_run: bool) -> list[Unused]:
    """Find what is unused, and unless `dry_run`, remove it."""
    workspace = Workspace(folder)
    _remembered(workspace)
    if dry_run:
        return list(_unused(workspace))
    with workspace.locked():
        for each in (found := list(_unused(workspace))):
            each.remove()
    return found
