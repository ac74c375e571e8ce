"""Corpora on a real S3 server, through fsspec and through Hadoop."""

import gzip
import random
import re
from pathlib import Path

import pytest
from clusters import on_hadoop
from servers import Relay, serving
from support import (
    KNFLOW,
    NINE_JOBS,
    SAMPLE,
    SAMPLE_LINES,
    contents,
    knflow_command,
    manifest,
    process,
    remade,
    runs,
    write,
)

import knflow

HALVES = [part for line in SAMPLE_LINES for part in (f"{line}\n".encode(), b"\n")]


@pytest.fixture
def relay(object_store, monkeypatch):
    """The way to the store for this test's commands."""
    with serving(Relay(object_store.port)) as found:
        for name, value in object_store.environment(found.url).items():
            monkeypatch.setenv(name, value)
        yield found


def downloads(relay):
    return [
        found[1] for each in relay.asked if (found := re.match(r"GET /corpora/([^? ]+) ", each))
    ]


@pytest.mark.slow
@pytest.mark.gate
def test_over_a_thousand_objects_are_listed_in_bulk_and_fetched_once(object_store, relay):
    files = {f"many/{k % 7}/{k:04d}.txt": data for k, data in enumerate(HALVES)}
    object_store.put(files | {"many/_SUCCESS": b"no", "many-more/a.txt": b"no"})
    process(KNFLOW, "build", "s3://corpora/many")
    assert len(files) > 1000 and sorted(downloads(relay)) == sorted(files)
    assert len(relay.asked) < len(files) + 20
    for name, data in files.items():
        write(name, data)
    knflow_command("build", "many", "--output-dir", "here")
    assert contents("output") == contents("here")

    relay.asked.clear()
    object_store.put({"many/0/0000.txt": files["many/0/0000.txt"]})  # Its time alone changes.
    assert "Nothing to do" in process(KNFLOW, "build", "s3://corpora/many/*/*.txt").stderr
    object_store.put({"many/new.txt": b"abc\n"})
    process(KNFLOW, "build", "s3://corpora/many/")
    assert downloads(relay) == ["many/new.txt"]


@pytest.mark.slow
def test_cut_connections_are_taken_up_where_they_stopped(object_store, relay):
    text = "".join(random.Random(0).choices([f"{line}\n" for line in SAMPLE_LINES], k=30_000))
    object_store.put({"cut/a.txt": text.encode(), "cut/b.gz": gzip.compress(text.encode())})
    relay.limit = 100_000
    process(KNFLOW, "build", "s3://corpora/cut/")
    starts = [int(found[1]) for each in relay.asked if (found := re.search(r"bytes=(\d+)-", each))]
    assert len(set(starts)) > len(text.encode()) // relay.limit
    knflow_command("build", write("here.txt", text * 2), "--output-dir", "here")
    assert contents("output") == contents("here")


@pytest.mark.slow
def test_refused_access_and_a_missing_object_name_the_address(object_store, relay, monkeypatch):
    object_store.put({"a.txt": b"abc\n"})
    for address in ("s3://corpora/missing.txt", "s3://missing/a.txt", "s3://corpora/*.missing"):
        assert f"{address}: no such" in process(KNFLOW, "build", address, status=1).stderr
    said = process(KNFLOW, "build", "s3://key:s3cret/word@corpora/a.txt", status=1).stderr
    assert "corpora/a.txt" in said and "s3cret" not in said
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    for _ in ("a wrong key", "none"):
        said = process(KNFLOW, "build", "s3://corpora/a.txt", status=1).stderr
        assert "access to s3://corpora/a.txt is refused" in said
        monkeypatch.delenv("AWS_ACCESS_KEY_ID", raising=False)
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY", raising=False)


@pytest.mark.slow
def test_a_presigned_address(object_store, sample_folder):
    object_store.put({"signed/新 闻+.txt": SAMPLE.read_bytes()})
    knflow.build(object_store.system.url("corpora/signed/新 闻+.txt"), local_scheduler=True)
    assert contents("output") == contents(sample_folder)
    assert b"ignature" not in Path("output/model.knm").read_bytes()


@pytest.mark.cluster
def test_a_whole_build_from_s3_on_hadoop(hadoop_with_s3, object_store, relay, sample_folder):
    parts = {f"job/{k}/part-0": b"".join(HALVES[k::3]) for k in range(3)}
    object_store.put(parts | {"job/_SUCCESS": b"no"})
    on_hadoop("BuildIndex", "s3a://corpora/job", "--partitions", 2)
    assert contents("output") == contents(sample_folder)
    assert all(manifest(name)["remote"] for name in ["PrepareCorpus", *NINE_JOBS])

    before = runs()  # Hadoop and fsspec know an object by the same ETag.
    process(KNFLOW, "build", "s3://corpora/job", "--runner", "hadoop")
    assert relay.asked == []
    process(KNFLOW, "build", "s3://corpora/job")
    assert relay.asked and remade(before) == {"CompileModel"}  # BuildIndex had not needed it.
    said = process(KNFLOW, "score", "s3a://corpora/job/0").stdout
    assert said == knflow_command("score", input=parts["job/0/part-0"]).stdout
