"""Luigi's worker, as a build needs it: it owns the output folder and outlives its scheduler."""

import logging
import socket
from contextlib import ExitStack
from typing import Any
from urllib.parse import urlsplit

import luigi.worker
from luigi.rpc import RemoteScheduler, RPCError
from luigi.scheduler import Scheduler

from tasks.stage import Stage, graph_of

log = logging.getLogger("knflow")
INTERRUPTED = 130
_RESCHEDULINGS = 20


class BuildWorker(luigi.worker.Worker):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.roots: list[Stage] = []
        self.had_work = self.finished = False
        self._locks = ExitStack()

    def __exit__(self, *exception: Any) -> Any:
        with self._locks:
            return super().__exit__(*exception)

    def add(self, task: Any, *arguments: Any, **settings: Any) -> Any:
        if isinstance(task, Stage) and task not in self.roots:
            self._locks.enter_context(task.build.workspace.locked())
            task.build.concurrent_stages = self.worker_processes
            known = graph_of(self.roots)
            self.roots.append(task)
            for stage in graph_of([task]):
                if stage not in known and not stage.complete():
                    self.had_work = True
                    self._reopen(stage)
                    if damage := stage.target.damage():
                        log.warning("%s will be rebuilt: %s", stage.name, damage)
        return super().add(task, *arguments, **settings)

    def _reopen(self, stage: Stage) -> None:
        """Make the scheduler hand out a stage at once, whatever it remembers of an earlier run.

        This build holds the folder's lock, so a worker that is said to run the stage is dead.
        """
        scheduler: Any = self._scheduler
        known = scheduler.task_search(task_str=stage.task_id)
        if "RUNNING" in known:
            scheduler.mark_as_done(task_id=stage.task_id)
        if "DISABLED" in known:
            scheduler.re_enable_task(task_id=stage.task_id)
        if known:
            scheduler.add_task(worker=self._id, task_id=stage.task_id, status="UNKNOWN")

    def run(self) -> bool:
        if self.roots and self.roots[0].is_remembered:
            build = self.roots[0].build
            remembered = {"options": build.remembered(), "roots": [r.name for r in self.roots]}
            remembered["stages"] = [stage.target.name for stage in graph_of(self.roots)]
            build.workspace.remember(remembered)
        try:
            succeeded = self._run_until_done()
        except KeyboardInterrupt:
            log.error("interrupted. Finished stages are kept: run it again to go on.")
            raise SystemExit(INTERRUPTED) from None
        self.finished = True
        return succeeded

    def _run_until_done(self) -> bool:
        for _ in range(_RESCHEDULINGS):
            try:
                succeeded = bool(super().run())
                if (
                    not succeeded
                    or self._stop_requesting_work
                    or all(r.complete() for r in self.roots)
                ):
                    return succeeded
                log.warning("the scheduler has forgotten this build; scheduling the rest again")
            except RPCError:
                log.warning("the scheduler is gone; going on with a local one")
                self._scheduler = Factory().create_local_scheduler()
                self._running_tasks.clear()
            for root in self.roots:
                super().add(root)
        return False


class Factory:
    """Luigi's `worker_scheduler_factory`. With no scheduler to reach, it does not wait for one."""

    worker: BuildWorker | None = None

    def create_local_scheduler(self) -> Any:
        return Scheduler(prune_on_get_work=True, record_task_history=False)

    def create_remote_scheduler(self, url: str) -> Any:
        address = urlsplit(url)
        try:
            if address.scheme in ("http", "https"):
                port = address.port or (443 if address.scheme == "https" else 80)
                socket.create_connection((address.hostname, port), timeout=2).close()
        except OSError:
            log.info("no scheduler at %s; using a local one (`knflow dashboard` starts one)", url)
            return self.create_local_scheduler()
        log.info("using the scheduler at %s", url)
        return RemoteScheduler(url)

    def create_worker(self, scheduler: Any, worker_processes: int, assistant: bool = False) -> Any:
        Factory.worker = BuildWorker(
            scheduler=scheduler, worker_processes=worker_processes, assistant=assistant
        )
        return Factory.worker
