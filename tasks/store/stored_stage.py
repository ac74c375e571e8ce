"""A stage's folder, with the manifest that vouches for every file in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from knflow.errors import KnflowError
from knflow.runtime import system
from tasks.store import hdfs
from tasks.store.history import History, current_identity
from tasks.store.manifest import NAME, Fingerprint, Manifest
from tasks.store.part_files import (
    StoredRecord,
    copy_records,
    records_in_lines,
    records_of,
    stored_blocks,
)
from tasks.store.records import SUMMARY, Pair, Record, Role
from tasks.store.workspace import Workspace

_ROLLED_BACK = "its model was rolled back"
_SUPERSEDED = "another model has been built in this folder since"


def _first_problem(
    folder: str, expected: dict[str, Fingerprint], found: Callable[[str], Fingerprint | None]
) -> str | None:
    problems = (made.problem(f"{folder}/{name}", found(name)) for name, made in expected.items())
    return next(filter(None, problems), None)


def no_objection(made: Manifest) -> None:
    """Let a result hold for as long as its files and its inputs do."""


@dataclass(eq=False, repr=False)
class StoredStage:
    """The result in the folder stages/`name`, which may be missing or damaged.

    `inputs` are the results that it is made from. If it publishes a model's file, `model` is that
    model's identity. `objection` may find another reason why a sound result no longer holds.
    Once it has been found intact, it is not checked again.
    """

    workspace: Workspace
    name: str
    inputs: Sequence["StoredStage"] = ()
    model: str | None = None
    objection: Callable[[Manifest], str | None] = no_objection

    def __post_init__(self) -> None:
        self.stage, _, self.identity = self.name.rpartition("-")
        self.folder = self.workspace.stages / self.name
        self._intact: Manifest | None = None
        self._damages: dict[str, str | None] = {}  # By the run that was checked.

    def problem(self) -> str | None:
        """Return why the stage must be made, or None if it and all stages before it are intact."""
        if self._intact:
            return None
        if not self.folder.exists():
            return "it has not been built"
        manifest = Manifest.read(self.folder)
        if (damage := self._damage(manifest)) or not manifest:
            return damage
        for earlier in self.inputs:
            if earlier.problem() or earlier.manifest.run != manifest.inputs.get(earlier.name):
                return f"{earlier.stage} is to be rebuilt, or has been since"
        if self.model and current_identity(self.workspace) not in (None, self.model):
            pending = History(self.workspace).pending
            if not (pending and pending.id == self.model):
                return _SUPERSEDED
        if objection := self.objection(manifest):
            return objection
        self._intact = manifest
        return None

    def damage(self) -> str | None:
        """Return what is wrong with the stage's own files, or None if it is intact or unbuilt."""
        found = self._damage(Manifest.read(self.folder)) if self.folder.exists() else None
        return None if found in (_ROLLED_BACK, _SUPERSEDED) else found

    def _damage(self, manifest: Manifest | None) -> str | None:
        if manifest is None:
            return f"{system.relative_path(self.folder / NAME)} is missing or damaged"
        damage = self._damages.get(manifest.run) or self.local_damage(manifest)
        if not damage and (remote := manifest.remote):
            damage = _first_problem(remote, manifest.remote_files, hdfs.fingerprints(remote).get)
        self._damages[manifest.run] = damage
        return damage

    def published_file(self, name: str, made: Fingerprint) -> Path | None:
        """Return where a file is that the stage published, or None if it is gone or was changed.

        It is in the output folder, unless it still waits for its model's other file.
        """
        if made.found(path := self.workspace.root / name, made) == made:
            return path
        return History(self.workspace).waiting_file(name, made)

    def local_damage(self, manifest: Manifest) -> str | None:
        """Return what is wrong with the stage's files on this machine, or None."""
        if not all(map(self.published_file, manifest.published, manifest.published.values())):
            history = History(self.workspace)
            for entry in history.entries:
                is_kept = manifest.published.items() <= entry.files.items()
                if is_kept and entry.id != current_identity(self.workspace):
                    return _ROLLED_BACK if entry.id in history.rejected else _SUPERSEDED
            return f"{' and '.join(manifest.published)} is missing, or is not the one it made"
        files, folder = manifest.files, system.relative_path(self.folder)

        def found(name: str) -> Fingerprint | None:  # BuildIndex may have been killed.
            return Fingerprint.found(self.folder / name, files[name], may_grow=True)

        return _first_problem(folder, files, found)

    @property
    def manifest(self) -> Manifest:
        """The stage's manifest. Raises KnflowError if the stage is not finished."""
        if (problem := self.problem()) or not self._intact:
            raise KnflowError(f"{self.stage} cannot be read: {problem}. Build it first.")
        return self._intact

    def replace_with(self, folder: Path, manifest: Manifest) -> None:
        """Make a finished temporary folder the stage's own, in place of any earlier one."""
        manifest.write(folder)
        self.workspace.discard(self.name)
        system.patiently(partial(folder.rename, self.folder), folder)
        self._intact = manifest

    def change_files(
        self, files: dict[str, Fingerprint], published: dict[str, Fingerprint]
    ) -> None:
        """Record that a later stage changed or published this one's files, and delete the rest."""
        manifest = Manifest.read(self.folder)
        assert manifest
        own, manifest.files, manifest.published = manifest.files, dict(files), dict(published)
        with self.workspace.scratch("manifest") as scratch:
            manifest.write(scratch)
            system.replace(scratch / NAME, self.folder / NAME)
        for name in own.keys() - files.keys():
            system.remove(self.folder / name)
        self._intact = manifest

    def summary(self, role: Role, n: int) -> Record | None:
        """Return the summary's record with this role and order, or None if there is none.

        The summary is on local disk even when the other part files are on HDFS.
        """
        blocks = stored_blocks(self.folder, self.manifest)
        summaries = records_of(block for block in blocks if block.entry.key == SUMMARY)
        return next((each for _, each in summaries if (each.role, each.n) == (role, n)), None)

    def blocks(self, scratch: Path) -> list[StoredRecord]:
        """Return the stage's blocks by key. What knflow 1.0 left on HDFS is copied to `scratch`."""
        if (manifest := self.manifest).is_in_lines:
            return copy_records(records_in_lines(manifest), scratch)
        return stored_blocks(self.folder, manifest)

    def records(self, scratch: Path) -> list[Pair]:
        """Return the (key, record) of each of `blocks`. A record is read when it is asked for."""
        return records_of(self.blocks(scratch))
