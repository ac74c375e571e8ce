"""Whole builds on real Hadoop."""

import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from clusters import configured, on_hadoop, with_fault
from dashboards import call, dashboard, tasks
from support import (
    KNFLOW,
    LUIGI,
    NINE_JOBS,
    ROOT,
    SAMPLE,
    SAMPLE_LINES,
    arpa_entries,
    contents,
    knflow_command,
    manifest,
    process,
    remade,
    runs,
    started,
    statuses,
    wait_for,
    write,
    write_lines,
)

from tasks.runners.single_node import SingleNode
from tasks.store import hdfs

FAULT = """
import knflow.estimate.probabilities as module
def level(*arguments): raise ArithmeticError("planted in a worker")
module.Estimator.level = level
"""


def without_hadoop():
    kept = {k: v for k, v in os.environ.items() if k not in ("HADOOP_HOME", "JAVA_HOME")}
    return kept | {"PATH": ""}


@pytest.mark.cluster
@pytest.mark.gate
def test_all_nine_jobs_on_the_sample(hadoop, sample_folder):
    on_hadoop("BuildIndex", SAMPLE, "--partitions", 2)
    assert contents("output") == contents(sample_folder)
    assert all(manifest(name)["remote"].startswith(hadoop.hdfs) for name in NINE_JOBS)


@pytest.fixture
def nearly_full_disk():
    """A disk of 400 MB with 30 MB free."""
    folder = Path("disk").resolve()
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=400m", "none", folder]).returncode:
        pytest.skip("only root can mount a disk")
    try:
        with (folder / "filling").open("wb") as file:
            os.posix_fallocate(file.fileno(), 0, 370 << 20)
        yield folder
    finally:
        process("umount", "--lazy", folder)


@pytest.mark.cluster
def test_the_trial_cluster_on_a_nearly_full_disk(hadoop, nearly_full_disk):
    node = SingleNode(Path("node"))
    (node.folder / "data").mkdir(parents=True)
    (node.folder / "data" / "nm-local-dir").symlink_to(nearly_full_disk)
    (node.folder / "jars").symlink_to(hadoop.folder / "jars")
    with node:
        on_hadoop("UnigramCounts", SAMPLE, env=os.environ | node.environment)
    assert manifest("UnigramCounts")["remote"].startswith(node.hdfs)


@pytest.mark.cluster
def test_weighed_sources_in_a_size(hadoop):
    texts = [write_lines(f"{k}.txt", SAMPLE_LINES[k::3]) for k in range(3)]
    flags = ["--tune", texts.pop(), "--weigh-sources", "--max-ngrams", 3000, "--partitions", 3]
    knflow_command("build", *texts, *flags, "--output-dir", "embedded")
    hdfs.upload(texts[0], remote := f"{hadoop.hdfs}/weighed/0.txt")
    process(KNFLOW, "build", remote, texts[1], *flags, "--runner", "hadoop")
    assert contents("output") == contents("embedded")
    assert manifest("TrigramPKN")["remote"].startswith(hadoop.hdfs)


@pytest.mark.cluster
def test_filtering_shards_here_and_there(hadoop, sample_folder):
    for k in range(3):
        write_lines(f"pool/d/{k}.txt", SAMPLE_LINES[k::3])
    flags = ["-m", sample_folder, "--percentile", 40, "--score-field", "s", "--output-dir"]
    knflow_command("filter", "pool", *flags, "embedded")
    hdfs.upload(Path("pool/d/0.txt"), f"{hadoop.hdfs}/pool/d/0.txt")
    hdfs.upload(write("bad.jsonl", '{"text": 1}'), f"{hadoop.hdfs}/pool/bad.jsonl")
    Path("pool/d/0.txt").unlink()
    command = [
        KNFLOW,
        "filter",
        f"{hadoop.hdfs}/pool",
        "pool",
        "--runner",
        "hadoop",
        *flags,
        "kept",
    ]
    assert "pool/bad.jsonl, line 1" in process(*command, status=1).stderr
    for name in ("d/0.jsonl", "d/1.jsonl", "d/2.jsonl"):
        assert Path("kept", name).read_bytes() == Path("embedded", name).read_bytes()
    [log] = Path("kept/.knflow/stages/logs").glob("ScoreCorpus-*.log")
    assert "mapreduce.job.reduces=0" in log.read_text() and "shipped-0.knm" in log.read_text()
    hdfs.remove(f"{hadoop.hdfs}/pool/bad.jsonl")
    assert "0 shard(s) scored" in process(*command).stderr


@pytest.mark.cluster
def test_a_local_corpus_a_queue_and_a_shipped_environment(hadoop, monkeypatch):
    Path("a 文件夹").mkdir()
    monkeypatch.chdir("a 文件夹")
    write(
        "environment/bin/python",
        f'#!/bin/sh\necho reporter:counter:shipped,runs,1 >&2\nexec {sys.executable} "$@"\n',
    ).chmod(0o755)
    with tarfile.open("packed.tar.gz", "w:gz") as archive:
        archive.add("environment/bin", "bin")
    flags = ["--worker-python", "packed.tar.gz", "--queue", "research", "--hdfs-dir", "a b [c]"]
    on_hadoop("UnigramCounts", SAMPLE, *flags)
    assert manifest("UnigramCounts")["facts"]["counters"]["shipped"]["runs"] >= 1
    latest = max(hadoop.applications("RUNNING,FINISHED"), key=lambda each: each["id"])
    assert latest["queue"].endswith("research")
    process(KNFLOW, "build", SAMPLE)  # The embedded runner goes on from a stage on HDFS.
    knflow_command("build", SAMPLE, "--output-dir", "embedded")
    assert contents("output") == contents("embedded")

    root = manifest("UnigramCounts")["remote"].rpartition("/")[0]
    assert len(hdfs.listing(root)) == 3  # Two stages, and what was shipped.
    process(KNFLOW, "build", write("other.txt", "别的文字"))
    process(KNFLOW, "clean")
    assert len(hdfs.listing(root)) == 3  # The history still has the sample's model.
    process(KNFLOW, "build", write("third.txt", "第三种文字"))
    process(KNFLOW, "clean")
    assert hdfs.listing(root) == []


@pytest.mark.cluster
def test_peoples_daily_on_hadoop(hadoop, data, port):
    corpus = data / "peoples-daily" / "train.txt"
    address = hadoop.put(f"{hadoop.hdfs}/train.txt", corpus.read_bytes())
    flags = ["--corpus", address, "--runner", "hadoop", "--partitions", 2, "--task-memory", "1G"]
    luigi = [LUIGI, "--module", "workflows"]
    in_small_tasks = configured({"mapreduce.input.fileinputformat.split.maxsize": 3_000_000})
    with dashboard(port), started(*luigi, "BuildIndex", *flags, env=in_small_tasks) as build:
        wait_for(lambda: hadoop.task("--mapper"), 300).kill()
        link = tasks(port, "RUNNING")["PrepareCorpus"]["tracking_url"]
        assert f":{hadoop.page.rpartition(':')[2]}/proxy/application_" in link
        errors = build.stderr.read()
        assert build.wait() == 0, errors
    knflow_command("build", corpus, "--output-dir", "embedded")
    assert contents("output") == contents("embedded")
    for name in ["PrepareCorpus", *NINE_JOBS]:
        assert manifest(name)["remote"].startswith(hadoop.hdfs)
        assert set(manifest(name)["files"]) <= {"part-summary"}
    assert manifest("TrigramPKN")["records"] == 806_227

    jobs = {n: manifest(n)["facts"]["counters"] for n in ["PrepareCorpus", *NINE_JOBS]}
    reducers = {n: each["Job Counters"].get("Launched reduce tasks", 0) for n, each in jobs.items()}
    assert jobs["PrepareCorpus"]["Job Counters"]["Failed map tasks"] == 1
    assert jobs["TrigramCounts"]["Job Counters"]["Launched map tasks"] > 1
    assert reducers["TrigramCounts"] == len(manifest("TrigramCounts")["remote_files"]) > 1
    assert (
        jobs["TrigramCounts"]["Map-Reduce Framework"]["Reduce input groups"]
        == (reducers["TrigramCounts"])
    )
    assert reducers["PrepareCorpus"] == reducers["BigramPKN"] == reducers["TrigramPKN"] == 0

    found = process(KNFLOW, "status", env=without_hadoop()).stdout
    assert "not checked" in found
    assert "failed" not in found

    # A part file on HDFS is cut short, and the job that would mend it fails.
    before, made = runs(), manifest("TrigramPKN")
    hadoop.put(f"{made['remote']}/{(part := max(made['remote_files']))}", "x")
    assert f"{part} is cut short" in " ".join(process(KNFLOW, "status").stdout.split())
    faulty = configured({"mapreduce.map.maxattempts": 1}, **with_fault(FAULT))
    with dashboard(port):
        failed = process(*luigi, "BuildIndex", *flags, status=1, env=faulty)
        shown = call(port, "fetch_error", task_id=tasks(port, "FAILED")["TrigramPKN"]["id"])
    log = next(Path("output/stages/logs").glob("TrigramPKN*.log")).read_text()
    for said in (failed.stderr, shown["error"], log):
        assert "ArithmeticError: planted in a worker" in said
    process(KNFLOW, "rerun", "--local-scheduler")
    assert remade(before) == {"TrigramPKN", "ExportSQLite", "BuildIndex"}
    assert contents("output") == contents("embedded")

    before, katz = runs(), ["--smoothing", "katz", "--prune", 0, 0, 1]
    said = process(*luigi, "ExportARPA", *flags, *katz, "--local-scheduler").stderr
    assert remade(before) == {"BigramPKN", "TrigramPKN", "ExportARPA"}
    assert manifest("ExportARPA")["files"] == {}
    process("sh", "-c", f"{hadoop.folder}/bin/" + re.search("For one file: (.*)", said)[1])
    knflow_command("build", corpus, "--output-dir", "embedded", "--no-sqlite", *katz)
    knflow_command("convert", "embedded", "whole.arpa")
    joined, whole = (arpa_entries(Path(name).read_text()) for name in ("model.arpa", "whole.arpa"))
    assert joined == whole


@pytest.mark.cluster
def test_a_line_of_108_mb_with_the_example_settings(hadoop):
    text = SAMPLE.read_text().replace("\n", "").encode()
    corpus = write("line.txt", text * (108_000_000 // len(text) + 1) + b"\n")
    address = hadoop.put(f"{hadoop.hdfs}/line.txt", corpus.read_bytes())
    example = os.environ | {"MRJOB_CONF": str(ROOT / "config" / "mrjob.conf")}
    on_hadoop("TrigramCounts", address, env=example)
    process(KNFLOW, "build", address, "--local-scheduler")
    knflow_command("build", corpus, "--output-dir", "embedded")
    assert contents("output") == contents("embedded")


@pytest.mark.parametrize(
    ("runner", "advice"), [("hadoop", "HADOOP_HOME"), ("spark", "JAVA_HOME|pip install")]
)
def test_a_missing_cluster_says_what_to_install(runner, advice):
    command = [KNFLOW, "build", SAMPLE, "--runner", runner]
    errors = process(*command, status=1, env=without_hadoop()).stderr
    assert re.search(advice, errors)
    assert "Traceback" not in errors
    assert statuses()["UnigramCounts"]["status"] == "failed"
