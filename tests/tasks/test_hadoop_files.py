"""Corpora and stages on a real cluster's file system."""

import base64
import bz2
import json
import os
import zlib
from pathlib import Path

import pytest
from clusters import configured, on_hadoop, stage_command
from support import (
    KNFLOW,
    SAMPLE,
    SAMPLE_LINES,
    contents,
    knflow_command,
    manifest,
    process,
    remade,
    runs,
    stage_folder,
    write,
    write_lines,
)

import knflow
from tasks.store import hdfs
from tasks.store.manifest import Manifest
from tasks.store.remote import is_for_hadoop

pytestmark = pytest.mark.cluster


def text_of(start, stop):
    return "".join(f"{line}\n" for line in SAMPLE_LINES[start:stop])


@pytest.fixture
def job_output(hadoop):
    """The sample as other jobs leave it, and addresses that lead to it more than once."""
    folder = f"{hadoop.hdfs}/corpora/新闻 2024"
    records = [json.dumps({"text": line}) + "\n" for line in SAMPLE_LINES[300:400]]
    files = {
        "part-00000": text_of(0, 100),
        "part-00001.deflate": zlib.compress(text_of(100, 200).encode()),
        "a [b], c/50% d.bz2": bz2.compress(text_of(200, 300).encode()),
        "records.jsonl": "".join(records),
        "gbk.txt": text_of(400, None).encode("gb18030"),
        "empty": "",
        "_SUCCESS": "成功\n",
        "_temporary/0/part-00002": "半成品\n",
        ".hidden": "隐藏\n",
    }
    for name, data in files.items():
        hadoop.put(f"{folder}/{name}", data)
    with hdfs.calling_java("name an owner") as java:
        path = java.path(f"{folder}/part-00000")
        path.getFileSystem(java.conf).setOwner(path, "Domain User", "Domain Users")
    return ["viewfs://trial/mounted/新闻 2024", f"{folder}/part-*", "hdfs:///corpora/*/*/*"]


@pytest.mark.parametrize("runner", ["hadoop", "embedded"])
def test_each_file_is_read_once_and_no_marker_is(job_output, runner, sample_folder):
    in_splits = configured({"mapreduce.input.fileinputformat.split.maxsize": 65_000})
    flags = ["--runner", runner, "--hdfs-dir", "viewfs://trial/work/stages"]
    process(*stage_command("PrepareCorpus", json.dumps(job_output), *flags), env=in_splits)
    assert bool(manifest("PrepareCorpus")["remote"]) == (runner == "hadoop")
    said = process(KNFLOW, "build", *job_output, "--local-scheduler").stderr
    assert "_SUCCESS" in said
    assert contents("output") == contents(sample_folder)


def test_hadoop_and_fsspec_stand_in_for_each_other(hadoop, web, sample_folder):
    dev = hadoop.put(f"{hadoop.hdfs}/held-out/dev.txt", text_of(0, 50))
    web.files["a.txt"] = SAMPLE.read_bytes()
    flags = ["--runner", "hadoop", "--gate", dev]
    said = process(*stage_command("PrepareCorpus", f"{web.url}/a.txt", *flags)).stderr
    assert "PrepareCorpus runs on this machine" in said
    assert "At the gate" in process(KNFLOW, "build", f"{web.url}/a.txt", "--gate", dev).stderr
    assert contents("output") == contents(sample_folder)
    assert is_for_hadoop("har://a/b") and not is_for_hadoop("memory://a", "hadoop")

    flags = ["-m", sample_folder, "--percentile", 40, "--output-dir"]
    process(KNFLOW, "filter", f"{web.url}/a.txt?sig=s3cret", "--runner", "hadoop", *flags, "kept")
    knflow_command("filter", SAMPLE, *flags, "embedded")
    assert Path("kept/a.txt").read_bytes() == Path("embedded", SAMPLE.name).read_bytes()


def test_a_password_in_an_address_of_hadoops(hadoop, sample_folder):
    hadoop.put(f"{hadoop.hdfs}/guarded/a.txt", SAMPLE.read_bytes())
    address = hadoop.hdfs.replace("://", "://ann:s3cret@")
    said = process(KNFLOW, "build", f"{address}/guarded").stderr
    said += process(KNFLOW, "build", f"{address}/missing", status=1).stderr
    assert contents("output") == contents(sample_folder)
    files = filter(Path.is_file, Path("output").rglob("*"))
    assert [each.name for each in files if b"s3cret" in each.read_bytes()] == ["secrets.json"]
    assert "s3cret" not in said


def test_dedupe_falls_back_to_the_client_and_says_so(hadoop):
    address = hadoop.put(f"{hadoop.hdfs}/twice.txt", text_of(0, 50) * 2)
    said = on_hadoop("PrepareCorpus", address, "--dedupe").stderr
    assert "runs on this machine, and not on the cluster: --dedupe" in said
    assert manifest("PrepareCorpus")["facts"]["input"]["lines"] == len(set(SAMPLE_LINES[:50]))


def test_a_bad_line_on_the_cluster_is_named(hadoop):
    address = hadoop.put(f"{hadoop.hdfs}/bad.txt", text_of(0, 50).encode() + b"\xff\n")
    said = on_hadoop("PrepareCorpus", address, status=1).stderr
    assert "bad.txt, line 51: not valid UTF-8" in said
    assert "--errors skip" in said


def test_thousands_of_files_are_read_by_one_client_jvm(hadoop):
    lines = [f"{SAMPLE_LINES[at % 100]}{at}" for at in range(2000)]
    for at, line in enumerate(lines):
        write(f"many/{at % 7}/{at}.txt", f"{line}\n")
    process(hadoop.command, "fs", "-put", "-d", "-t", 8, "many", "/")
    script = f'#!/bin/sh\necho >> {Path("starts").resolve()}\nexec {hadoop.command} "$@"\n'
    write("counted/bin/hadoop", script).chmod(0o755)
    jar = next(hadoop.folder.glob("jars/hadoop-streaming*.jar"))
    counted = {"HADOOP_HOME": str(Path("counted").resolve()), "HADOOP_STREAMING_JAR": str(jar)}
    on_hadoop("PrepareCorpus", "hdfs:///many", env=os.environ | counted)
    assert Path("starts").read_text() == "\n"
    assert manifest("PrepareCorpus")["facts"]["counters"]["Job Counters"]["Launched map tasks"] == 1
    process(KNFLOW, "build", "hdfs:///many", "--local-scheduler")
    knflow_command("build", write_lines("all.txt", lines), "--output-dir", "embedded")
    assert contents("output") == contents("embedded")


def test_a_stage_that_the_first_release_left_on_hdfs_is_read(hadoop, sample_folder):
    process(*stage_command("TrigramCounts", SAMPLE, "--partitions", 2))
    made = Manifest.read(folder := stage_folder("TrigramCounts"))
    lines = [
        b"%d\t%s %d %d %s\n"
        % (each.key + 1, each.role.encode(), each.n, each.rows, base64.b64encode(data))
        for each in made.entries
        for data in [(folder / each.file).read_bytes()[each.offset :][: each.size]]
    ]
    made.remote = f"{hadoop.hdfs}/old/TrigramCounts"
    hadoop.put(f"{made.remote}/part-00000", b"".join(lines))
    for name in made.files:
        (folder / name).unlink()
    made.files, made.entries, made.remote_files = {}, [], hdfs.fingerprints(made.remote)
    made.write(folder)
    on_hadoop("TrigramStartCounts", SAMPLE, "--partitions", 2)
    process(KNFLOW, "build", SAMPLE, "--partitions", 2, "--local-scheduler")
    assert manifest("TrigramCounts")["run"] == made.run
    assert contents("output") == contents(sample_folder)


def test_only_new_files_are_read_on_the_cluster_and_counts_join_them(hadoop):
    folder = f"{hadoop.hdfs}/days"
    for day in range(3):
        hadoop.put(f"{folder}/{day}.txt", text_of(100 * day, 100 * day + 100))
    on_hadoop("PrepareCorpus", folder)
    hadoop.put(f"{folder}/0.txt", text_of(0, 100))  # Only its time changes.
    assert "Nothing to do" in on_hadoop("PrepareCorpus", folder).stderr
    hadoop.put(f"{folder}/1.txt", text_of(300, 400))
    knflow.train(SAMPLE_LINES[100:200] + SAMPLE_LINES[400:]).save("rest.knm")
    corpus = [folder, os.path.abspath("rest.knm")]
    assert "2 of 3 files are unchanged" in on_hadoop("TrigramCounts", json.dumps(corpus)).stderr
    before = runs()
    process(KNFLOW, "build", *corpus, "--local-scheduler", "--no-sqlite")
    assert "TrigramCounts" not in remade(before)
    assert knflow.Model().to_frame().equals(knflow.train(SAMPLE_LINES).to_frame())
    assert len(list(Path("output/stages").glob("PrepareCorpus-*"))) == 1
