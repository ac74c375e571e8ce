"""Builds on several hosts that share no files. The tests go in order, as the last loses a node."""

import re
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from clusters import stage_command
from hosts import Hosts
from support import (
    NINE_JOBS,
    ROOT,
    SAMPLE,
    contents,
    knflow_command,
    lacking,
    manifest,
    process,
    required,
    started,
    wait_for,
    write,
)

import knflow

pytestmark = [pytest.mark.cluster, pytest.mark.hosts]
RELEASE_1_1 = "5bac696"


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    with Hosts(tmp_path_factory.mktemp("hosts")).running() as found:
        yield found


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """A conda environment with knflow, as the manual makes it."""
    folder = tmp_path_factory.mktemp("packed") / "environment"
    mamba = shutil.which("micromamba") or lacking("micromamba")
    process(mamba, "create", "-qy", "-p", folder, "-c", "conda-forge", "python=3.13", "pip")
    process(folder / "bin" / "python", "-m", "pip", "install", "-q", ROOT)
    return folder


def packed(environment, name):
    archive = environment.with_name(name)
    required("conda_pack").pack(
        prefix=str(environment), output=str(archive), compress_level=1, ignore_missing_files=True
    )
    return archive


def command(hosts, stage, corpus, archive):
    flags = ["--runner", "hadoop", "--task-memory", "1G", "--partitions", 3]
    return hosts.on("client", *stage_command(stage, corpus, *flags, "--worker-python", archive))


def test_a_venv_pack_archive_has_no_python(hosts):
    process(sys.executable, "-m", "venv", "--without-pip", "venv")
    required("venv_pack").pack(prefix="venv", output="venv.tar.gz")
    with tarfile.open("venv.tar.gz") as archive:
        assert archive.getmember("bin/python").issym()
    said = process(*command(hosts, "UnigramCounts", SAMPLE, "venv.tar.gz"), status=1).stderr
    assert "Pack a whole environment with conda-pack" in said


def test_workers_with_an_earlier_release_are_refused(hosts, environment):
    process("git", "-C", ROOT, "archive", "-o", Path("earlier.tar").resolve(), RELEASE_1_1)
    install = [environment / "bin" / "python", "-m", "pip", "install", "-q", "--no-deps"]
    process(*install, "--force-reinstall", "earlier.tar")
    archive = packed(environment, "earlier.tar.gz")
    process(*install, "--force-reinstall", ROOT)
    said = process(*command(hosts, "UnigramCounts", SAMPLE, archive), status=1).stderr
    both = rf"it has 1\.1\.0 \(code \w+\), and the client {re.escape(knflow.__version__)} \(code"
    assert re.search(both, said)
    assert not list(Path("output/stages").glob("UnigramCounts-*"))


def test_the_nine_jobs_outlast_the_loss_of_a_node(hosts, environment, data):
    corpus, archive = data / "peoples-daily" / "train.txt", packed(environment, "packed.tar.gz")
    hadoop = hosts.on("client", hosts.command, "fs")
    process(*hadoop, "-put", corpus, "/train.txt")
    process(*hosts.on("first", "test", "-e", ROOT), status=1)

    def working():
        is_due = any(Path("output/stages").glob("TrigramStartCounts-*")) or build.poll() is not None
        assert build.poll() is None, build.stderr.read()
        return is_due and [n for n in ("first", "second") if "--mapper" in hosts.commands_on(n)]

    with started(*command(hosts, "BuildIndex", "hdfs:///train.txt", archive)) as build:
        hosts.lose(wait_for(working, 900, 0.2)[0])
        said = build.stderr.read()
        assert build.wait() == 0, said
    assert hosts.metrics()["lostNodes"] == 1
    assert all(manifest(name)["remote"] for name in ["PrepareCorpus", *NINE_JOBS])
    knflow_command("build", corpus, "--output-dir", "embedded")
    assert contents("output") == contents("embedded")

    logs = "".join(path.read_text() for path in Path("output/stages/logs").glob("*.log"))
    assert "beyond" not in logs  # No container was killed for its memory, virtual or not.
    assert len(set(re.findall(r"hdfs://\S+/environment-\w+\.tgz#", logs))) == 1

    # These nodes have another Python than the client, so its kernels are of no use to them.
    shipped = manifest("TrigramPKN")["remote"].rpartition("/")[0] + "/shipped"
    compiled = process(*hadoop, "-ls", f"{shipped}/compiled-*").stdout
    write("again/more.txt", corpus.read_bytes() + "再来一次。\n".encode())
    process(*command(hosts, "TrigramCounts", "again/more.txt", archive))
    process(*hadoop, "-get", f"{shipped}/kernels-*", "kernels.zip")
    names = re.findall(r"[^/]+\.kernel", compiled)
    assert names and set(names) <= set(zipfile.ZipFile("kernels.zip").namelist())
    assert process(*hadoop, "-ls", f"{shipped}/compiled-*").stdout == compiled
