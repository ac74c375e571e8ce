"""mrjob's own runners that read and write local text files: inline, local and Spark's."""

import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any

from mrjob.job import MRJob
from mrjob.step import StepFailedException
from mrjob.util import to_lines

from knflow.errors import KnflowError
from tasks.runners.request import JobRequest
from tasks.store.records import LineProtocol, Pair
from tasks.store.target import store_lines


def write_lines(pairs: list[Pair], path: Path) -> None:
    """Records as text. It is one file, since a mapper for each record would be mostly start-up."""
    with path.open("wb") as file:
        file.writelines(LineProtocol().write(key, record) + b"\n" for key, record in pairs)


@contextmanager
def finished_runner(
    request: JobRequest, arguments: list[str], runner_of: Callable[[Any], Any] = MRJob.make_runner
) -> Iterator[Any]:
    """An mrjob runner that has run the job."""
    scratch = request.work.scratch
    common = [f"--side={request.side_file}", f"--local-tmp-dir={scratch}", "--no-bootstrap-mrjob"]
    job = request.job([*common, *arguments])
    with (
        (scratch / "job-messages").open("wb") as messages,
        runner_of(job.sandbox(stderr=messages)) as runner,
    ):
        try:
            runner.run()
        except (StepFailedException, CalledProcessError) as error:
            log = request.build.workspace.log_file(request.name)
            raise KnflowError(
                f"the {request.build.options.runner} job failed. Its messages are in {log}; "
                "mend the cause, and run `knflow rerun`."
            ) from error
        yield runner


def run_on_files(request: JobRequest, arguments: list[str]) -> None:
    work, paths = request.work, []
    for target in request.inputs:
        write_lines(target.records(work.scratch), path := work.scratch / f"{target.name}.lines")
        paths.append(str(path))
    work.progress(0.1)
    with finished_runner(request, [*arguments, *paths]) as runner:
        store_lines(to_lines(runner.cat_output()), work.parts)


def run(request: JobRequest) -> None:
    name, workers = request.build.options.runner, request.build.budget.workers
    python = shlex.quote(sys.executable)
    run_on_files(
        request,
        [f"--runner={name}", "--no-conf", f"--python-bin={python}", f"--num-cores={workers}"],
    )
