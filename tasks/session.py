"""One run: the locks that it holds, what it has learned from the disk, and what it was asked for.

Luigi keeps one instance of a task for the life of the process, so a task can hold nothing that
depends on a file. knflow's worker makes a session, and schedules copies of the stages that belong
to it. A session is plain data, so a worker process has the same one whether it was forked or got
its stage as a pickle. Under any other worker, each call of a stage makes a session of its own.
"""

import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import luigi
from filelock import FileLock, Timeout

from knflow.errors import OptionError
from knflow.runtime import system
from knflow.text.sources import Source
from tasks.settings.paths import FILE_OPTIONS, short
from tasks.spec import BuildSpec, resolve
from tasks.store.inputs import STDIN_NAMES, is_pipe, keep_pipe, refuse_to_replace_with_sample
from tasks.store.remote import find_anywhere, is_for_hadoop, recall_secrets, share_secrets
from tasks.store.workspace import LONGEST_NAME, Workspace, file_error

log = logging.getLogger("knflow")
Value = TypeVar("Value")
_LISTING_SECONDS = 30


@dataclass
class Recall:
    """The answers that cannot be had twice, or only slowly. Sessions of one call share them."""

    pipes: dict[tuple[Path, str], str] = field(default_factory=dict)  # The copies of their text.
    listings: dict[tuple[str, ...], tuple[float, list[Source]]] = field(default_factory=dict)


def _end_with_parent() -> None:
    """End this worker process when its parent does, since the parent's lock is gone by then."""

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    if parent := multiprocessing.parent_process():
        threading.Thread(target=watch, args=[parent], daemon=True).start()


@dataclass(eq=False)
class Session:
    """The state of one run. Its answers about files hold until `forget` is called."""

    recall: Recall = field(default_factory=Recall)
    requested: list[luigi.Task] = field(default_factory=list)  # The stages that were asked for.
    stand_ins: dict[str, luigi.Task] = field(default_factory=dict)  # For tasks of equal result.
    sqlite: bool | None = None  # False after --no-sqlite.
    dashboard: str | None = None  # The address of the central scheduler, if there is one.
    concurrent_stages: int = 1  # Luigi's own --workers: the processes that share the memory.
    _specs: dict[Hashable, BuildSpec] = field(default_factory=dict)
    _answers: dict[Hashable, Any] = field(default_factory=dict)
    _held: dict[Path, int] = field(default_factory=dict)  # The locks, and the process with each.

    def once(self, question: Hashable, answer: Callable[[], Value]) -> Value:
        """Return `answer()`, which is called only once for each `question`."""
        if question not in self._answers:
            self._answers[question] = answer()
        return self._answers[question]

    def forget(self) -> None:
        """Drop what is known about files, because someone may have changed them."""
        self._answers.clear()
        self.recall.listings.clear()

    def spec(self, given: Mapping[str, Any], config: str | None, rerun: bool = False) -> BuildSpec:
        """Resolve a build's options, and keep a copy of any text that comes from a pipe.

        The answer lasts for the whole run, which itself changes the folder's last build. Raises
        OptionError if the sample would replace other work, or if standard input is named twice.
        """
        if (key := (config, rerun, *given.items())) not in self._specs:
            spec = resolve(given, config, rerun)
            workspace = Workspace(short(spec.options.output_dir))
            system.refuse_too_deep(workspace.root, LONGEST_NAME)
            if spec.options.runner in ("hadoop", "spark", "local"):
                system.require_posix(f"--runner {spec.options.runner}")
            if spec.is_by_default:
                refuse_to_replace_with_sample(workspace)
            share_secrets(workspace, [*spec.corpus, *map(spec.values().get, FILE_OPTIONS)])
            self._specs[key] = self._without_pipes(spec, workspace)
        return self._specs[key]

    def _without_pipes(self, spec: BuildSpec, workspace: Workspace) -> BuildSpec:
        values = spec.values()
        pipes = list(filter(is_pipe, [*spec.corpus, *map(values.get, FILE_OPTIONS)]))
        if sum(name in STDIN_NAMES for name in pipes) > 1:
            raise OptionError("standard input can be read only once. Put the other text in a file.")

        def kept(name: Any) -> Any:
            if name in pipes and (workspace.root, name) not in self.recall.pipes:
                with self.locked(workspace):
                    self.recall.pipes[workspace.root, name] = keep_pipe(name, workspace)
            return self.recall.pipes[workspace.root, name] if name in pipes else name

        values |= {name: kept(values[name]) for name in FILE_OPTIONS}
        values["corpus"] = list(map(kept, spec.corpus))
        return BuildSpec.of(values, last_build=spec.last_build) if pipes else spec

    def remote_sources(self, addresses: list[str], runner: str) -> list[Source]:
        """Return the files at these addresses, from a listing that is at most 30 seconds old."""
        key = (*addresses, str(runner == "hadoop"))
        asked, sources = self.recall.listings.get(key, (None, []))
        if asked is None or time.monotonic() - asked > _LISTING_SECONDS:
            together = sorted(addresses, key=lambda each: is_for_hadoop(each, runner))
            sources = find_anywhere(together, runner)
            self.recall.listings[key] = (time.monotonic(), sources)
        return sources

    def locked(self, workspace: Workspace, wait: bool = True) -> AbstractContextManager[None]:
        """Return a context that holds a folder's build lock, so that a second build waits.

        Unless it may `wait` for another build itself, entering raises filelock's Timeout.
        """
        return self._holding(workspace, workspace.build_lock, wait)

    def turn(self, workspace: Workspace) -> AbstractContextManager[None]:
        """Return a context that holds the stage lock, once no other process makes a stage there.

        With that second lock, an assistant or the user's own worker can make stages of a locked
        build. The processes of one run do not wait for each other, since they share one budget.
        """
        recall_secrets(workspace)  # A spawned process has the session, but not the keyring.
        owner = self._held.get(workspace.build_lock)
        if owner and owner != os.getpid():
            _end_with_parent()
        if owner and self.concurrent_stages > 1:
            return nullcontext()
        return self._holding(workspace, workspace.stage_lock, wait=True)

    @contextmanager
    def _holding(self, workspace: Workspace, path: Path, wait: bool) -> Iterator[None]:
        """Hold a lock, unless the run has it already, and sweep up after killed builds."""
        if path in self._held:
            yield
            return
        lock, [other] = FileLock(path), {workspace.build_lock, workspace.stage_lock} - {path}
        try:
            workspace.logs.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except Timeout:
            if not wait:
                raise
            log.warning("another build is using %s; waiting for it to finish", workspace.folder)
            lock.acquire()
            self.forget()
        except OSError as error:
            raise file_error(error) from None
        self._held[path] = os.getpid()
        try:
            workspace.sweep(other)
            yield
        finally:
            del self._held[path]
            workspace.sweep(other)
            lock.release()
