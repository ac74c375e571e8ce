"""Find and remove what an output folder no longer uses."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from knflow.errors import KnflowError
from knflow.runtime import system
from tasks.settings.last_build import LastBuild
from tasks.settings.paths import FILE_OPTIONS
from tasks.store import hdfs
from tasks.store.history import History
from tasks.store.manifest import NAME, Manifest
from tasks.store.remote import copies_of
from tasks.store.shipped import remove_if_alone
from tasks.store.workspace import Workspace

_KEPT_INPUT = re.compile(
    r"stdin-[0-9a-f]{16}|model-[0-9a-f]{16}\.\w+|"
    r"split-[0-9a-f]{16}-(test|train|sample\d)|fetched-[0-9a-f]{16}-[0-9a-f]{16}"
)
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
            remove_if_alone(self.remote.rpartition("/")[0])
        for path in self.files:
            system.remove(path)
        if _STAGE_FOLDER.fullmatch(self.files[0].parent.name):
            with suppress(OSError):  # Something of the user's is in it.
                self.files[0].parent.rmdir()


def _used(workspace: Workspace, wanted: list[str], manifests: dict[str, Manifest]) -> set[str]:
    """Return the names of the stage folders to keep.

    They are those `wanted`, those of the kept models, those that published a file that is still
    there unchanged, and all that these were made from.
    """
    history, used = History(workspace), set()
    entries = filter(None, [*history.entries, history.pending, history.switching])
    waiting = [*wanted, *(name for entry in entries for name in entry.stages)]
    waiting += [
        n for n, m in manifests.items() if n not in waiting and workspace.still_published(m)
    ]
    while waiting:
        if (name := waiting.pop()) not in used:
            used.add(name)
            waiting += manifests[name].inputs if name in manifests else []
    return used


def _manifests(workspace: Workspace) -> dict[str, Manifest]:
    folders = sorted(p for p in workspace.stages.glob("*-*") if _STAGE_FOLDER.fullmatch(p.name))
    return {p.name: m for p in folders if not p.is_symlink() and (m := Manifest.read(p))}


def unused(workspace: Workspace, in_use: Iterable[str] = ()) -> Iterator[Unused]:
    """Yield the stages, the kept inputs and the checkpoints that nothing needs any longer."""
    manifests, last = _manifests(workspace), LastBuild.read(workspace.root) or LastBuild({}, [], [])
    used = _used(workspace, [*last.stages, *in_use], manifests)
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
    read |= {*last.options.get("corpus", []), *filter(None, map(last.options.get, FILE_OPTIONS))}
    fetched = tuple(copies_of(last.options.get(name) or "") for name in FILE_OPTIONS)
    for path in sorted(workspace.inputs.glob("*")):
        is_read = path.name.startswith(fetched) or any(path.stem in name for name in read)
        if _KEPT_INPUT.fullmatch(path.name) and not is_read:
            yield Unused(f"input/{path.name}", [path], path.stat().st_size)
    for path in sorted(workspace.checkpoints.glob("*.safetensors")):
        if _STAGE_FOLDER.fullmatch(path.stem) and path.stem not in used:
            yield Unused(f"checkpoints/{path.name}", [path], path.stat().st_size)


def family_of(names: Iterable[str]) -> list[str]:
    """Return what a corpus's names share with those of its other states: all but their numbers."""
    bases = (re.split(r"[/\\]", name.rstrip("/\\"))[-1] for name in names)
    return sorted({re.sub(r"[0-9a-f]{16}|\d+", "0", base) for base in bases})


def _family(made: Manifest) -> set[str]:
    read = [file[0] for file in made.facts["input"].get("read", [])]
    return {*made.facts.get("family", []), *family_of(read)}


def remove_earlier_states(workspace: Workspace, corpus: Manifest, in_use: list[str]) -> None:
    """Remove the stages of a corpus's earlier states that no kept model needs, and their pins.

    `corpus` is the manifest of the current PrepareCorpus, and `in_use` are the run's own stages.
    """
    manifests, family = _manifests(workspace), _family(corpus)
    earlier = {
        name
        for name, made in manifests.items()
        if made.stage == "PrepareCorpus"
        and made.facts.get("content") != corpus.facts.get("content")
        and _family(made) & family
    }
    while more := {n for n, made in manifests.items() if earlier & made.inputs.keys()} - earlier:
        earlier |= more
    for each in unused(workspace, in_use):
        if each.name in earlier or each.name.startswith("input/model-"):
            with suppress(OSError, KnflowError):  # It is tried again after the next build.
                each.remove()
