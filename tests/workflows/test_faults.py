"""Real processes, killed and starved."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import (
    KNFLOW,
    LUIGI,
    NINE_JOBS,
    SAMPLE,
    heed_ctrl_c,
    knflow_command,
    lacking,
    process,
    query,
    random_lines,
    runs,
    started,
    statuses,
    unfinished,
    wait_for,
    write_lines,
)

import knflow

pytestmark = pytest.mark.slow
STAGES = ["PrepareCorpus", *NINE_JOBS, "ExportSQLite", "BuildIndex", "CompileModel"]
LETTERS = "".join(map(chr, range(0x4E00, 0x4F00)))


def digest(folder="output"):
    rows = query(
        Path(folder, "model.sqlite"),
        "SELECT * FROM contexts LEFT JOIN rankings USING (context) ORDER BY context, part",
    )
    return hash(tuple(rows))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    corpus = write_lines(folder / "corpus.txt", random_lines(0, 20_000, LETTERS, 30))
    knflow_command("build", corpus, "--partitions", 30, "--output-dir", folder / "output")
    return corpus, folder / "output"


@pytest.fixture
def building(reference, sample_folder):
    """The arguments of a build into a folder with an earlier model, which a reader has open."""
    Path("output").mkdir()
    shutil.copy(sample_folder / "model.sqlite", "output")
    reader = knflow.Model("output/model.sqlite")
    yield ["build", reference[0], "--partitions", 30]
    assert reader.predict("今天天")[0].token == "气"


def assert_it_recovers(building, reference, sample_folder):
    assert digest() in (digest(sample_folder), digest(reference[1]))
    done = runs()
    knflow_command(*building)
    assert done.items() <= runs().items()
    assert digest() == digest(reference[1])
    assert knflow.Model("output/model.knm").to_frame().equals(knflow.Model(reference[1]).to_frame())
    assert sorted(os.listdir("output")) == ["history", "model.knm", "model.sqlite", "stages"]
    records = {"current.json", "hashes.json", "last-build.json", "logs"}
    assert set(os.listdir("output/stages")) - {".lock"} == {*runs(), *records}
    assert len(runs()) == len(STAGES)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("stage", STAGES)
def test_sigkill(building, reference, sample_folder, stage, seed):
    # Once as the stage begins, and twice at seeded moments within the time that it takes.
    delay = (
        statuses(reference[1])[stage]["seconds"]
        * random.Random(f"{stage}{seed}").random()
        * bool(seed)
    )
    with started(KNFLOW, *building) as build:
        wait_for(
            lambda: unfinished(name=stage) or list(Path("output/stages").glob(f"{stage}-*")),
            step=0.0005,
        )
        time.sleep(delay)
        build.kill()
    assert_it_recovers(building, reference, sample_folder)


def test_status_tells_a_running_stage_from_a_killed_one(building):
    with started(KNFLOW, *building) as build:
        wait_for(lambda: unfinished(name="ExportSQLite"))
        build.suspend()
        assert statuses()["ExportSQLite"]["status"] == "running"
    assert "killed" in statuses()["ExportSQLite"]["cause"]


@pytest.mark.parametrize("command", ["knflow", "luigi"])
def test_ctrl_c(building, reference, sample_folder, command):
    arguments = (
        [KNFLOW, *building]
        if command == "knflow"
        else [LUIGI, "--module", "workflows", "BuildIndex", "--corpus", *building[1:]]
    )
    with started(*arguments, preexec_fn=heed_ctrl_c) as build:
        wait_for(
            lambda: list(Path("output/stages").glob(".unfinished-ExportSQLite*/*.sqlite")),
            step=0.001,
        )
        build.send_signal(signal.SIGINT)
        errors = build.stderr.read()
        assert (build.wait(), "interrupted" in errors, "Traceback" in errors) == (130, True, False)
    assert not unfinished()
    assert_it_recovers(building, reference, sample_folder)


def test_a_worker_that_dies(building, reference, sample_folder):
    with started(
        LUIGI, "--module", "workflows", "BuildIndex", "--corpus", *building[1:], "--workers", 2
    ) as build:
        wait_for(lambda: unfinished(name="ExportSQLite"))
        for worker in build.children():
            if worker.status() != "zombie":
                worker.kill()
        assert "ExportSQLite failed" in build.stderr.read()
        assert build.wait() == 1
    assert "died unexpectedly" in statuses()["ExportSQLite"]["cause"]
    assert_it_recovers(building, reference, sample_folder)


def on_a_small_disk(size, script):
    """Run a script with a copy of `output` on a file system of its own, and copy the
    result back.
    """
    if subprocess.run(
        ["unshare", "-rm", "mount", "-t", "tmpfs", "none", "."], capture_output=True
    ).returncode:
        lacking("user namespaces, to mount a small file system")
    Path("disk").mkdir()
    steps = (
        f"mount -t tmpfs -o size={size} none disk && cp -a output disk && cd disk && "
        f"{script}; code=$?"
    )
    return ["unshare", "-rm", "sh", "-c", f"{steps}; cp -a output ..; exit $code", "sh", KNFLOW]


@pytest.mark.parametrize("size", ["3500k", "5m", "8m", "10500k", "11m"])  # PKN to BuildIndex.
def test_a_full_disk(building, reference, sample_folder, size):
    errors = process(*on_a_small_disk(size, '"$@"'), *building, status=1).stderr
    assert "No space left" in errors or "disk is full" in errors
    assert "Traceback" not in errors
    assert not unfinished()
    assert_it_recovers(building, reference, sample_folder)


def test_a_read_only_folder(building, reference, sample_folder):
    errors = process(
        *on_a_small_disk("9m", 'mount -o remount,ro . && "$@"'), *building, status=1
    ).stderr
    assert "Read-only file system" in errors
    assert "--output-dir" in errors
    assert "Traceback" not in errors
    assert_it_recovers(building, reference, sample_folder)


def test_a_second_build_waits_for_the_first(building, reference):
    with started(KNFLOW, *building) as first:
        wait_for(lambda: unfinished(name="ExportSQLite"))
        first.suspend()
        with started(KNFLOW, *building) as second:
            assert any("another build is using output" in line for line in second.stderr)
            first.resume()
            assert "Nothing to do" in second.stderr.read()
            assert (first.wait(), second.wait()) == (0, 0)
    assert digest() == digest(reference[1])


def test_kernels_are_cached_when_the_installation_is_read_only(tmp_path):
    package = Path(knflow.__file__).parent
    shutil.copytree(package, "site/knflow", ignore=shutil.ignore_patterns("__pycache__"))
    script = (
        "import logging, knflow; logging.basicConfig(level='INFO'); "
        "print(list(knflow.read_lines(%r))[0]); from knflow.estimate.keys import *; "
        "sorted_order([np.array([2, 1])])"
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "PYTHONPATH": "site",
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    on_a_small_disk("1m", "")
    read_only = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        'mount --bind site site && mount -o remount,bind,ro site && "$@"',
        "sh",
    ]
    first, second = (
        process(*read_only, sys.executable, "-c", script % str(SAMPLE), env=environment).stderr
        for _ in range(2)
    )
    assert ("compiling kernels" in first, "compiling kernels" in second) == (True, False)
    assert list(Path("cache").rglob("*.kernel"))
