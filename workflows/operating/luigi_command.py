"""Makes the bare `luigi --module workflows STAGE` behave as `knflow build` does."""

import atexit
import sys
from contextlib import ExitStack

import luigi.interface

from workflows.operating.messages import say, show_log_messages
from workflows.operating.running import closing_words, configure_luigi, showing_progress
from workflows.operating.worker import Factory


def _log_level() -> str | None:
    words = [part for argument in sys.argv for part in argument.split("=", 1)]
    return words[words.index("--log-level") + 1] if "--log-level" in words[:-1] else None


def _close(reporting: ExitStack) -> None:
    reporting.close()
    worker = Factory.worker
    if worker and worker.roots and worker.finished:
        say(closing_words(worker))


def prepare() -> None:
    show_log_messages()
    configure_luigi(summary=True, level=_log_level())
    # luigi.build takes a factory as an argument. The command has no way to be given one.
    luigi.interface._WorkerSchedulerFactory = Factory  # type: ignore[assignment,misc]
    reporting = ExitStack()
    reporting.enter_context(showing_progress(bars=False))
    atexit.register(_close, reporting)
