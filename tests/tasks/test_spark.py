"""The nine jobs on real Spark, with a standalone master and two workers."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from clusters import stage_command
from quick_java import QuickJava
from support import (
    KNFLOW,
    NINE_JOBS,
    SAMPLE,
    SAMPLE_LINES,
    arpa_entries,
    contents,
    free_port,
    knflow_command,
    process,
    required,
    stage_folder,
    started,
    wait_for,
    write,
)

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def java(tmp_path_factory):
    return QuickJava(tmp_path_factory.mktemp("java"), Path(required("pyspark").__path__[0], "jars"))


@pytest.fixture
def spark_home(java, monkeypatch):
    java.archive_once_loaded("org.apache.spark.api.python.PythonRunner")
    monkeypatch.setenv("JAVA_HOME", str(java.home))
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    return required("pyspark").__path__[0]


@pytest.fixture
def master(spark_home, monkeypatch):
    """Returns a function that gives the master's own account of its workers and applications."""
    port, page = free_port(), free_port()
    address = f"spark://127.0.0.1:{port}"

    def state():
        opener = build_opener(ProxyHandler({}))
        with suppress(OSError, ValueError), opener.open(f"http://127.0.0.1:{page}/json/") as found:
            return json.load(found)
        return {"workers": []}

    def daemon(name, *arguments):
        options = {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
        return started(
            *(f"{spark_home}/bin/spark-class", f"org.apache.spark.deploy.{name}"),
            *("--host", "127.0.0.1", *arguments),
            stderr=subprocess.DEVNULL,
            env=os.environ | options | {"SPARK_HOME": spark_home},
        )

    with ExitStack() as running:
        running.enter_context(daemon("master.Master", "--port", port, "--webui-port", page))
        for name in ("first", "second"):
            flags = ["--webui-port", free_port(), "--cores", 1, "--work-dir", Path(name).resolve()]
            running.enter_context(daemon("worker.Worker", *flags, "--memory", "2G", address))
        wait_for(lambda: len(state()["workers"]) == 2, 120, 0.5)
        settings = json.dumps({"runners": {"spark": {"spark_master": address}}})
        monkeypatch.setenv("MRJOB_CONF", str(write("mrjob.conf", settings).resolve()))
        yield state


def test_local_spark_exports_arpa(spark_home, sample_folder):
    process(*stage_command("TrigramPKN", SAMPLE, "--partitions", 3))
    process(*stage_command("ExportARPA", SAMPLE, "--partitions", 3, "--runner", "spark"))
    folder = stage_folder("ExportARPA")
    assert "spark" in Path("output/stages/logs", f"{folder.name}.log").read_text().lower()
    joined = b"".join(part.read_bytes() for part in sorted(folder.glob("part-*")))
    knflow_command("convert", sample_folder, "whole.arpa")
    assert arpa_entries(joined.decode()) == arpa_entries(Path("whole.arpa").read_text())


def test_filtering_on_a_standalone_master(master, sample_folder):
    for k in range(3):
        write(f"pool/{k}.txt", "\n".join(SAMPLE_LINES[k::3]))
    command = ["filter", "pool", "-m", sample_folder, "--percentile", 40, "--output-dir"]
    knflow_command(*command, "embedded")
    process(KNFLOW, *command, "kept", "--runner", "spark")
    assert len(master()["completedapps"]) == 1
    for name in ("0.txt", "1.txt", "2.txt"):
        assert Path("kept", name).read_bytes() == Path("embedded", name).read_bytes()


def test_executors_with_other_code_are_refused(master):
    changed = (
        "import sys, knflow\nif 'pyspark.daemon' in sys.orig_argv: knflow.__version__ = '0.9.0'"
    )
    folder = write("changed/sitecustomize.py", changed).resolve().parent
    python = write(
        "python", f'#!/bin/sh\nPYTHONPATH=$PYTHONPATH:{folder} exec {sys.executable} "$@"'
    )
    python.chmod(0o755)
    flags = ["--runner", "spark", "--worker-python", python.resolve()]
    said = process(*stage_command("UnigramCounts", SAMPLE, *flags), status=1).stderr
    assert "it has 0.9.0 (code" in said


@pytest.mark.gate
def test_a_standalone_master_with_two_workers(master, sample_folder):
    flags = ["--runner", "spark", "--partitions", 3, "--task-memory", "1G", "--local-scheduler"]
    process(KNFLOW, "build", SAMPLE, *flags)
    assert contents("output") == contents(sample_folder)
    assert len(master()["completedapps"]) == len(NINE_JOBS)
    assert {each["memoryperexecutor"] for each in master()["completedapps"]} == {480}
    assert all(list(Path(worker).glob("app-*")) for worker in ("first", "second"))
