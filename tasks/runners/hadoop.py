"""Hadoop Streaming, through mrjob. A stage's records stay on HDFS for the next job to read."""

import logging
import os
import re
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from pathlib import Path
from typing import Any

from knflow.errors import KnflowError
from tasks.jobs.base import COUNTER_GROUP, ROWS_COUNTER
from tasks.runners.files import finished_runner, write_lines
from tasks.runners.request import JobRequest
from tasks.runners.streaming import StreamingRunner
from tasks.stages.progress import Reporter
from tasks.store import hdfs
from tasks.store.records import SUMMARY, LineProtocol
from tasks.store.target import StageTarget, store_lines

_ARCHIVES = (".tar.gz", ".tgz", ".zip")


class _JobWatcher(logging.Handler):
    """Passes on what Hadoop prints about a running job: its page, and how far it is."""

    def __init__(self, progress: Reporter) -> None:
        super().__init__()
        self._progress = progress

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if match := re.search(r"url to track the job: (\S+)", message):
            self._progress.link(match[1])
        elif match := re.search(r"map (\d+)% reduce (\d+)%", message):
            self._progress(min((int(match[1]) + int(match[2])) / 200, 0.99), match[0])


def streaming_jar() -> Path:
    home = Path(
        os.environ.get("HADOOP_HOME") or Path(hdfs.hadoop_command()).resolve().parent.parent
    )
    named = os.environ.get("HADOOP_STREAMING_JAR")
    jars = (
        [Path(named)]
        if named
        else sorted(home.glob("**/hadoop-streaming*.jar"), key=lambda p: len(p.name))
    )
    if not jars or not jars[0].exists():
        raise KnflowError(
            f"there is no hadoop-streaming jar under {home}. Set HADOOP_STREAMING_JAR."
        )
    return jars[0]


def python_arguments(worker_python: str | None) -> list[str]:
    """How the nodes get Python with knflow: it is there already, or it is shipped as an archive."""
    if worker_python and worker_python.endswith(_ARCHIVES):
        return [f"--archives={worker_python}#environment", "--python-bin=environment/bin/python"]
    return [f"--python-bin={shlex.quote(worker_python or sys.executable)}"]


def summary_reducer(reducers: int) -> int:
    """The reducer to which Hadoop's HashPartitioner sends the summary's key."""
    code = 1
    for byte in LineProtocol.key_text(SUMMARY):
        code = 31 * code + byte
    return (code & 0x7FFFFFFF) % reducers


def counters_of(runner: Any) -> dict[str, dict[str, int]]:
    """Hadoop ends one group's name with a space."""
    return {group.strip(): values for group, values in runner.counters()[0].items()}


def _on_hdfs(target: StageTarget, root: str, scratch: Path) -> str:
    """Where a stage's records are on HDFS. Those of a local stage are uploaded, once."""
    manifest = target.manifest
    if manifest.remote:
        return manifest.remote
    copy = f"{root}/{target.name}-{manifest.run}"
    if not hdfs.fs("-ls", "-d", hdfs.literal(copy), missing_ok=True):
        write_lines(target.records(scratch), lines := scratch / f"{target.name}.lines")
        hdfs.remove(f"{hdfs.literal(root)}/{target.name}-*")
        hdfs.fs("-put", lines.as_uri(), f"{copy}.upload")
        hdfs.fs("-mv", f"{hdfs.literal(copy)}.upload", copy)
    return copy


def _fetch_summary(output: str, request: JobRequest) -> None:
    """The summary sorts first in its reducer's file, so only that file's head is read."""
    with hdfs.cat(f"{output}/part-{summary_reducer(request.reducers):05d}") as lines:
        key = LineProtocol.key_text(SUMMARY) + b"\t"
        store_lines(takewhile(lambda line: line.startswith(key), lines), request.work.parts)


def run(request: JobRequest) -> None:
    work, options = request.work, request.build.options
    root = request.build.workspace.remote_root(options.hdfs_dir)
    inputs = [_on_hdfs(target, root, work.scratch) for target in request.inputs]
    # Earlier attempts at this stage go. The new one has a name of its own, which only its
    # manifest knows.
    hdfs.remove(f"{hdfs.literal(root)}/{request.name}-*")
    output = f"{root}/{request.name}-{work.manifest.run}"
    arguments = [
        "--runner=hadoop",
        f"--hadoop-bin={shlex.quote(hdfs.hadoop_command())}",
        f"--hadoop-streaming-jar={streaming_jar()}",
        f"--hadoop-tmp-dir={output}.tmp",
        f"--output-dir={output}",
        f"--jobconf=mapreduce.job.name=knflow {request.name}",
        f"--jobconf=mapreduce.job.reduces={request.reducers}",
        "--jobconf=mapreduce.output.fileoutputformat.compress=false",
        "--no-check-input-paths",
        "--no-read-logs",
        *python_arguments(options.worker_python),
    ]
    logger, watcher = logging.getLogger("mrjob"), _JobWatcher(work.progress)
    logger.setLevel(logging.INFO)
    logger.addHandler(watcher)
    try:
        with finished_runner(request, [*arguments, *inputs], StreamingRunner.of) as runner:
            counters = counters_of(runner)
    finally:
        logger.removeHandler(watcher)
    with ThreadPoolExecutor() as pool:
        fetching = pool.submit(_fetch_summary, output, request)
        tidying = pool.submit(hdfs.remove, f"{hdfs.literal(output)}.tmp")
        found = hdfs.fingerprints(f"{hdfs.literal(output)}/part-*")
    fetching.result()
    tidying.result()
    work.manifest.remote = output
    work.manifest.remote_files = {path.rpartition("/")[2]: each for path, each in found.items()}
    work.manifest.records = counters.get(COUNTER_GROUP, {}).get(ROWS_COUNTER, 0)
    work.manifest.facts["counters"] = counters
