"""A stage's Luigi target: its folder, with a manifest that vouches for every file."""

import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import luigi.format
from luigi.local_target import LocalFileSystem, LocalTarget
from luigi.target import FileSystemTarget

from knflow.errors import InputError, KnflowError
from tasks.store import hdfs
from tasks.store.manifest import NAME, Fingerprint, Manifest
from tasks.store.part_files import (
    StoredRecord,
    copy_records,
    records_in_lines,
    records_of,
    stored_blocks,
)
from tasks.store.records import SUMMARY, Pair, Record, Role
from tasks.store.snapshot import snapshot

if TYPE_CHECKING:
    import pandas as pd

    from tasks.stage import Stage


def _local_problems(folder: Path, files: dict[str, Fingerprint]) -> Iterator[str | None]:
    for name, expected in files.items():
        path = folder / name
        yield expected.problem(os.path.relpath(path), Fingerprint.found(path, expected))


def local_damage(folder: Path, root: Path, manifest: Manifest) -> str | None:
    """Return what is wrong with a stage's files in `folder` and in the output folder, or None."""
    if problem := next(filter(None, _local_problems(folder, manifest.files)), None):
        return problem
    if any(_local_problems(root, manifest.published)):
        return f"{' and '.join(manifest.published)} is missing, or is not the one it made"
    return None


def _remote_damage(manifest: Manifest) -> str | None:
    found = hdfs.fingerprints(manifest.remote) if manifest.remote else {}
    problems = (
        expected.problem(f"{manifest.remote}/{name}", found.get(name))
        for name, expected in manifest.remote_files.items()
    )
    return next(filter(None, problems), None)


class StageTarget(FileSystemTarget):
    """This target is what a stage makes. It exists while it and all stages before it are intact.

    `path` is the stage's file, such as output/model.sqlite, if it makes one, and otherwise its
    folder. `folder` is always the folder. The folder's name depends on the corpus, so it is worked
    out only when it is first needed: a target can be made before the corpus exists.
    """

    fs = LocalFileSystem()

    def __init__(self, stage: "Stage") -> None:
        self.stage, self.workspace = stage, stage.build.workspace

    @cached_property
    def name(self) -> str:
        """This is the folder's name, STAGE-HASH. Raises InputError while the corpus is missing."""
        return f"{type(self.stage).__name__}-{self.stage.identity}"

    @cached_property
    def inputs(self) -> list["StageTarget"]:
        """These are the targets of the stages that this one requires."""
        return [earlier.target for earlier in self.stage.earlier_stages()]

    @property
    def folder(self) -> Path:
        return self.workspace.stages / self.name

    @property
    def path(self) -> str:  # type: ignore[override]
        """This is the stage's file, wherever it now lies, or its folder if it makes no one file."""
        if not (file := self.stage.file_name):
            return str(self.folder)
        if self.stage.publishes:
            return str(self.workspace.root / file)
        if self.was_built() and (manifest := Manifest.read(self.folder)) and manifest.published:
            return str(self.workspace.root / next(iter(manifest.published)))
        return str(self.folder / file)

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        try:
            return self.path
        except InputError:
            return str(self.workspace.stages / f"{type(self.stage).__name__}-*")

    def open(self, mode: str = "r") -> Any:
        """Open the stage's file to read bytes. Raises KnflowError for any other use."""
        if mode not in ("r", "rb") or not self.stage.file_name:
            raise KnflowError(
                f"{self} cannot be opened with mode {mode!r}. Only a stage's file can be opened, "
                "and only to read it. For a table of n-grams, call to_frame()."
            )
        return LocalTarget(self.path, format=luigi.format.Nop).open("r")

    def remove(self) -> None:
        """Delete the stage's folder, and the files that it published if they are still its own."""
        with self.workspace.turn():
            for name, made in (Manifest.read(self.folder) or Manifest("")).published.items():
                if (
                    self.stage.publishes
                    and Fingerprint.found(self.workspace.root / name, made) == made
                ):
                    (self.workspace.root / name).unlink()
            self.workspace.discard(self.name)

    def hand_over(self, published: dict[str, Fingerprint]) -> None:
        """Delete this stage's file, and let one that a later stage has published stand for it."""
        manifest = Manifest.read(self.folder)
        assert manifest and self.stage.file_name
        manifest.files, manifest.published = {}, dict(published)
        with self.workspace.scratch("manifest") as scratch:
            manifest.write(scratch)
            (scratch / NAME).replace(self.folder / NAME)
        (self.folder / self.stage.file_name).unlink(missing_ok=True)
        with snapshot() as seen:
            seen.intact[self.folder] = manifest

    def to_frame(self, context: str | None = None, limit: int | None = None) -> "pd.DataFrame":
        """Return the stage's table, as `Stage.to_frame` does."""
        return self.stage.to_frame(context, limit)

    def exists(self) -> bool:
        return self.problem() is None

    def problem(self) -> str | None:
        """Return why the stage must be made, or None if it and all stages before it are intact."""
        with snapshot() as seen:
            try:
                if self.folder in seen.intact:
                    return None
            except InputError as error:
                return str(error)
            if not self.folder.exists():
                return "it has not been built"
            manifest = Manifest.read(self.folder)
            if damage := self._damage(manifest):
                return damage
            assert manifest
            for earlier in self.inputs:
                if earlier.problem() or earlier.manifest.run != manifest.inputs.get(earlier.name):
                    return f"{earlier.name.partition('-')[0]} is to be rebuilt, or has been since"
            if self.stage.is_superseded():
                return "another model has been built in this folder since"
            seen.intact[self.folder] = manifest
        return None

    def was_built(self) -> bool:
        """Return whether the stage has a folder for the corpus as it is now, even a damaged one."""
        try:
            return self.folder.exists()
        except InputError:
            return False

    def damage(self) -> str | None:
        """Return what is wrong with the stage's own files, or None if it is intact or unbuilt."""
        return self._damage(Manifest.read(self.folder)) if self.was_built() else None

    def _damage(self, manifest: Manifest | None) -> str | None:
        if manifest is None:
            return f"{os.path.relpath(self.folder / NAME)} is missing or damaged"
        with snapshot() as seen:
            key = (self.folder, manifest.run)
            if key not in seen.damaged and (found := self._check(manifest)):
                seen.damaged[key] = found
            return seen.damaged.get(key)

    def _check(self, manifest: Manifest) -> str | None:
        return local_damage(self.folder, self.workspace.root, manifest) or _remote_damage(manifest)

    @property
    def manifest(self) -> Manifest:
        """This is the stage's manifest. Raises KnflowError if the stage is not finished."""
        with snapshot() as seen:
            if problem := self.problem():
                name = type(self.stage).__name__
                raise KnflowError(f"{name} cannot be read: {problem.rstrip('.')}. Build it first.")
            return seen.intact[self.folder]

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

    def part_files(self) -> list[str]:
        """Return the paths of the stage's part files, or their addresses on HDFS, in order."""
        manifest = self.manifest
        names = manifest.remote_files if manifest.remote else manifest.files
        return [f"{manifest.remote or self.folder}/{name}" for name in sorted(names)]
