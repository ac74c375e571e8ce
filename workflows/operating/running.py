"""Run stages under Luigi, and tell the person how it goes."""

import logging
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import luigi

from knflow.errors import KnflowError
from knflow.runtime.machine import format_bytes
from knflow.text.report import ReadingReport
from tasks.stage import Stage, graph_of
from tasks.stages.arpa import ArpaStage
from tasks.stages.finished import reading_report
from tasks.stages.progress import PROGRESS_EVENT
from tasks.store.snapshot import snapshot
from workflows.operating.building import run_in_this_process
from workflows.operating.messages import say
from workflows.operating.worker import BuildWorker

INTERRUPTED = 130
# Luigi's own defaults are to exit with 0 after a failure, and to wait long for a scheduler.
_FAILURES = ("already_running", "missing_data", "not_run", "task_failed", "scheduling_error")
_DEFAULTS = {
    "retcode": dict.fromkeys([*_FAILURES, "unhandled_exception"], "1"),
    "core": {
        "no_lock": "true",  # The output folder has a lock of its own.
        "no_configure_logging": "true",
        "rpc_retry_attempts": "10",
        "rpc_retry_wait": "1",
        "rpc_log_retries": "false",
    },
}


class _LuigiMessages(logging.Handler):
    """This prints Luigi's log, with a short message in place of a KnflowError's traceback."""

    def __init__(self, summary: bool, verbose: bool) -> None:
        super().__init__()
        self._summary, self._verbose = summary, verbose

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        arguments = record.args if isinstance(record.args, tuple) else ()
        if isinstance(error, KnflowError):
            failed = [
                f"{each.task_family} failed: " for each in arguments if isinstance(each, Stage)
            ]
            say(f"knflow: {''.join(failed)}{error}")
        elif "Execution Summary" in str(record.msg):
            if self._summary:
                say(record.getMessage())
        elif self._verbose or (
            record.levelno >= logging.WARNING and "pinging" not in str(record.msg)
        ):
            say(f"{record.levelname}: {self.format(record)}")


def configure_luigi(summary: bool, level: str | None = None, only_schedules: bool = False) -> None:
    """Set what luigi.cfg leaves unset, and send Luigi's warnings and errors to standard error.

    With `summary`, its execution summary is shown too, and with a `level`, its whole log from that
    level up. If the command `only_schedules` stages for assistants, leaving them unfinished is no
    failure.
    """
    settings = luigi.configuration.get_config()
    for section, values in _DEFAULTS.items():
        for name, value in values.items():
            is_expected = only_schedules and name in ("not_run", "already_running")
            if not settings.has_option(section, name) and not is_expected:
                settings.set(section, name, value)
    # Luigi reads the rpc settings from [core], and then warns that nothing does.
    warnings.filterwarnings("ignore", ".* parameter 'rpc_")
    logger = logging.getLogger("luigi-interface")
    logger.handlers = [_LuigiMessages(summary, verbose=bool(level))]
    logger.setLevel(level or logging.INFO)
    logger.propagate = False


@contextmanager
def showing_progress(bars: bool) -> Iterator[None]:
    """Print a line for each stage that finishes during the block.

    With `bars`, and if standard error is a terminal, each running stage also gets a progress bar.
    """
    display, rows = None, dict[Stage, Any]()
    if bars and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        columns = [TextColumn("{task.description:<20}"), BarColumn(24), TaskProgressColumn()]
        columns.append(TextColumn("{task.fields[message]}", markup=False))
        display = Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        display.start()

    def report(stage: Stage, done: float, message: str) -> None:
        if display and stage not in rows:
            rows[stage] = display.add_task(stage.name, total=1, message=message)
        if display:
            display.update(rows[stage], completed=done, message=message, visible=done < 1)
        if done == 1:
            say(f"{stage.name:<20} {stage.target.manifest.seconds:7.2f} s  {message}")

    Stage.event_handler(PROGRESS_EVENT)(report)
    try:
        yield
    finally:
        Stage.remove_event_handler(PROGRESS_EVENT, report)
        if display:
            display.stop()


def closing_words(worker: BuildWorker) -> str:
    """Return the message that ends a build: what was read, where the result is, what to try.

    If the build did not finish, it names the commands that show why.
    """
    build = worker.roots[0].build
    folder = build.workspace.folder
    place = shlex.quote(str(folder))
    where, which = ("", "") if place == "output" else (f" --output-dir {place}", f" -m {place}")
    if not worker.is_complete and not worker.worker_processes:
        return f"The stages are scheduled for assistants. `knflow status{where}` shows how far."
    if not worker.is_complete:
        return (
            f"The build failed. `knflow status{where}` shows why, "
            f"and `knflow rerun{where}` goes on from there."
        )
    lines = [] if worker.had_work else ["Nothing to do: every stage is already up to date."]
    counted = [stage for stage in graph_of(worker.roots) if stage.name == "UnigramCounts"]
    if worker.had_work and counted:
        lines.append(str(ReadingReport(**reading_report(counted[0]))))
    files = {n: f for root in worker.roots for n, f in root.target.manifest.published.items()}
    if not files:
        root = worker.roots[0]
        result = root.target.manifest.remote or folder / "stages" / root.target.name
        lines.append(f"The result is in {result}")
        if isinstance(root, ArpaStage):
            return "\n".join([*lines, f"For one file: {root.command_to_join()}"])
        return "\n".join([*lines, f"Try: knflow show {root.name}{where} --limit 20"])
    lines += [
        f"The model is in {folder / name} ({format_bytes(f.size)})" for name, f in files.items()
    ]
    if not any(name.startswith("model.") for name in files):
        return "\n".join([*lines, "Try: knflow mix --help"])
    prompt = " 今天天" if build.uses_sample else ""
    lines.append(f"Try: knflow predict{which}{prompt}")
    if build.uses_sample:
        lines.append("This is a model of the small sample. For your own text, add --corpus PATH.")
    return "\n".join(lines)


@contextmanager
def interruptible() -> Iterator[None]:
    """End the command on Ctrl-C with a line of advice, and no traceback."""
    try:
        yield
    except KeyboardInterrupt:
        say("knflow: interrupted. Finished stages are kept: run it again to go on.")
        raise SystemExit(INTERRUPTED) from None


def run_stages(
    roots: list[Stage], *, local: bool = False, quiet: bool = False, sqlite: bool | None = None
) -> None:
    """Run `roots` with progress shown, on the central scheduler if one answers and not `local`.

    `quiet` leaves out the closing message. `sqlite` is passed on to BuildWorker. A failure or
    Ctrl-C raises SystemExit, so this is for commands only.
    """
    configure_luigi(summary=False)
    with snapshot():
        with interruptible(), showing_progress(bars=True):
            worker = run_in_this_process(roots, local, sqlite)
        if not quiet:
            say(closing_words(worker))
        if not worker.is_complete:
            raise SystemExit(1)
