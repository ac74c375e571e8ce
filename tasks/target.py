"""A stage's Luigi target."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import luigi.format
from luigi.local_target import LocalFileSystem, LocalTarget
from luigi.target import FileSystemTarget

from knflow.errors import InputError, KnflowError
from knflow.runtime import system
from tasks.build import Build
from tasks.store.history import History
from tasks.store.manifest import Manifest
from tasks.store.stored_stage import StoredStage


@dataclass(eq=False, repr=False)
class StageTarget(FileSystemTarget):
    """What a stage makes. It exists while it and all the stages before it are intact.

    A target can be made before the corpus exists. The name of its folder depends on the corpus, so
    `locate` is called only when that is needed, and raises InputError until then.
    """

    stage: str
    build: Build
    file_name: str | None
    publishes: bool
    locate: Callable[[], StoredStage]
    to_frame: Callable[..., Any]  # As `Stage.to_frame`.
    fs = LocalFileSystem()

    @property
    def folder(self) -> Path:
        """The stage's own folder, with its manifest."""
        return self.locate().folder

    @property
    def manifest(self) -> Manifest:
        """The stage's manifest. Raises KnflowError if the stage is not finished."""
        return self.locate().manifest

    @property
    def path(self) -> str:  # type: ignore[override]
        """The stage's file, such as output/model.sqlite; for a stage with several, its folder."""
        workspace = self.build.workspace
        if self.file_name and self.publishes and not History(workspace).pending:
            return str(workspace.root / self.file_name)
        try:
            made = Manifest.read(self.folder) if self.file_name else None
        except InputError:
            if not self.publishes:
                raise
            made = None
        for name, file in made.published.items() if made else ():  # Or else handed over.
            return str(self.locate().published_file(name, file) or workspace.root / name)
        if self.publishes:
            return str(workspace.root / str(self.file_name))
        return str(self.folder / (self.file_name or ""))

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        try:
            return self.path
        except InputError:
            return str(self.build.workspace.stages / f"{self.stage}-*")

    def exists(self) -> bool:
        return self.problem() is None

    def problem(self) -> str | None:
        """Return why the stage must be made, or None if it exists."""
        try:
            return self.locate().problem()
        except InputError as error:
            return str(error)

    def was_built(self) -> bool:
        """Return whether the stage has a folder for the corpus as it is now, even a damaged one."""
        try:
            return self.folder.exists()
        except InputError:
            return False

    def open(self, mode: str = "r") -> Any:
        """Open the stage's file to read bytes. Raises KnflowError for any other use."""
        if mode not in ("r", "rb") or not self.file_name:
            raise KnflowError(
                f"{self} cannot be opened with mode {mode!r}. Only a stage's file can be opened, "
                "and only to read it. For a table of n-grams, call to_frame()."
            )
        return LocalTarget(self.path, format=luigi.format.Nop).open("r")

    def remove(self) -> None:
        """Delete the stage's folder, and the files that it published if they are still its own."""
        workspace = self.build.workspace
        with self.build.session.turn(workspace):
            if made := self.publishes and Manifest.read(self.folder):
                for name in workspace.still_published(made):
                    system.remove(workspace.root / name)
            workspace.discard(self.folder.name)
        self.build.session.forget()

    def part_files(self) -> list[str]:
        """Return the paths of the stage's part files, or their addresses on HDFS, in order."""
        stored = self.locate()
        made = stored.manifest
        names = made.remote_files if made.remote else made.files
        return [f"{made.remote or stored.folder}/{name}" for name in sorted(names)]
