"""A stage's Luigi target: its folder, with a manifest that vouches for every file."""

import os
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import luigi

from tasks.store import hdfs
from tasks.store.manifest import NAME, Fingerprint, Manifest
from tasks.store.part_files import PartWriter, stored_records
from tasks.store.records import SUMMARY, LineProtocol, Pair, Record, Role
from tasks.store.workspace import Workspace


def _local_problems(folder: Path, files: dict[str, Fingerprint]) -> Iterator[str | None]:
    for name, expected in files.items():
        path = folder / name
        found = Fingerprint(path.stat().st_size, "") if path.is_file() else None
        if found and found.size == expected.size:
            found = Fingerprint.of(path)
        yield expected.problem(os.path.relpath(path), found)


def store_lines(lines: Iterator[bytes], writer: PartWriter) -> None:
    """Turn a job's text output, which is grouped by key, into part files."""
    pairs = (LineProtocol().read(line) for line in lines if line.strip())
    for key, group in groupby(pairs, lambda pair: pair[0]):
        writer.write(key, (record for _, record in group))


class StageTarget(luigi.Target):
    """`inputs` are the targets of the stages that this one reads."""

    def __init__(self, workspace: Workspace, name: str, inputs: list["StageTarget"]) -> None:
        self.workspace, self.name, self.inputs = workspace, name, inputs
        self.folder = workspace.stages / name
        self.path = str(self.folder)
        self._problem: tuple[str, str] | None = None

    def __str__(self) -> str:
        return self.path

    def exists(self) -> bool:
        return self.problem() is None

    def problem(self) -> str | None:
        """Why the stage must be made (again), or None if it and all before it are sound."""
        if self.name in self.workspace.sound:
            return None
        if not self.folder.exists():
            return "it has not been built"
        manifest = Manifest.read(self.folder)
        if manifest is None:
            return f"{os.path.relpath(self.folder / NAME)} is missing or damaged"
        if self._problem and self._problem[0] == manifest.run:
            return self._problem[1]
        if found := self._damage(manifest):
            self._problem = (manifest.run, found)
            return found
        for earlier in self.inputs:
            if earlier.problem() or earlier.manifest.run != manifest.inputs.get(earlier.name):
                return f"{earlier.name.partition('-')[0]} is to be rebuilt, or has been since"
        self.workspace.sound[self.name] = manifest
        return None

    def damage(self) -> str | None:
        """What is wrong with the stage's own files, if it has been built."""
        problem = self.problem()
        own = self._problem or (self.folder.exists() and not Manifest.read(self.folder))
        return problem if own else None

    def _damage(self, manifest: Manifest) -> str | None:
        if problem := next(filter(None, _local_problems(self.folder, manifest.files)), None):
            return problem
        if any(_local_problems(self.workspace.root, manifest.published)):
            return f"{' and '.join(manifest.published)} is missing, or is not the one it made"
        if manifest.remote:
            found = self.workspace.remote_files(manifest.remote.rpartition("/")[0])
            for name, expected in manifest.remote_files.items():
                path = f"{manifest.remote}/{name}"
                if problem := expected.problem(path, found.get(path)):
                    return problem
        return None

    @property
    def manifest(self) -> Manifest:
        if problem := self.problem():
            raise RuntimeError(f"{self.name} cannot be read: {problem}")
        return self.workspace.sound[self.name]

    def summary(self, role: Role, n: int) -> Record | None:
        """A vocabulary-sized table. These are on local disk even when the rest is on HDFS."""
        records = stored_records(self.folder, self.manifest)
        return next((r for key, r in records if (key, r.role, r.n) == (SUMMARY, role, n)), None)

    def records(self, scratch: Path) -> list[Pair]:
        """All the records. Those on HDFS are first copied into `scratch`."""
        manifest = self.manifest
        if not manifest.remote:
            return stored_records(self.folder, manifest)
        (copy := scratch / self.name).mkdir()
        writer = PartWriter(copy, Manifest(self.name))
        with hdfs.cat(*(f"{manifest.remote}/{name}" for name in manifest.remote_files)) as lines:
            store_lines(iter(lines), writer)
        return stored_records(copy, writer.manifest)
