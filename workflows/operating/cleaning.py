"""`knflow clean`: find and remove what an output folder no longer uses."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tasks.session import Session
from tasks.settings.last_build import LastBuild
from tasks.settings.paths import FILE_OPTIONS, short
from tasks.store import hdfs
from tasks.store.manifest import NAME, Manifest
from tasks.store.workspace import Workspace

_KEPT_INPUT = re.compile(r"stdin-[0-9a-f]{16}|split-[0-9a-f]{16}-(test|train|sample\d)")
_STAGE_FOLDER = re.compile(r"[A-Za-z]+-[0-9a-f]{12}")


@dataclass(frozen=True)
class Unused:
    """A stage's result, a kept input or a checkpoint that is no longer needed.

    `remote` is its folder on HDFS, if it has one, and `bytes` includes the results stored there.
    """

    name: str
    files: list[Path]
    bytes: int
    remote: str | None = None

    def remove(self) -> None:
        """Delete the files, here and on HDFS, and the stage's folder if that leaves it empty."""
        if self.remote:
            hdfs.remove(self.remote)
        for path in self.files:
            path.unlink(missing_ok=True)
        if _STAGE_FOLDER.fullmatch(self.files[0].parent.name):
            with suppress(OSError):  # Something of the user's is in it.
                self.files[0].parent.rmdir()


def _used(workspace: Workspace, last: LastBuild, manifests: dict[str, Manifest]) -> set[str]:
    """Return the names of the stage folders to keep.

    They are those of the last build, those that published a file that is still there unchanged, and
    all that these were made from.
    """
    waiting = [*last.stages, *(n for n, m in manifests.items() if workspace.still_published(m))]
    used = set()
    while waiting:
        if (name := waiting.pop()) not in used:
            used.add(name)
            waiting += manifests[name].inputs if name in manifests else []
    return used


def _unused(workspace: Workspace) -> Iterator[Unused]:
    """Yield the unused stages, then the unused copies of input, then the unused checkpoints."""
    folders = sorted(p for p in workspace.stages.glob("*-*") if _STAGE_FOLDER.fullmatch(p.name))
    manifests = {p.name: m for p in folders if not p.is_symlink() and (m := Manifest.read(p))}
    last = LastBuild.required(workspace.folder)
    used = _used(workspace, last, manifests)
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
    read |= {*last.options["corpus"], *filter(None, map(last.options.get, FILE_OPTIONS))}
    for path in sorted(workspace.inputs.glob("*")):
        if _KEPT_INPUT.fullmatch(path.name) and not any(path.name in name for name in read):
            yield Unused(f"input/{path.name}", [path], path.stat().st_size)
    for path in sorted(workspace.checkpoints.glob("*.safetensors")):
        if _STAGE_FOLDER.fullmatch(path.stem) and path.stem not in used:
            yield Unused(f"checkpoints/{path.name}", [path], path.stat().st_size)


def clean(folder: str, dry_run: bool) -> list[Unused]:
    """Return what an output folder no longer uses, and unless `dry_run`, remove it.

    Removing waits for any build in the folder. Raises KnflowError if nothing has been built there.
    """
    workspace, session = Workspace(short(folder)), Session()
    LastBuild.required(folder)
    if dry_run:
        return list(_unused(workspace))
    with session.locked(workspace), session.turn(workspace):
        for each in (found := list(_unused(workspace))):
            each.remove()
    return found
