"""Every use of a name that Luigi keeps private, or does not document.

pyproject.toml bounds Luigi's version for the sake of this module, and tests/tasks/test_compat.py
fails when a release changes one of these names.
"""

import os
import threading
from dataclasses import dataclass, field
from typing import Any

import luigi
import luigi.interface
import luigi.worker


class FlagParameter(luigi.Parameter[Any]):
    """This is a Luigi parameter whose flag can take several words, or none.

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


@dataclass
class _WorkerRun:
    heartbeat: threading.Thread
    process: int = field(default_factory=os.getpid)
    memory: dict[Any, Any] = field(default_factory=dict)


_runs: list[_WorkerRun] = []


def run_memory() -> dict[Any, Any]:
    """Return a dictionary that lasts as long as the Luigi worker that is now at work.

    A task is not told which run it belongs to, yet two models in one graph are a mistake and two
    in successive graphs are not. Each worker has a heartbeat thread for exactly as long as it
    schedules and runs tasks, so that thread stands for the run. A forked task sees what its
    worker had remembered. Outside any run, the dictionary is new and empty.
    """
    _runs[:] = [run for run in _runs if run.process != os.getpid() or run.heartbeat.is_alive()]
    known = [run.heartbeat for run in _runs]
    for thread in threading.enumerate():
        if isinstance(thread, luigi.worker.KeepAliveThread) and thread not in known:
            _runs.append(_WorkerRun(thread))
    return _runs[-1].memory if _runs else {}
