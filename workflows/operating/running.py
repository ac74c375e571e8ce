"""Run stages for a `knflow` command."""

from typing import Any

import luigi.interface

from tasks.stage import Stage
from workflows.operating.building import run_in_this_process
from workflows.operating.messages import say
from workflows.operating.terminal import (
    WORKER_SETTINGS,
    closing_words,
    configure_luigi,
    interruptible,
    showing_progress,
)


def run_stages(roots: list[Stage], *, quiet: bool = False, **scheduler: Any) -> None:
    """Run `roots` in their session, with progress shown. `scheduler` is as for `find_scheduler`.

    `quiet` leaves out the closing message. A failure or Ctrl-C raises SystemExit.
    """
    configure_luigi(summary=False)
    with interruptible(), showing_progress(bars=luigi.interface.core().workers == 1):
        worker = run_in_this_process(roots, scheduler, **WORKER_SETTINGS)
    if not quiet:
        say(closing_words(worker))
    if not worker.is_complete:
        raise SystemExit(1)
