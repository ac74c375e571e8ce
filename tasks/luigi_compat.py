"""Every use of a name that Luigi keeps private, or does not document.

pyproject.toml bounds Luigi's version for the sake of this module, and tests/tasks/test_compat.py
fails when a release changes one of these names.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import luigi
import luigi.interface
from luigi.parameter import ParameterException
from luigi.rpc import RPCError
from luigi.scheduler import Scheduler
from luigi.task_register import Register, TaskClassException

from tasks.settings.corpus import name_from_text

SomeTask = TypeVar("SomeTask", bound=luigi.Task)


if TYPE_CHECKING:
    Parameter = luigi.Parameter[Any]
else:  # It is not generic in Luigi 3.6, which is the one that pip picks for Python 3.14.
    Parameter = luigi.Parameter


class FlagParameter(Parameter):
    """A Luigi parameter whose flag can take several words, or none.

    `flag_settings` holds further arguments for argparse's `add_argument`. Luigi has no public way
    to pass them.
    """

    flag_settings: dict[str, Any]

    def _parser_kwargs(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override]
        return {**super()._parser_kwargs(*args, **kwargs), **self.flag_settings}


def use_factory_for_the_command(factory: type) -> None:
    """Make the `luigi` command get its worker and its scheduler from this class.

    `luigi.build` takes such a factory as an argument, but the command cannot be given one.
    """
    luigi.interface._WorkerSchedulerFactory = factory  # type: ignore[assignment,misc]


def _worker_of(task: luigi.Task) -> tuple[Any, str]:
    """Return the scheduler and the id of the worker that is running `task`, if any is."""
    reporter: Any = getattr(task.set_status_message, "__self__", None)
    return (reporter._scheduler, reporter._worker_id) if reporter else (None, "")


def dashboard_of(task: luigi.Task) -> str | None:
    """Return the address of the central scheduler that has handed out a running task."""
    return getattr(_worker_of(task)[0], "_url", None)


def scheduled_with(task: luigi.Task, kind: type[SomeTask], folder: Path) -> list[SomeTask]:
    """Return the tasks of this `kind` and output `folder` in the graph of a running task's worker.

    A central scheduler also knows those of other runs. There, a task counts only while it, or one
    that needs it, is waiting for this worker.
    """
    (scheduler, worker), found = _worker_of(task), []

    def is_ours(task_id: str, described: dict[str, Any]) -> bool:
        if isinstance(scheduler, Scheduler) or is_waiting(described):
            return True
        return any(map(is_waiting, scheduler.inverse_dep_graph(task_id=task_id).values()))

    def is_waiting(described: dict[str, Any]) -> bool:
        return worker in described["workers"] and described["status"] != "DONE"

    with suppress(RPCError):
        listed = scheduler.task_list(search="output_dir=", limit=False) if scheduler else {}
        for task_id, each in listed.items():
            place = os.path.realpath(name_from_text(each["params"].get("output_dir", "")))
            with suppress(TaskClassException, ParameterException):
                family = Register.get_task_cls(each["name"])
                if place == str(folder) and issubclass(family, kind) and is_ours(task_id, each):
                    found.append(family.from_str_params(each["params"]))
    return [each for each in found if each.task_id in listed]
