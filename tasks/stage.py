"""The base of every stage: its identity, its target, and how it is made all or not at all."""

import json
import logging
import secrets
import traceback
from abc import ABCMeta, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import luigi
import xxhash
from luigi.task_register import Register

from knflow.errors import KnflowError
from knflow.files import publish
from knflow.options import Options
from tasks.stages.build import Build, resolve_options
from tasks.stages.parameters import TaskWithOptions
from tasks.stages.progress import Reporter, describe
from tasks.store.manifest import Fingerprint, Manifest
from tasks.store.part_files import PartWriter
from tasks.store.target import StageTarget
from tasks.store.workspace import file_error

log = logging.getLogger("knflow")
SomeStage = TypeVar("SomeStage", bound="Stage")


@dataclass(frozen=True)
class Work:
    """A stage being made. `folder` becomes its target, and `scratch` is deleted."""

    folder: Path
    scratch: Path
    manifest: Manifest
    progress: Reporter

    @cached_property
    def parts(self) -> PartWriter:
        return PartWriter(self.folder, self.manifest)

    def keep(self, name: str) -> None:
        """Enter a file that the stage wrote into its folder."""
        self.manifest.files[name] = Fingerprint.of(self.folder / name)


class _Uncached(Register):
    """Luigi reuses a task for equal parameters. But the files behind them may have changed."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return ABCMeta.__call__(cls, *args, **kwargs)


class Stage(TaskWithOptions, metaclass=_Uncached):
    """A subclass says what it `requires`, its `settings`, and how to `make` it."""

    format_version: ClassVar[int] = 1
    is_remembered: ClassVar[bool] = True  # Whether a run of it becomes the folder's last build.
    publishes: ClassVar[bool] = False  # Whether it puts a file in the output folder itself.

    def __init__(self, *, build: Build | None = None, **parameters: Any) -> None:
        given = dict(self.get_param_values(self.get_params(), (), parameters))
        self.build = build or Build.of(resolve_options(given))
        super().__init__(**given)
        self.build.stages.setdefault(type(self), self)
        # Two output folders may share a scheduler.
        folder = xxhash.xxh32_hexdigest(bytes(self.build.workspace.root))
        self.task_id = f"{self.name}_{self.identity}_{folder}"

    def __hash__(self) -> int:
        return hash(self.task_id)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stage) and self.task_id == other.task_id

    def __repr__(self) -> str:
        return self.name

    def to_str_params(self, *args: Any, **kwargs: Any) -> dict[str, str]:
        """What the dashboard shows beside the name. All options would not fit."""
        return {"output_dir": self.options.output_dir}

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def options(self) -> Options:
        return self.build.options

    def stage(self, kind: type[SomeStage]) -> SomeStage:
        """Another stage of the same build."""
        found: SomeStage = self.build.stages.get(kind) or kind(build=self.build)
        return found

    def requires(self) -> list["Stage"]:
        return []

    def settings(self) -> Any:
        """The options that change this stage's result, beyond those of the stages before it."""
        return None

    @abstractmethod
    def make(self, work: Work) -> None: ...

    @cached_property
    def identity(self) -> str:
        inputs = [stage.identity for stage in self.requires()]
        description = json.dumps([self.name, self.format_version, self.settings(), inputs])
        return xxhash.xxh3_64_hexdigest(description.encode())[:12]

    @cached_property
    def target(self) -> StageTarget:
        inputs = [stage.target for stage in self.requires()]
        return StageTarget(self.build.workspace, f"{self.name}-{self.identity}", inputs)

    def output(self) -> StageTarget:
        return self.target

    def publish(self, work: Work, finished: Path) -> None:
        """Move a finished file into the output folder, over the earlier one."""
        work.manifest.published[finished.name] = Fingerprint.of(finished)
        publish(finished, self.build.workspace.root / finished.name)

    def run(self) -> None:
        workspace, name = self.build.workspace, self.target.name
        with workspace.locked(), self._logged():
            if self.target.exists():  # Another build made it while this one waited.
                return
            with workspace.scratch(name) as folder, workspace.scratch(name) as scratch:
                inputs = {earlier.name: earlier.manifest.run for earlier in self.target.inputs}
                manifest = Manifest(self.name, secrets.token_hex(8), inputs)
                work = Work(folder, scratch, manifest, Reporter(self, manifest))
                work.progress(0, "starting")
                self.make(work)
                manifest.seconds = round(work.progress.seconds, 3)
                manifest.write(folder)
                workspace.discard(name)
                folder.rename(self.target.folder)
            workspace.sound[name] = manifest
            work.progress(1, describe(manifest.records, manifest.size, manifest.seconds))

    @contextmanager
    def _logged(self) -> Iterator[None]:
        """Copy log messages into the stage's log, and turn the system's errors into advice."""
        workspace, name = self.build.workspace, self.target.name
        loggers = [logging.getLogger("knflow"), logging.getLogger("mrjob")]
        handler = logging.FileHandler(workspace.log_file(name), "w", "utf-8", delay=True)
        try:
            workspace.logs.mkdir(exist_ok=True)
            workspace.failure_file(name).unlink(missing_ok=True)
            workspace.log_file(name).unlink(missing_ok=True)
            for logger in loggers:
                logger.addHandler(handler)
            yield
        except KnflowError:
            raise
        except OSError as error:
            raise file_error(error) from error
        except MemoryError as error:
            raise KnflowError(
                "out of memory. Pass a smaller --memory, and run it again."
            ) from error
        finally:
            for logger in loggers:
                logger.removeHandler(handler)
            with suppress(OSError):
                handler.close()

    def record_failure(self, cause: str, details: str = "") -> None:
        workspace, name = self.build.workspace, self.target.name
        with suppress(OSError):  # The disk may be the cause.
            workspace.write_json(workspace.failure_file(name), {"cause": cause})
            with workspace.log_file(name).open("a", encoding="utf-8", errors="replace") as file:
                file.write(details or f"{cause}\n")

    def on_failure(self, exception: BaseException) -> str:
        """What the dashboard and `knflow status` show as the cause."""
        known = isinstance(exception, KnflowError)
        cause = str(exception) if known else f"{type(exception).__name__}: {exception}"
        details = "".join(traceback.format_exception(exception))
        self.record_failure(cause, details)
        return cause if known else details


@Stage.event_handler(luigi.Event.PROCESS_FAILURE)  # type: ignore[untyped-decorator]
def _worker_died(stage: Stage, message: str) -> None:
    stage.record_failure(message)
    log.error("%s failed: %s", stage.name, message)


def graph_of(roots: list[Stage]) -> list[Stage]:
    """The stages that `roots` need, and the roots themselves, each after all that it needs."""
    ordered: dict[Stage, None] = {}

    def visit(stage: Stage) -> None:
        if stage not in ordered:
            for earlier in stage.requires():
                visit(earlier)
            ordered[stage] = None

    for root in roots:
        visit(root)
    return list(ordered)
