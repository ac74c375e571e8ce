"""Builds and filters whose text is on a web server."""

import base64
import json
import os
import sys
from pathlib import Path

import luigi
import pytest
from dashboards import call, dashboard, tasks
from support import (
    IS_WINDOWS,
    KNFLOW,
    SAMPLE,
    SAMPLE_LINES,
    contents,
    knflow_command,
    luigi_command,
    process,
    remade,
    runs,
    starting_workers_by,
    write,
)

import knflow
from knflow.runtime import system
from tasks.store.java import HadoopError
from tasks.store.remote import is_for_hadoop

PARTS = {f"d/{k}.txt": "".join(f"{s}\n" for s in SAMPLE_LINES[k::3]).encode() for k in range(3)}
BASIC = "Basic " + base64.b64encode(b"ann:s3cret-word").decode()


def fetched(web):
    names = sorted(name for name, _ in web.fetched)
    web.fetched.clear()
    return names


def files_with(secret, folder="."):
    files = filter(Path.is_file, Path(folder).rglob("*"))
    return {path.name for path in files if secret.encode() in path.read_bytes()}


@pytest.mark.cross_section
def test_only_what_has_changed_is_fetched_again(web, sample_folder):
    web.files = PARTS | {"dev.txt": PARTS["d/0.txt"]}
    build = ["build", f"{web.url}/d/", "--gate", f"{web.url}/dev.txt"]
    knflow_command(*build)
    assert contents("output") == contents(sample_folder)
    assert fetched(web) == sorted(web.files)
    assert "Nothing to do" in knflow_command(*build).stderr
    knflow_command("clean")
    web.files["d/1.txt"] = web.files["d/1.txt"].replace("天".encode(), "地".encode(), 1)
    knflow_command("rerun")
    assert fetched(web) == ["d/1.txt"]
    web.files["dev.txt"] = PARTS["d/2.txt"]
    knflow_command("rerun")
    assert fetched(web) == ["dev.txt"]
    assert len(list(Path("output/stages/input").iterdir())) == 1


def test_a_file_of_which_the_server_tells_nothing_is_known_by_its_bytes(web):
    web.files["a.txt"], web.etag = b"abc\n", None
    knflow_command("build", f"{web.url}/a.txt", "--no-sqlite")
    assert "Nothing to do" in knflow_command("rerun").stderr
    web.files["a.txt"] = b"xyz\n"
    knflow_command("rerun")
    assert knflow.Model("output").predict("xy", 1)[0].token == "z"


def test_two_files_with_one_etag_are_not_taken_for_each_other(web):
    web.files, web.etag = {"x/a.txt": b"abc\n", "y/a.txt": b"xyz\n"}, len
    for name in "xy":
        knflow_command("build", f"{web.url}/{name}/a.txt", "--no-sqlite")
    assert knflow.Model("output").predict("xy", 1)[0].token == "z"


def test_a_download_that_fails_leaves_the_model_and_a_rerun_finishes(web, sample_folder):
    web.files["a.txt"] = b"abc\n"
    knflow_command("build", f"{web.url}/a.txt")
    before, web.has_ranges = contents("output"), False
    web.files["a.txt"], web.cut = SAMPLE.read_bytes(), lambda body: body[:9000]
    knflow_command("rerun", status=1)
    assert contents("output") == before
    web.cut = bytes
    knflow_command("rerun")
    assert contents("output") == contents(sample_folder)


def test_tuning_scoring_and_comparing_on_held_out_text(web):
    web.files, dev = PARTS, write("dev.txt", PARTS["d/0.txt"])
    for folder, name in (("here", dev), ("there", f"{web.url}/d/0.txt")):
        knflow_command("build", f"{web.url}/d/[12].txt", "--tune", name, "--output-dir", folder)
    assert contents("here") == contents("there")
    here, there = (knflow_command("score", n, "-m", "here") for n in (dev, f"{web.url}/d/0.txt"))
    assert here.stdout == there.stdout
    flags = ["--test", f"{web.url}/d/0.txt?sig=s3cret", "--smoothers", "kn", "--orders", 2]
    assert "Recommended" in knflow_command("compare", f"{web.url}/d/1.txt", *flags).output
    assert files_with("s3cret") <= {"secrets.json"}


def test_a_luigi_target_with_an_address(web, sample_folder):
    class Address(luigi.Target):
        path = f"{web.url}/d/?token=s3cret"

        def exists(self):
            return True

    class PublishedPages(luigi.ExternalTask):
        def output(self):
            return Address()

    web.files, web.refusal = PARTS, lambda _, query, __: None if query == "token=s3cret" else 403
    for folder, corpus in (("target", Address()), ("task", PublishedPages())):
        knflow.build(corpus, output_dir=folder, local_scheduler=True)
        assert contents(folder) == contents(sample_folder)
        assert files_with("s3cret", folder) == {"secrets.json"}


@pytest.mark.cross_section
def test_secrets_reach_workers_and_reruns_but_no_record(web, sample_folder):
    web.files = dict(PARTS)
    web.refusal = lambda _, query, given: None if given == BASIC or "sig=s3cret" in query else 401
    corpus = [f"http://ann:s3cret-word@{web.host}/d/[01].txt", f"{web.url}/d/2.txt?sig=s3cret-1"]
    write("luigi.cfg", f"[knflow]\ngate={corpus[1]}\n")
    flags = ["--corpus", *corpus, "--local-scheduler", "--workers", 2, "--log-level", "DEBUG"]
    said = luigi_command("BuildIndex", *flags, env=starting_workers_by("spawn")).stderr
    assert contents("output") == contents(sample_folder)
    web.files["d/0.txt"] += b"abc\n"
    for command in ("rerun", "status", "history", "info"):
        done = process(KNFLOW, command)
        said += done.stdout + done.stderr
    assert "s3cret" not in said and web.host in said
    assert files_with("s3cret", "output") == {"secrets.json"}
    kept = Path("output/stages/secrets.json")
    if IS_WINDOWS:
        assert system._writers_on_windows(kept) <= {system._user_on_windows(), "BA", "LA", "SY"}
    else:
        assert kept.stat().st_mode & 0o777 == 0o600

    before = runs()  # A new signature changes nothing, and is the one that a rerun has.
    web.refusal = lambda _, query, given: None if given == BASIC or query == "sig=s3cret-2" else 401
    write("luigi.cfg", f"[knflow]\ngate={corpus[1][:-1]}2\n")
    process(KNFLOW, "build", corpus[0], f"{corpus[1][:-1]}2")
    Path("luigi.cfg").unlink()
    process(KNFLOW, "rerun")
    assert remade(before) == {"CompileModel"}  # BuildIndex had not needed it.
    kept.unlink()
    assert "Give the whole address again" in process(KNFLOW, "rerun", status=1).stderr


@pytest.mark.slow
def test_the_dashboard_shows_no_secret_and_its_command_works(web, port, sample_folder):
    web.files, web.cut = {"a.txt": SAMPLE.read_bytes()}, lambda body: b""
    web.refusal = lambda _, __, given: None if given == BASIC else 401
    with dashboard(port):
        luigi_command(
            "BuildIndex", "--corpus", f"http://ann:s3cret-word@{web.host}/a.txt", status=1
        )
        failed = tasks(port, "FAILED")["PrepareCorpus"]
        shown = [call(port, "graph"), call(port, "fetch_error", task_id=failed["id"])]
        assert "s3cret" not in json.dumps([*shown, call(port, "worker_list")])
        assert "cannot read" in shown[1]["error"]
        web.cut = bytes
        luigi_command("BuildIndex", "--corpus", failed["params"]["corpus"])
    assert contents("output") == contents(sample_folder)
    assert files_with("s3cret") == {"secrets.json"}


@pytest.mark.parametrize("runner", ["embedded", *["local"] * (not IS_WINDOWS)])
def test_a_pool_is_mirrored_and_not_fetched_again(web, sample_folder, runner):
    web.files = PARTS | {"d/x/新 闻.txt": PARTS["d/0.txt"] * 2}
    web.refusal = lambda _, __, given: None if given == BASIC else 401
    for name, data in web.files.items():
        write(name, data)
    flags = ["-m", sample_folder, "--percentile", 40, "--output-dir"]
    knflow_command("filter", "d", *flags, "here")
    command = [
        "filter",
        f"http://ann:s3cret-word@{web.host}/d/",
        "--runner",
        runner,
        *flags,
        "there",
    ]
    knflow_command(*command)
    for name in (each.removeprefix("d/") for each in web.files):
        assert Path("there", name).read_bytes() == Path("here", name).read_bytes()
    assert set(fetched(web)) == set(web.files)
    knflow_command(*command)
    assert fetched(web) == []
    assert files_with("s3cret") == {"secrets.json"}


@pytest.mark.skipif(sys.platform == "win32", reason="Hadoop's client does not run there")
def test_which_addresses_go_to_hadoop(monkeypatch):
    monkeypatch.setenv("PATH", os.devnull)
    monkeypatch.delenv("HADOOP_HOME", raising=False)
    assert all(is_for_hadoop(f"{scheme}://a/b") for scheme in ("hdfs", "viewfs", "s3a"))
    assert not any(is_for_hadoop(name) for name in ("s3://a/b", "gs://a/b", "memory://a", "a"))
    assert not is_for_hadoop("https://a/b", "hadoop")
    for name in ("s3://a/b", "gs://a/b"):
        with pytest.raises(HadoopError, match="this needs Hadoop"):
            is_for_hadoop(name, "hadoop")


def test_an_address_is_no_output_folder():
    said = knflow_command("build", SAMPLE, "--output-dir", "s3://a:s3cret@b/c", status=2).stderr
    assert "Name a folder on this machine" in said and "s3cret" not in said
