"""Hadoop Streaming, through mrjob. A stage's records stay on HDFS for the next job to read."""

import logging
import math
import os
import shlex
import shutil
import sys
import tempfile
import time
from contextlib import closing
from itertools import chain
from pathlib import Path
from urllib.parse import quote, unquote

from knflow.errors import InputError, OptionError
from knflow.text.addresses import is_address
from knflow.text.sources import Source
from tasks.runners.containers import Container, configured_jobconf
from tasks.runners.failures import advice_for, cause_in, cause_of_job, input_error_in
from tasks.runners.request import JobRequest, is_on_the_cluster, write_assignments
from tasks.runners.schedule import (
    TASK_BYTES,
    Schedule,
    schedule_blocks,
    schedule_corpus,
    schedule_shards,
)
from tasks.runners.streaming import ERRORS_PROPERTY, streaming_arguments
from tasks.runners.yarn import Job, supervised
from tasks.settings.paths import absolute
from tasks.store import hdfs
from tasks.store.contents import Contents
from tasks.store.java import HadoopError, calling_java
from tasks.store.part_files import SUMMARY_FILE, StoredRecord
from tasks.store.shipped import KERNELS, ship_environment, ship_kernels
from tasks.store.stored_stage import StoredStage
from tasks.store.work import Work
from tasks.streaming.attempt import PARTS
from tasks.streaming.job import NEW_KERNELS_PROPERTY
from tasks.streaming.launcher import MISMATCH, installed_code
from tasks.streaming.lines import receipts_in
from tasks.streaming.receipts import Receipt

log = logging.getLogger("mrjob")  # It goes to the stage's log, and not to the terminal.
_ARCHIVES = (".tar.gz", ".tgz", ".zip")
_ONE_LINE_A_TASK = "org.apache.hadoop.mapred.lib.NLineInputFormat"
_PATIENCE_SECONDS = 60  # A job that waits for longer than this gets a warning.
_POLL_SECONDS = 0.1, 2  # At first, and once a job has run for long.


def _setting(name: str) -> str:
    """Return a property of Hadoop's as mrjob.conf sets it, or else the cluster."""
    with calling_java("read its configuration") as java:
        return configured_jobconf().get(name) or java.conf.get(name) or ""


def _cached(kind: str, address: str, name: str) -> dict[str, str]:
    """Return the property that puts a file or an archive of the cluster's in each task's folder.

    Hadoop's own flags for that fail on a space, and would copy one of another file system again.
    """
    key, uri = f"mapreduce.job.cache.{kind}", f"{quote(address, '/:@')}#{name}"
    return {key: ",".join(filter(None, [_setting(key), uri]))}


def _shipping(request: JobRequest, root: str) -> tuple[str, dict[str, str]]:
    """Upload what the nodes lack, and return their Python and the properties that bring it all.

    If --worker-python is an archive, it is shipped, and OptionError is raised if a local one is
    missing. Anything else is a Python that every node must have, by default this process's.
    """
    python, work = request.options.worker_python or sys.executable, request.work
    kernels, new_kernels = ship_kernels(root, installed_code(), work.scratch)
    properties = _cached("files", kernels, KERNELS) | {NEW_KERNELS_PROPERTY: new_kernels}
    if not python.endswith(_ARCHIVES):
        return shlex.quote(python), properties
    if is_address(python):
        address = unquote(python)
    elif (archive := Path(absolute(python))).is_file():
        contents = Contents(work.workspace)
        address = ship_environment(archive, contents.hash_of(str(archive)), root)
        contents.save()
    else:
        raise OptionError(f"--worker-python names {python}, and there is no such file.")
    return "environment/bin/python", properties | _cached("archives", address, "environment")


def _remove_all(root: str, stage: str) -> None:
    """Delete every earlier run of a stage from HDFS. Each is a folder STAGE-RUN in `root`."""
    for each in hdfs.matching(f"{hdfs.literal(root)}/{stage}-*"):
        hdfs.remove(each.address)


def _upload(blocks: list[StoredRecord], folder: str) -> None:
    for file in {Path(block.folder, block.entry.file) for block in blocks}:
        hdfs.upload(file, f"{folder}/{file.name}")


def _blocks_on_hdfs(
    stored: StoredStage, root: str, temporary: str, scratch: Path
) -> list[StoredRecord]:
    """Return where a stage's records are on HDFS. Those of a local stage are uploaded, once."""
    manifest, blocks = stored.manifest, stored.blocks(scratch)
    folder = manifest.remote or f"{root}/{stored.name}-{manifest.run}"
    if manifest.is_in_lines:
        _upload(blocks, folder := f"{temporary}/{stored.name}")
    elif not manifest.remote and not any(e.is_folder for e in hdfs.matching(hdfs.literal(folder))):
        _upload(blocks, uploaded := f"{temporary}/{stored.name}")
        _remove_all(root, stored.name)
        if blocks:
            hdfs.rename(uploaded, folder)
    return [StoredRecord(folder, block.entry) for block in blocks]


def _on_hdfs(source: Source, address: str, scratch: Path) -> str:
    """Return where the cluster's tasks find a file. One out of their reach goes to `address`."""
    if is_on_the_cluster(source):
        return source.name
    local = Path(source.name)
    if is_address(source.name):
        try:
            source.copy_to(local := scratch / "shard")
        except InputError as error:  # It must not stop the other shards. Its task will fail on it.
            logging.getLogger("knflow").warning("%s", error)
            return source.name
    elif not os.access(local, os.R_OK):  # Its task will report that.
        return absolute(source.name)
    hdfs.upload(local, address)
    return address


def _properties(request: JobRequest, schedule: Schedule, tag: str) -> dict[str, object]:
    """Return the job's properties. Flags come before mrjob.conf, and that before the defaults."""
    options = request.options
    container, shared = Container.of(options), _setting("mapred.child.java.opts")
    found: dict[str, object] = {**container.properties()}
    if not options.task_memory:
        found |= configured_jobconf()
    for name in ("mapreduce.map.java.opts", "mapreduce.reduce.java.opts"):
        found[name] = container.java_options(_setting(name) or shared)
    if options.queue:
        found["mapreduce.job.queuename"] = options.queue
    names = [s.name for s in chain(*request.pieces, request.shards) if is_on_the_cluster(s)]
    systems = {"/".join(name.split("/")[:3]) + "/" for name in names}
    servers = [_setting("mapreduce.job.hdfs-servers"), *sorted(systems)]
    return found | {
        "mapreduce.job.name": f"knflow {request.work.name}",
        "mapreduce.job.tags": ",".join(filter(None, [_setting("mapreduce.job.tags"), tag])),
        "mapreduce.job.reduces": len(schedule.shuffled),
        "mapreduce.job.hdfs-servers": ",".join(filter(None, servers)),  # To get tokens for them.
        "mapreduce.input.lineinputformat.linespermap": 1,
        "mapreduce.input.linerecordreader.line.maxlength": 2**31 - 1,  # A limit is for text.
        "mapreduce.output.fileoutputformat.compress": "false",
    }


def _submit(request: JobRequest, schedule: Schedule, temporary: str, tag: str) -> Job:
    """Upload the assignments to `temporary`, and submit a job with a map task for each."""
    lines = write_assignments(schedule.assignments, request.work.scratch / "assignments")
    hdfs.upload(lines, f"{temporary}/assignments")
    hdfs.make_folder(f"{temporary}/errors")
    properties = _properties(request, schedule, tag) | {ERRORS_PROPERTY: f"{temporary}/errors"}
    python, shipping = _shipping(request, temporary.rpartition("/")[0])
    properties |= shipping
    job = request.job_to_ship(
        [
            *request.job_arguments(schedule, shares_disk=False),
            "--runner=hadoop",
            f"--output-dir={temporary}/output",
            *(f"--jobconf={name}={value}" for name, value in properties.items()),
            f"--python-bin={python}",
            hdfs.literal(f"{temporary}/assignments"),
        ]
    )
    with tempfile.TemporaryDirectory(prefix="knflow-") as links:
        arguments = streaming_arguments(job, Path(links))
        log.info("hadoop-streaming %s", shlex.join(arguments))
        try:
            return Job([*arguments, "-inputformat", _ONE_LINE_A_TASK])
        except HadoopError as error:
            cause = str(error).partition("\n")[0]
            if advice_for(cause):
                raise request.failure(cause.rpartition(" : ")[2]) from error
            raise


def _read_errors(request: JobRequest, folder: str, errors: dict[str, str]) -> None:
    """Add to `errors`, and to the log, what the attempts that failed since the last call printed.

    Raises InputError at once if an attempt failed on the corpus itself, and KnflowError if its
    node has other code.
    """
    for file in hdfs.listing(folder):
        if file.name not in errors and not file.name.endswith("._COPYING_"):
            errors[file.name] = text = hdfs.read(file.address, 0, file.size).decode(
                errors="replace"
            )
            log.info("%s failed. %s", file.name, text)
            if complaint := input_error_in(text):  # Another attempt would fare no better.
                raise InputError(complaint)
            if MISMATCH in (cause := cause_in(text) or ""):
                raise request.failure(cause.partition(": ")[2])


def _wait_for(job: Job, request: JobRequest, temporary: str, has_reducers: bool) -> None:
    """Report a job's progress until it ends. Raises KnflowError with the cause if it failed."""
    work, errors, said = request.work, dict[str, str](), ""
    log.info("%s is at %s", job.id, job.page)
    work.progress(0, f"submitted {job.id}", job.page)
    warn_at = time.monotonic() + _PATIENCE_SECONDS
    while shares := job.progress():
        message = f"map {shares[0]:.0%}" + (f" reduce {shares[1]:.0%}" if has_reducers else "")
        if job.is_waiting:
            message = "waiting for YARN to start the job"
            if time.monotonic() > warn_at:
                warn_at = math.inf
                job.warn_of_waiting()
        if message != said:
            log.info(said := message)
        work.progress(sum(shares) / 2 if has_reducers else shares[0], message)
        _read_errors(request, f"{temporary}/errors", errors)
        time.sleep(min(max(work.seconds / 100, _POLL_SECONDS[0]), _POLL_SECONDS[1]))
    _read_errors(request, f"{temporary}/errors", errors)
    diagnosis = "" if job.succeeded else job.diagnosis()
    for attempt, text in job.diagnostics.items():
        log.info("Hadoop says of %s: %s", attempt, text)
    if not job.succeeded:
        log.info(diagnosis)
        raise request.failure(cause_of_job(errors, job.diagnostics) or diagnosis.strip())


def _collect(request: JobRequest, schedule: Schedule, output: str, folder: str) -> list[Receipt]:
    """Check a finished job, move its part files to `folder`, and fetch only their summary."""
    work, receipts = request.work, []
    for file in hdfs.matching(f"{hdfs.literal(output)}/part-*"):
        receipts += receipts_in(bytes(hdfs.read(file.address, 0, file.size)).splitlines())
    receipts = request.settle(schedule, receipts)
    written = {name: each for receipt in receipts for name, each in receipt.files.items()}
    hdfs.make_folder(f"{output}/{PARTS}")
    hdfs.rename(f"{output}/{PARTS}", folder)
    found = hdfs.fingerprints(folder)
    if {name: each.size for name, each in found.items()} != {n: f.size for n, f in written.items()}:
        hdfs.remove(folder)
        raise request.failure("the files that it committed are not those that its tasks wrote.")
    work.manifest.remote, work.manifest.remote_files = folder, found
    if SUMMARY_FILE in written:
        with (
            hdfs.open_file(f"{folder}/{SUMMARY_FILE}") as summary,
            (work.folder / SUMMARY_FILE).open("wb") as copy,
        ):
            shutil.copyfileobj(summary, copy)
        work.manifest.files[SUMMARY_FILE] = written[SUMMARY_FILE]
    return receipts


def folder_for(work: Work, hdfs_dir: str) -> str:
    """Return the folder on HDFS for the part files of a stage that is being made."""
    return f"{work.workspace.remote_root(hdfs_dir)}/{work.name}-{work.manifest.run}"


def run(request: JobRequest) -> list[Receipt]:
    """Run a job on Hadoop, and return its tasks' receipts.

    The part files stay on HDFS, and only the summary is copied to the stage's folder. Raises
    KnflowError if the job fails, or if its receipts do not add up.
    """
    work, workspace = request.work, request.work.workspace
    root, tag = workspace.remote_root(request.options.hdfs_dir), f"knflow-{work.manifest.run}"
    folder = folder_for(work, request.options.hdfs_dir)
    task_bytes = int(_setting("mapreduce.input.fileinputformat.split.maxsize") or TASK_BYTES)
    log.setLevel(logging.INFO)
    _remove_all(root, request.work.name)
    with supervised(workspace, tag, temporary := f"{folder}.tmp"):
        if request.inputs:
            blocks = request.blocks(lambda s: _blocks_on_hdfs(s, root, temporary, work.scratch))
            schedule = schedule_blocks(request.job_here(), blocks, task_bytes)
        elif request.shards:
            places = [
                _on_hdfs(s, f"{temporary}/shards/{k}", work.scratch)
                for k, s in enumerate(request.shards)
            ]
            schedule = schedule_shards(request.shards, places, task_bytes)
        else:
            schedule = schedule_corpus(request.pieces, task_bytes)
        with closing(_submit(request, schedule, temporary, tag)) as job:
            _wait_for(job, request, temporary, bool(schedule.shuffled))
            work.manifest.facts["counters"] = job.counters()
        return _collect(request, schedule, f"{temporary}/output", folder)
