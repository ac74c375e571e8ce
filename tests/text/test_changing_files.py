"""A corpus that changes while it is read."""

import gzip
import os
from pathlib import Path

import pytest
from support import knflow_command, random_lines, write

import knflow
from knflow.text.reader import Reader

TEXT = "\n".join(random_lines(0, 4000)).encode() * 120


def overwritten(path):
    with path.open("r+b") as file:
        file.write(path.read_bytes()[::-1])
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 10**9))  # Some file systems count in seconds.


CHANGES = {
    "rewritten": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "overwritten": overwritten,
    "grown": lambda path: path.write_bytes(path.read_bytes() * 2),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["corpus.txt", "corpus.gz"])
def test_the_stage_fails_and_nothing_is_published(monkeypatch, name, change):
    path, chunks = write(name, gzip.compress(TEXT, 0) if "gz" in name else TEXT), Reader.chunks

    def while_another_program_writes(*arguments):
        rest = chunks(*arguments)
        yield next(rest)
        CHANGES[change](path)
        yield from rest

    monkeypatch.setattr(Reader, "chunks", while_another_program_writes)
    assert f"{name} changed while it was read" in knflow_command("build", name, status=1).stderr
    assert not list(Path("output").glob("model.*"))


def test_a_log_that_grows_is_read_with_a_warning(caplog):
    lines = knflow.read_lines(path := write("log.txt", TEXT))
    next(lines)
    with path.open("ab") as file:
        file.write(b"\nthe last line\n")
    assert list(lines)[-1] == "the last line"
    assert "log.txt changed while it was read" in caplog.text
