"""The base class of all stages, and the walk over their graph.

A stage has two identities. Luigi knows the *task* by its parameters, which never depend on a file.
knflow knows the *result* by `identity`, a hash of the options that change it and of its inputs, the
corpus files included. That names the stage's folder, and is worked out only when it is needed.

A stage that was not given all of its options does no work itself. It requires its *twin*, the same
stage with every option settled.
"""

import json
import logging
import traceback
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, overload

import luigi
import xxhash
from luigi.task import flatten

from knflow.errors import KnflowError, OptionError
from knflow.estimate.probabilities import check_smoothing
from knflow.options import Options
from knflow.runtime.files import publish
from tasks.runners.yarn import kill_abandoned_jobs
from tasks.stages.build import Build, options_of
from tasks.stages.names import of_order, stage_class
from tasks.stages.parameters import TaskWithOptions
from tasks.stages.requests import Requests
from tasks.stages.twins import refuse_own_settings, twin_of
from tasks.stages.work import Work, logged, making, record_failure
from tasks.store.manifest import Fingerprint
from tasks.store.snapshot import once, snapshot
from tasks.store.target import StageTarget

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Stage", "Work", "graph_of"]
log = logging.getLogger("knflow")
SomeStage = TypeVar("SomeStage", bound="Stage")


class Stage(TaskWithOptions):
    """A stage is a Luigi task whose result is a checksummed folder, made all or not at all.

    A subclass says what it `requires`, which `settings` change its result, and how to `make` it. It
    may declare Luigi parameters of its own; the significant ones become part of its identity.
    """

    format_version: ClassVar[int] = 1
    is_remembered: ClassVar[bool] = True  # Whether a run of it becomes the folder's last build.
    publishes: ClassVar[bool] = False  # Whether it puts a file in the output folder itself.
    counted: ClassVar[str] = "n-grams"  # What its progress is counted in.

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        for name, value in vars(cls).items():
            is_taken = name in vars(Stage) and name != "name"
            if is_taken and isinstance(value, luigi.Parameter):
                raise TypeError(f"{cls.__name__}.{name} would hide Stage.{name}. Rename it.")

    def __init__(self, *args: Any, **parameters: Any) -> None:
        super().__init__(*args, **parameters)
        knobs = [repr(getattr(self, name)) for name, p in self.get_params() if not p.significant]
        self._key = (self.task_id, *knobs)  # Unlike the task's id, it tells any two stages apart.
        if self.is_fully_specified:
            check_smoothing(options_of(self.given_options))

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def is_built_in(self) -> bool:
        """This is true of a stage whose class is defined in the `tasks` package."""
        return type(self).__module__.startswith("tasks.")

    @property
    def task_module(self) -> str:
        """This is the module that the dashboard's command to rerun the stage imports."""
        return "workflows" if self.is_built_in else type(self).__module__

    @property
    def file_name(self) -> str | None:
        """This names the one file that the stage makes, or is None. `output().path` leads to it."""
        return None

    def specified(self) -> Self:
        """Return the twin: this stage with every option settled. That may be the stage itself."""
        return once((self._key, "twin"), lambda: twin_of(self))

    @property
    def build(self) -> Build:
        """This is the Build that the stage shares with all others that have the same options."""
        given = self.specified().given_options
        return once((Build, *given.items()), lambda: Build(given))

    @property
    def options(self) -> Options:
        return self.build.options

    @overload
    def stage(self, kind: type[SomeStage], **changes: Any) -> SomeStage: ...
    @overload
    def stage(self, kind: str, **changes: Any) -> "Stage": ...
    def stage(self, kind: "type[Stage] | str", **changes: Any) -> "Stage":
        """Return another stage of this build, given its class or its name.

        It has this stage's settled parameters, except for `changes`. Raises OptionError if Luigi's
        settings give that one stage a different value for an option.
        """
        found = stage_class(kind) if isinstance(kind, str) else kind

        def clone() -> Stage:
            other: Stage = self.specified().clone(found, **changes)
            refuse_own_settings(other)
            return other

        return clone() if changes else once((self._key, found.task_family), clone)

    def stages(self, *kinds: Any) -> list["Stage"]:
        """Return several other stages of this build, given their classes or their names."""
        return [self.stage(kind) for kind in kinds]

    def final_stage(self) -> "Stage":
        """Return the stage after which the probabilities no longer change."""
        options = self.options
        return self.stage(
            "PruneEntropy" if options.prune_entropy else of_order(options.order, "PKN")
        )

    def requires(self) -> Any:
        return []

    def check(self) -> None:
        """Raise OptionError if a build with these options has no such stage."""

    def check_destination(self) -> None:
        """Raise KnflowError if publishing would destroy something of the user's.

        Before any stage runs, this is called on all that are scheduled in its output folder, so
        that such a build stops before it does any work.
        """

    def is_superseded(self) -> bool:
        """Return whether another model has become current since this stage published its file."""
        return False

    def settings(self) -> Any:
        """Return the options that change this result, beyond those of the stages before it.

        They are hashed into `identity`, so they must be JSON values.
        """
        return None

    @abstractmethod
    def make(self, work: Work) -> None:
        """Write the result into `work.folder`."""

    def _required(self) -> list[luigi.Task]:
        def look() -> list[luigi.Task]:
            self.check()
            return list(flatten(self.requires()))

        return once((self._key, "requires"), look)

    def earlier_stages(self) -> list["Stage"]:
        """Return the stages that this one requires, except for any passed as `corpus`."""
        with snapshot():
            stages = [task for task in self._required() if isinstance(task, Stage)]
            return [each.specified() for each in stages if each not in self.build.corpus]

    def graph(self) -> list["Stage"]:
        """Return this stage and all that it needs, each after the stages that it requires."""
        return graph_of([self])

    @property
    def identity(self) -> str:
        """This hash names the result. Raises InputError while the corpus is missing."""

        def work_out() -> str:
            inputs = [stage.identity for stage in self.earlier_stages()]
            described = [type(self).__name__, self.format_version, self.settings(), inputs]
            if not type(self).__module__.startswith(("tasks.", "workflows.")):
                others = [t.task_id for t in self._required() if not isinstance(t, Stage)]
                described += [each for each in (self.own_parameters, others) if each]
            return xxhash.xxh3_64_hexdigest(json.dumps(described).encode())[:12]

        return once((self.task_id, "identity"), work_out)

    @property
    def target(self) -> StageTarget:
        """This is the target of the stage's twin, which `output` returns too."""
        return once((self._key, "target"), lambda: StageTarget(self.specified()))

    def output(self) -> StageTarget:
        return self.target

    def complete(self) -> bool:
        """Return whether this stage's files, and those of all stages before it, are intact."""
        with snapshot():
            return self.target.exists()

    def deps(self) -> list[luigi.Task]:
        """Return what Luigi must run first. If the options are unsettled, that is the twin."""
        with snapshot() as seen:
            if (twin := self.specified()) != self:
                return [twin]
            return list(dict.fromkeys(seen.stand_ins.get(task, task) for task in self._required()))

    def run(self) -> None:
        """Make the stage in a temporary folder, once no other process is making one here.

        The request is recorded as the output folder's last build. A stage with unsettled options
        does nothing, since its twin has done the work.
        """
        with snapshot():
            if self.specified() != self:
                return
            requests, target = Requests.of(self), self.target
            requests.refuse_conflict()
            for stage in dict.fromkeys([*requests.root_of, self]):
                stage.check_destination()
            with target.workspace.turn(), logged(target):
                requests.record(self)
                kill_abandoned_jobs(target.workspace)
                if not target.exists():  # Another build may have made it while this one waited.
                    with making(target) as work:
                        self.make(work)

    def publish(self, work: Work, finished: Path) -> None:
        """Move a finished file into the output folder, over any earlier one, and hash it."""
        work.manifest.published[finished.name] = Fingerprint.of(finished)
        self.check_destination()
        publish(finished, self.build.workspace.root / finished.name)

    def on_failure(self, exception: BaseException) -> str:
        """Return what the dashboard shows as the cause, and leave it for `knflow status` too."""
        known = isinstance(exception, KnflowError)
        cause = str(exception) if known else f"{type(exception).__name__}: {exception}"
        details = "".join(traceback.format_exception(exception))
        record_failure(self.target, cause, details)
        return cause if known else details

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        """Yield a finished stage's table as one or more DataFrames, for `to_frame`.

        A stage that has no table raises OptionError, which is the default.
        """
        raise OptionError(
            f"{type(self).__name__} has no table to show. Its result is {self.target}."
        )

    def to_frame(self, context: str | None = None, limit: int | None = None) -> "pd.DataFrame":
        """Return a finished stage's table with its tokens, as `knflow show` prints it.

        `context` keeps only the rows of that context, and `limit` only the first so many rows.
        Raises KnflowError if the stage has not been built.
        """
        import pandas as pd

        from knflow.query.frames import first_rows

        with snapshot():
            return pd.concat(first_rows(self.frames(context), limit), ignore_index=True)


def graph_of(roots: list[Stage]) -> list[Stage]:
    """Return `roots` and the stages that they need, each after all that it requires."""
    ordered: dict[Stage, None] = {}

    def visit(stage: Stage) -> None:
        if stage not in ordered:
            for earlier in stage.earlier_stages():
                visit(earlier)
            ordered[stage] = None

    with snapshot():
        for root in roots:
            visit(root)
    return list(ordered)


@Stage.event_handler(luigi.Event.DEPENDENCY_DISCOVERED)  # type: ignore[untyped-decorator]
def _scheduled(stage: Stage, dependency: luigi.Task) -> None:
    """Note that Luigi has scheduled this stage, and with it all that the stage needs."""
    with snapshot():
        Requests.of(stage).note(stage.specified())


@Stage.event_handler(luigi.Event.DEPENDENCY_PRESENT)  # type: ignore[untyped-decorator]
def _found_complete(stage: Stage) -> None:
    """Record a request for a finished stage as the last build, since `run` will not be called."""
    with snapshot(), suppress(KnflowError):  # A finished model may lie on a read-only disk.
        requests, stage = Requests.of(stage), stage.specified()
        if stage not in requests.root_of:
            requests.note(stage)
            requests.refuse_conflict()
            requests.record(stage)


@Stage.event_handler(luigi.Event.PROCESS_FAILURE)  # type: ignore[untyped-decorator]
def _worker_died(stage: Stage, message: str) -> None:
    """Record the failure of a stage whose process died without raising an exception."""
    record_failure(stage.target, message)
    log.error("%s failed: %s", type(stage).__name__, message)
