"""A corpus that changes while it is read."""

import gzip
import os
import time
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


def overwritten_unseen(path):
    before = path.stat()
    time.sleep(0.02)  # A file's times come from a coarse clock.
    overwritten(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "with its time put back": overwritten_unseen,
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


@pytest.mark.parametrize(
    "act", [os.unlink, lambda p: p.chmod(0o400), lambda p: p.rename("b"), lambda p: os.link(p, "b")]
)
def test_what_leaves_the_bytes_alone_is_no_change(act):
    lines = knflow.read_lines(path := write("a.txt", TEXT))
    next(lines)
    act(path)
    assert len(list(lines)) == TEXT.count(b"\n")


def test_a_log_that_grows_is_read_with_a_warning(caplog):
    lines = knflow.read_lines(path := write("log.txt", TEXT))
    next(lines)
    with path.open("ab") as file:
        file.write(b"\nthe last line\n")
    assert list(lines)[-1] == "the last line"
    assert "log.txt changed while it was read" in caplog.text
