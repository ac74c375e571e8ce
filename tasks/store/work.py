"""A stage in the making: its temporary folders, its progress and its log."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from knflow.errors import KnflowError
from tasks.store import hdfs
from tasks.store.manifest import Fingerprint, Manifest
from tasks.store.part_files import PartWriter
from tasks.store.stored_stage import StoredStage
from tasks.store.workspace import file_error

_REPORT_SECONDS = 0.25
Tell = Callable[[float, str, str | None], None]  # It gets the arguments of `Work.progress`.


class Work:
    """What a stage's `make` writes into. `folder` becomes its result, and `scratch` is deleted.

    `parts` writes part files into the folder.
    """

    def __init__(self, stored: StoredStage, folder: Path, scratch: Path, tell: Tell) -> None:
        self.name, self.workspace = stored.name, stored.workspace
        self.folder, self.scratch = folder, scratch
        inputs = {earlier.name: earlier.manifest.run for earlier in stored.inputs}
        self.manifest = Manifest(stored.stage, secrets.token_hex(8), inputs)
        self.parts = PartWriter(folder, self.manifest)
        self._tell, self._started, self._told = tell, time.monotonic(), ("", 0.0)
        self._done = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def progress(self, done: float, message: str = "working", url: str | None = None) -> None:
        """Report the share that is done, from 0 to 1, what is going on, and a page that shows more.

        Messages that start with the same word are passed on at most four times a second.
        """
        self._done = done = max(done, self._done)  # A pass may have to be repeated.
        verb, (last_verb, then) = message.partition(" ")[0], self._told
        if verb != last_verb or self.seconds - then >= _REPORT_SECONDS:
            self._told = verb, self.seconds
            self._tell(min(done, 0.99), message, url)

    def move_to_hdfs(self) -> None:
        """Move the files that were written here to the stage's folder on HDFS, and list that."""
        remote = str(self.manifest.remote)
        for name in self.manifest.files:
            hdfs.upload(self.folder / name, f"{remote}/{name}")
            (self.folder / name).unlink()
        self.manifest.files, self.manifest.remote_files = {}, hdfs.fingerprints(remote)

    def keep(self, name: str) -> None:
        """Enter in the manifest a file that the stage wrote into its folder."""
        self.manifest.files[name] = Fingerprint.of(self.folder / name)


@contextmanager
def making(stored: StoredStage, tell: Tell) -> Iterator[Work]:
    """Yield a stage's Work, whose folder becomes the stage's result only if the block succeeds."""
    workspace = stored.workspace
    with workspace.scratch(stored.name) as folder, workspace.scratch(stored.name) as scratch:
        work = Work(stored, folder, scratch, tell)
        work.progress(0, "starting")
        yield work
        work.manifest.seconds = round(work.seconds, 3)
        stored.replace_with(folder, work.manifest)


@contextmanager
def logged(stored: StoredStage) -> Iterator[None]:
    """Copy the block's log messages into a new log for the stage, and clear its last failure.

    An OSError or a MemoryError is raised again as a KnflowError that says what to do.
    """
    workspace, name = stored.workspace, stored.name
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("knflow", "mrjob"))}
    handler = logging.FileHandler(workspace.log_file(name), "w", "utf-8", delay=True)
    try:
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
        raise KnflowError("out of memory. Pass a smaller --memory, and run it again.") from error
    finally:
        for logger, level in loggers.items():
            logger.removeHandler(handler)
            logger.setLevel(level)  # The cluster runners turn mrjob's log up.
        with suppress(OSError):
            handler.close()
