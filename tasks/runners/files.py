"""mrjob's runners whose tasks see this machine's disk: inline, local and Spark's."""

import logging
import os
import shlex
import sys
from pathlib import Path
from subprocess import CalledProcessError

from mrjob.step import StepFailedException
from mrjob.util import to_lines

from knflow.errors import import_extra
from knflow.options import RunOptions
from tasks.runners.containers import Container, configured_jobconf, spark_master, tasks_at_once
from tasks.runners.failures import cause_in
from tasks.runners.request import JobRequest, write_assignments
from tasks.runners.schedule import TASK_BYTES, schedule_blocks, schedule_shards
from tasks.settings.paths import absolute
from tasks.store.java import require_java
from tasks.store.part_files import StoredRecord, copy_records, records_of
from tasks.store.stored_stage import StoredStage
from tasks.streaming.lines import receipts_in
from tasks.streaming.receipts import Receipt


def _local_blocks(stored: StoredStage, scratch: Path) -> list[StoredRecord]:
    """Return a stage's blocks. What a Hadoop job left on HDFS is fetched first."""
    found = stored.blocks(scratch)
    return copy_records(records_of(found), scratch) if stored.manifest.remote else found


def _spark_memory(options: RunOptions) -> list[str]:
    """Return the arguments that tell Spark a task's memory, or here how many tasks fit at once."""
    if (master := spark_master()).startswith("local"):
        return [f"--spark-master={master.replace('*', str(tasks_at_once(options)))}"]
    configured = configured_jobconf("spark")
    found = Container.of(options).spark_properties(int(configured.get("spark.executor.cores", 1)))
    return [
        f"--jobconf={k}={v}" for k, v in found.items() if options.task_memory or k not in configured
    ]


def _runner_arguments(request: JobRequest) -> list[str]:
    """Return the arguments that choose mrjob's runner. Only Spark's heeds mrjob.conf."""
    options = request.options
    if options.runner != "spark":
        python, cores = shlex.quote(sys.executable), f"--num-cores={tasks_at_once(options)}"
        return [f"--runner={options.runner}", "--no-conf", f"--python-bin={python}", cores]
    home = import_extra("pyspark", "spark", "--runner spark").__path__[0]
    require_java("Spark")
    return [
        "--runner=spark",
        f"--spark-submit-bin={shlex.quote(os.path.join(home, 'bin', 'spark-submit'))}",
        f"--python-bin={shlex.quote(options.worker_python or sys.executable)}",
        f"--cmdenv=SPARK_HOME={home}",
        # mrjob's default for any master but a local one is on HDFS, which Spark does not need.
        f"--spark-tmp-dir={request.work.scratch}",
        "--jobconf=spark.ui.enabled=false",
        *([f"--jobconf=spark.yarn.queue={options.queue}"] if options.queue else []),
        *_spark_memory(options),
    ]


def run(request: JobRequest) -> list[Receipt]:
    """Run a job on one of these runners, and return its tasks' receipts.

    The tasks write their part files straight into the stage's folder. Raises KnflowError if the job
    fails, or if its receipts do not add up.
    """
    work, arguments = request.work, _runner_arguments(request)
    blocks = request.blocks(lambda stage: _local_blocks(stage, work.scratch))
    size = sum(block.entry.size for block in blocks) + sum(each.size for each in request.shards)
    task_bytes = min(size // max(tasks_at_once(request.options), 2) + 1, TASK_BYTES)
    if request.shards:
        schedule = schedule_shards(
            request.shards, [absolute(s.name) for s in request.shards], task_bytes
        )
    else:
        schedule = schedule_blocks(request.job_here(), blocks, task_bytes)
    inputs = [  # These runners start a task for each file.
        str(write_assignments([each], work.scratch / f"assignment-{each.number}"))
        for each in schedule.assignments
    ]
    reducers = f"--jobconf=mapreduce.job.reduces={len(schedule.shuffled)}"
    job = request.job_to_ship(
        [*request.job_arguments(schedule, True), reducers, *arguments, *inputs]
    )
    tasks = f"{len(inputs)} map and {len(schedule.shuffled)} reduce tasks"
    work.progress(0, f"running {tasks}; the {request.options.runner} runner does not say how far")
    logging.getLogger("mrjob").setLevel(logging.INFO)
    with (
        (work.scratch / "job-messages").open("wb") as messages,
        job.sandbox(stderr=messages).make_runner() as runner,
    ):
        try:
            runner.run()
        except (StepFailedException, CalledProcessError) as error:
            said = work.workspace.log_file(work.name).read_text(errors="replace")
            raise request.failure(cause_in(said) or str(error)) from error
        receipts = request.settle(schedule, receipts_in(to_lines(runner.cat_output())))
    for receipt in receipts:
        work.manifest.files |= receipt.files
    return receipts
