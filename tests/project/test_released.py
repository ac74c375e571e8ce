"""What the released code stores, opened by today's. The release is taken from git's history."""

import os
import subprocess
import sys

import pytest
from support import (
    ROOT,
    SAMPLE_LINES,
    knflow_command,
    luigi_command,
    process,
    remade,
    runs,
    statuses,
    views,
    with_sentences_counted,
    write_lines,
)

pytestmark = pytest.mark.slow
EARLIER = ["TrigramPKN", "BigramPKN", "MiddleCounts", "EndCounts", "TrigramStartCounts"]
RELEASES = {"1.0.0": "5ad738b", "1.1.0": "5bac696"}


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """Its version, and a function that runs Python with its packages in place of today's."""
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASES[request.param]], capture_output=True
    )
    if archive.returncode:
        pytest.skip("needs a clone with the project's history")
    folder = tmp_path_factory.mktemp("released")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return request.param, lambda *arguments: process(sys.executable, *arguments, env=environment)


def test_a_released_output_folder_opens_and_reruns(release):
    version, released_python = release
    corpus = write_lines("my text.txt", SAMPLE_LINES[:200])
    options = ["--order", 4, "--smoothing", "kn", "--min-count", 2]
    released_python("-c", "from workflows.cli import main; main()", "build", corpus, *options)
    before, stored = runs(), views("output")
    redone = {"ExportSQLite", "BuildIndex"} if version == "1.0.0" else set()  # A newer format.
    assert {name for name, row in statuses().items() if row["status"] != "done"} == redone
    os.utime(corpus)
    luigi_command("BuildIndex")
    assert remade(before) == redone
    knflow_command("rerun", "FourgramPKN")
    assert remade(before) == {"FourgramPKN", "ExportSQLite", "BuildIndex", "CompileModel"}
    assert views("output") == with_sentences_counted(stored)
    shown = {name: knflow_command("show", name).stdout for name in EARLIER}
    for name in EARLIER:  # Each is remade while those before it stay as the release wrote them.
        knflow_command("rerun", name)
        assert views("output") == with_sentences_counted(stored)
    assert shown == {name: knflow_command("show", name).stdout for name in EARLIER}
    knflow_command("build", write_lines("new.txt", SAMPLE_LINES[200:]))
    knflow_command("rollback")
    assert views("output") == with_sentences_counted(stored)
