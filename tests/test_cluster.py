"""The nine jobs on real Hadoop and Spark."""

import json
import os
import re
import shutil
import sys
import tarfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from support import (
    KNFLOW,
    LUIGI,
    NINE_JOBS,
    SAMPLE,
    contents,
    knflow_command,
    lacking,
    process,
    remade,
    required,
    runs,
    stage_folder,
    started,
    statuses,
    wait_for,
    write,
)
from test_dashboard import dashboard, port, tasks  # noqa: F401

from tasks.runners.single_node import SingleNode


@pytest.fixture(scope="module")
def hadoop(tmp_path_factory):
    if not (shutil.which("java") and shutil.which("mvn")):
        lacking("Java and Maven")
    with (
        SingleNode(tmp_path_factory.mktemp("hadoop")) as node,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("HADOOP_HOME", str(node.folder))
        yield node


def manifest(name):
    return json.loads((stage_folder(name) / "manifest.json").read_text())


def a_mapper(node):
    for process_ in node.processes[-1].children(recursive=True):
        with suppress(psutil.Error):
            if "--mapper" in process_.cmdline() and "python" in process_.name():
                return process_
    return None


@pytest.mark.cluster
def test_peoples_daily_on_hadoop(hadoop, data, port):  # noqa: F811
    corpus = data / "peoples-daily" / "train.txt"
    process(hadoop.command, "fs", "-put", corpus, "/train.txt")
    flags = ["--corpus", f"{hadoop.hdfs}/train.txt", "--runner", "hadoop", "--partitions", 2]
    with dashboard(port), started(LUIGI, "--module", "workflows", "BuildIndex", *flags) as build:
        wait_for(lambda: a_mapper(hadoop), 300).kill()
        link = tasks(port, "RUNNING")["UnigramCounts"]["tracking_url"]
        assert f":{hadoop.page.rpartition(':')[2]}/proxy/application_" in link
        errors = build.stderr.read()
        assert build.wait() == 0, errors
    knflow_command("build", corpus, "--output-dir", "embedded")
    assert contents("output") == contents("embedded")
    assert manifest("UnigramCounts")["facts"]["counters"]["Job Counters"]["Failed map tasks"] == 1
    launched = manifest("TrigramCounts")["facts"]["counters"]["Job Counters"]
    assert min(launched["Launched map tasks"], launched["Launched reduce tasks"]) > 1
    for name in NINE_JOBS:
        assert manifest(name)["remote"].startswith(hadoop.hdfs)
        assert set(manifest(name)["files"]) <= {"part-summary"}
    assert manifest("TrigramPKN")["records"] == 806_227

    # A part file on HDFS is cut short, and the job that would mend it fails.
    remote, before = manifest("TrigramPKN")["remote"], runs()
    process(hadoop.command, "fs", "-put", "-f", write("short", "x"), f"{remote}/part-00001")
    assert "part-00001 is cut short" in process(KNFLOW, "status").stdout
    conf = write(
        "mrjob.conf",
        "runners: {hadoop: {jobconf: {mapreduce.map.maxattempts: 2}, setup: [exit 3]}}",
    )
    failed = process(
        KNFLOW, "rerun", "--local-scheduler", status=1, env=os.environ | {"MRJOB_CONF": str(conf)}
    )
    assert "TrigramPKN failed: the hadoop job failed" in failed.stderr
    assert re.search(
        r"failed with code 3", next(Path("output/stages/logs").glob("TrigramPKN*.log")).read_text()
    )
    process(KNFLOW, "rerun", "--local-scheduler")
    assert remade(before) == {"TrigramPKN", "ExportSQLite", "BuildIndex"}
    assert contents("output") == contents("embedded")

    before, katz = runs(), ["--smoothing", "katz", "--prune", 0, 0, 1]
    process(LUIGI, "--module", "workflows", "BuildIndex", *flags, *katz, "--local-scheduler")
    assert remade(before) == {"BigramPKN", "TrigramPKN", "ExportSQLite", "BuildIndex"}
    knflow_command("build", corpus, "--output-dir", "embedded", *katz)
    assert contents("output") == contents("embedded")


@pytest.mark.cluster
def test_a_local_corpus_and_a_shipped_environment(hadoop, monkeypatch):
    Path("a 文件夹").mkdir()
    monkeypatch.chdir("a 文件夹")
    write(
        "environment/bin/python",
        f'#!/bin/sh\necho reporter:counter:shipped,runs,1 >&2\nexec {sys.executable} "$@"\n',
    ).chmod(0o755)
    with tarfile.open("packed.tar.gz", "w:gz") as archive:
        archive.add("environment/bin", "bin")
    flags = ["--runner", "hadoop", "--worker-python", "packed.tar.gz", "--corpus", SAMPLE]
    process(LUIGI, "--module", "workflows", "UnigramCounts", *flags)
    assert manifest("UnigramCounts")["facts"]["counters"]["shipped"]["runs"] > 1
    process(KNFLOW, "build", SAMPLE)  # The embedded runner goes on from a stage on HDFS.
    knflow_command("build", SAMPLE, "--output-dir", "embedded")
    assert contents("output") == contents("embedded")

    root = manifest("UnigramCounts")["remote"].rpartition("/")[0]
    assert len(process(hadoop.command, "fs", "-ls", "-C", root).stdout.split()) == 2
    process(KNFLOW, "build", write("other.txt", "别的文字"))
    process(KNFLOW, "clean")
    assert process(hadoop.command, "fs", "-ls", "-C", root).stdout == ""


@pytest.mark.cluster
def test_spark(sample_folder, monkeypatch):
    required("pyspark")
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    command = [KNFLOW, "build", SAMPLE, "--runner", "spark", "--partitions", 3]
    process(*command)
    assert contents("output") == contents(sample_folder)
    for name in NINE_JOBS:
        log = Path("output/stages/logs", f"{stage_folder(name).name}.log")
        assert "spark" in log.read_text().lower()
    process(*command, "--smoothing", "witten-bell")
    knflow_command("build", SAMPLE, "--smoothing", "witten-bell", "--output-dir", "embedded")
    assert contents("output") == contents("embedded")


@pytest.mark.parametrize(
    ("runner", "advice"), [("hadoop", "HADOOP_HOME"), ("spark", "JAVA_HOME|pip install")]
)
def test_a_missing_cluster_says_what_to_install(runner, advice):
    bare = {
        name: value
        for name, value in os.environ.items()
        if name not in ("HADOOP_HOME", "JAVA_HOME")
    } | {"PATH": ""}
    errors = process(KNFLOW, "build", SAMPLE, "--runner", runner, status=1, env=bare).stderr
    assert re.search(advice, errors)
    assert "Traceback" not in errors
    assert statuses()["UnigramCounts"]["status"] == "failed"
