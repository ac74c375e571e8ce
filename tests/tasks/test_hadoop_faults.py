"""One job on real Hadoop, in trouble. The model is the same each time, or there is none."""

import re
import signal

import pytest
from clusters import configured, on_hadoop, stage_command, with_fault
from support import (
    KNFLOW,
    SAMPLE,
    contents,
    heed_ctrl_c,
    knflow_command,
    manifest,
    process,
    started,
    wait_for,
)

from knflow.errors import KnflowError
from tasks.runners import hadoop as hadoop_runner
from tasks.runners import yarn
from tasks.store import hdfs

pytestmark = pytest.mark.cluster

SMALL_TASKS = {"mapreduce.input.fileinputformat.split.maxsize": 1}
QUIET = """
import time
import knflow.estimate.counting as module
count = module.count_ngrams
def slowly(*arguments):
    time.sleep(15)
    return count(*arguments)
module.count_ngrams = slowly
"""
STRAGGLER = """
import os, time
from tasks.streaming.attempt import Attempt
save = Attempt.save
def save_and_hang(*arguments):
    save(*arguments)
    if os.environ["mapreduce_task_attempt_id"].endswith("_r_000000_0"):
        time.sleep(600)
Attempt.save = save_and_hang
"""
HOMELESS = """
import sys
from knflow.runtime import kernel_cache
kernel_cache._own_folders = list
sys.modules["knflow.runtime.entry_points"] = None  # It cannot compile,
sys.modules["knflow.runtime.numba_compat"] = None  # in either way.
"""
ENDLESS = "import time; time.sleep(600)"


@pytest.fixture(autouse=True)
def _unigrams_are_counted(hadoop, _in_an_empty_folder):
    process(*stage_command("UnigramCounts", SAMPLE, "--partitions", 2))


@pytest.fixture
def finished(sample_folder):
    """Finish the build on this machine, check the model, and return the job's counters."""

    def finish():
        process(KNFLOW, "build", SAMPLE, "--partitions", 2, "--local-scheduler")
        assert contents("output") == contents(sample_folder)
        return manifest("TrigramCounts")["facts"]["counters"]["Job Counters"]

    return finish


def counting(**settings):
    flags = ["--runner", "hadoop", "--partitions", 2]
    return started(
        *stage_command("TrigramCounts", SAMPLE, *flags), preexec_fn=heed_ctrl_c, **settings
    )


def count(**settings):
    return on_hadoop("TrigramCounts", SAMPLE, "--partitions", 2, **settings)


def test_a_reducer_is_killed_after_it_has_written_its_part(hadoop, finished):
    def has_written():
        root = hdfs.absolute("knflow")
        return hdfs.matching(f"{root}/*/*.tmp/output/_temporary/*/_temporary/*_r_000000_0/parts/*")

    with counting(env=configured(**with_fault(STRAGGLER))) as build:
        wait_for(has_written, 120, 0.2)
        wait_for(lambda: hadoop.task("--reducer", "_r_000000_0")).kill()
        assert build.wait() == 0, build.stderr.read()
    assert finished()["Failed reduce tasks"] == 1


def test_a_speculative_attempt_overtakes_one_that_has_written_its_part(finished):
    speculating = {
        "mapreduce.reduce.speculative": "true",
        "mapreduce.job.speculative.retry-after-no-speculate": 200,
        "yarn.app.mapreduce.am.job.task.estimator.class": (
            "org.apache.hadoop.mapreduce.v2.app.speculate.LegacyTaskRuntimeEstimator"
        ),
    }
    count(env=configured(speculating | SMALL_TASKS, **with_fault(STRAGGLER)))
    assert finished()["Killed reduce tasks"] >= 1


def test_a_task_is_quiet_for_longer_than_the_timeout(finished):
    impatient = {"mapreduce.task.timeout": 10_000, "mapreduce.task.timeout.check-interval-ms": 500}
    count(env=configured(impatient, **with_fault(QUIET)))
    assert "Failed map tasks" not in finished()


def test_a_limit_on_the_length_of_lines_does_not_spoil_the_model(finished):
    count(env=configured({"mapreduce.input.linerecordreader.line.maxlength": 20}))
    finished()


def test_a_killed_container_gives_yarns_reason_and_the_option():
    greedy = with_fault("import mmap, time; held = mmap.mmap(-1, 8 << 30); time.sleep(60)")
    said = count(env=configured({"mapreduce.map.maxattempts": 1}, **greedy), status=1).stderr
    assert re.search(r"beyond the 'VIRTUAL' memory limit.* of 4\.2 GB virtual", said)
    assert "Exit code is 143" in said  # Its last words, after a long list of processes.
    assert "Pass a larger --task-memory" in said


def test_options_for_java_in_mrjob_conf_keep_the_cap_on_the_heap(hadoop, finished):
    with counting(env=configured({"mapreduce.map.java.opts": "-Dusers=own"})) as build:
        java = wait_for(lambda: hadoop.task("--mapper"), 120, 0.05).parents()
        words = next(each.cmdline() for each in java if each.name() == "java")
        assert build.wait() == 0, build.stderr.read()
    assert "-Dusers=own" in words
    assert [each for each in words if each.startswith("-Xmx")] == ["-Xmx341m"]
    finished()


def test_a_task_without_a_home_uses_the_clients_kernels(finished):
    knflow_command("build", SAMPLE, "--partitions", 2, "--output-dir", "warm")
    count(env=configured(**with_fault(HOMELESS)))
    finished()


def test_ctrl_c_kills_the_job(hadoop):
    with counting(env=configured(**with_fault(ENDLESS))) as build:
        wait_for(lambda: hadoop.task("--mapper"), 120, 0.1)
        [job] = [each for each in hadoop.applications("RUNNING") if each["progress"] < 100]
        build.send_signal(signal.SIGINT)
        assert build.wait(60) != 0
    assert job["id"] in [each["id"] for each in hadoop.applications("KILLED")]
    wait_for(lambda: not hadoop.task("--mapper"))
    assert not hdfs.matching(f"{hdfs.absolute('knflow')}/*/*.tmp")


def test_the_next_run_kills_the_job_of_a_killed_build(hadoop):
    with counting(env=configured(**with_fault(ENDLESS))) as build:
        wait_for(lambda: hadoop.task("--mapper"), 120, 0.1)
        build.kill()
    [job] = [each for each in hadoop.applications("RUNNING") if each["progress"] < 100]
    said = process(KNFLOW, "build", SAMPLE, "--local-scheduler").stderr
    assert f"killed {job['id']}" in said
    assert job["id"] in [each["id"] for each in hadoop.applications("KILLED")]
    assert not hdfs.matching(f"{hdfs.absolute('knflow')}/*/*.tmp")


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--task-memory", "640G", "more than the supported max container"),
        ("--queue", "nowhere", "unknown queue: nowhere"),
        ("--worker-python", "missing.tar.gz", "no such file"),
    ],
)
def test_a_wrong_option_is_named(flag, value, cause):
    said = on_hadoop("TrigramCounts", SAMPLE, "--partitions", 2, flag, value, status=1).stderr
    assert cause in said
    assert re.search(f"(Pass a|failed:) {flag} ", said)
    assert "HADOOP_CONF_DIR" not in said


def test_a_job_that_waits_for_room_says_why(hadoop, monkeypatch, caplog):
    monkeypatch.setattr(hadoop_runner, "_PATIENCE_SECONDS", 1)
    warn = yarn.Job.warn_of_waiting

    def warn_and_give_up(job):
        warn(job)
        raise KnflowError("that is enough")

    monkeypatch.setattr(yarn.Job, "warn_of_waiting", warn_and_give_up)
    flags = ["--runner", "hadoop", "--partitions", 2, "--queue", "closed"]
    said = knflow_command("build", SAMPLE, *flags, status=1).stderr + caplog.text
    assert re.search("is waiting for room on the cluster: .*Application is", said)
