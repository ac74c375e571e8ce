"""A file that is damaged, or that changes while it is in use, never gives wrong numbers quietly."""

import math
import shutil
import sqlite3
import struct
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from pytest import approx
from support import SAMPLE, SAMPLE_LINES, knflow_command, query, random_lines, write, write_lines

import knflow
from knflow import kenlm
from knflow.formats.conversion import as_parts
from knflow.formats.knm import trie
from knflow.formats.knm.container import Column, read_directory
from knflow.formats.knm.fast import trie_of
from knflow.formats.sqlite.writer import copy_without_index
from knflow.runtime.parallel import Budget

LINES = random_lines(0, 200)


@pytest.fixture(autouse=True)
def _as_for_a_large_file(monkeypatch):
    monkeypatch.setattr(trie, "CHECKED_ON_OPENING", 64)


def with_a_float_changed(value, n=2, column=Column.LOG10S, at=1):
    knflow.train(LINES).save("sound.knm")
    data = bytearray(Path("sound.knm").read_bytes())
    extent = read_directory("sound.knm", bytes(data))[1][n, column]
    for each in range(extent.length) if at is None else [at]:
        struct.pack_into("<f", data, extent.offset + 4 * each, value)
    return write("bad.knm", bytes(data))


@pytest.mark.parametrize("target", ["b.knm", "b.sqlite", "b.arpa", "b.binary"])
def test_damage_is_not_copied_into_a_new_file(target):
    bad = knflow.Model(with_a_float_changed(-0.25))  # A value that only the checksum can tell.
    mixture = knflow.mix([bad, "sound.knm"], weights=[1, 1])
    for write_it in (
        lambda: bad.save(target),
        lambda: knflow.convert("bad.knm", target),
        lambda: mixture.save(target),
        lambda: mixture.save("b.json"),
    ):
        with pytest.raises(knflow.ModelError, match=r"bad\.knm is damaged"):
            write_it()
    assert not list(Path().glob("b.*"))


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 1e30, -1e30])
@pytest.mark.parametrize("where", [(1, Column.LOG10S), (2, Column.BACKOFFS), (3, Column.LOG10S)])
def test_a_bad_float_gets_the_message_for_a_damaged_file(value, where):
    path, text = with_a_float_changed(value, *where, at=None), write_lines("a.txt", ["abzaab"])
    for arguments in (["score", text], ["perplexity", text], ["score", "--explain", text]):
        assert "is damaged" in knflow_command(*arguments, "-m", path, status=1).stderr
    for ask in (
        lambda: knflow.Model(path).score("abzaab"),
        lambda: knflow.Model(path).distribution("ab"),
        lambda: knflow.generate(knflow.Model(path), "ab"),
        lambda: kenlm.Model(path).score("a b z a a b"),
    ):
        with pytest.raises(knflow.ModelError, match="is damaged"):
            ask()


def test_a_prediction_notices_a_value_that_would_only_drop_out_or_shift_the_rest():
    with pytest.raises(knflow.ModelError, match="is damaged"):
        knflow.Model(with_a_float_changed(-math.inf, at=None)).predict("a", 1)
    with pytest.raises(knflow.ModelError, match="is damaged"):
        knflow.Model(with_a_float_changed(0.1, 1, Column.BACKOFFS, None)).distribution(
            "a", bos=False
        )


def test_tables_come_from_a_file_that_is_verified_only_once(monkeypatch):
    bad, verify, calls = knflow.Model(with_a_float_changed(-0.25)), trie.Trie.verify, []
    for _ in range(2):
        with pytest.raises(knflow.ModelError, match="is damaged"):
            bad.to_frame(1)
    model = knflow.Model("sound.knm")
    monkeypatch.setattr(trie.Trie, "verify", lambda each: calls.append(verify(each)))
    assert model.to_frame(1).equals(model.to_frame(1))
    assert len(calls) == 1


def test_a_damaged_file_is_not_passed_over_in_silence(sample_folder):
    shutil.copytree(sample_folder, "output")
    write("output/model.knm", "x")
    assert "model.knm is damaged" in knflow_command("predict", "我").stderr


def test_vacuum_changes_no_answer_of_an_open_database(sample_folder):
    shutil.copy(sample_folder / "model.sqlite", "a.sqlite")
    asked = [line[:size] for line in SAMPLE_LINES for size in (1, 3)]
    expected = list(map(knflow.Model("a.sqlite").predict, asked))
    model = knflow.Model("a.sqlite")
    assert model.predict(asked[0]) == expected[0]
    with closing(sqlite3.connect("a.sqlite", isolation_level=None)) as connection:
        connection.executescript("PRAGMA page_size = 1024; VACUUM")
    assert list(map(model.predict, asked)) == expected


def test_a_database_is_copied_without_its_index(sample_folder):
    copy_without_index(sample_folder / "model.sqlite", Path("copy.sqlite"))
    assert ("rankings",) not in query("copy.sqlite", "SELECT name FROM sqlite_master")
    sql = "SELECT * FROM ngrams"
    assert query("copy.sqlite", sql) == query(sample_folder / "model.sqlite", sql)


def test_a_token_with_a_nul_survives_in_a_database():
    (model := knflow.train(["a b\0c d", "\0 a"], unit="kenlm")).save("a.sqlite")
    assert knflow.Model("a.sqlite").vocabulary == model.vocabulary


def test_a_model_that_was_put_back_by_hand_is_used(caplog):
    knflow_command("build", SAMPLE)
    shutil.copy2("output/model.knm", "backup.knm")
    knflow_command("build", SAMPLE, "--smoothing", "katz")
    shutil.copy2("backup.knm", "output/model.knm")
    expected = knflow.Model("backup.knm").predict("我")
    assert knflow.Model("output").predict("我") == expected
    assert "model.knm is used, since it was put there after the last build" in caplog.text
    done = knflow_command("predict", "我", "--json")
    assert str(expected[0].probability)[:6] in done.stdout and "different models" in done.stderr


@pytest.mark.parametrize("count", [2**37 - 1, 2**37, 2**62])
def test_a_count_that_the_file_cannot_hold_is_refused(count):
    knflow.train(["ab"], 2).save("a.knm")
    parts = as_parts(trie.Trie.open(Path("a.knm")), Budget.of(), Path())
    load = parts.levels.load

    def with_that_count(partition, n):
        return replace(level := load(partition, n), counts=level.counts * count)

    parts = replace(parts, levels=replace(parts.levels, load=with_that_count))
    if count < 2**37:
        assert trie_of(parts).integers(2, Column.COUNTS).tolist() == approx([count] * 3, abs=0)
    else:
        with pytest.raises(knflow.ModelError, match=r"only counts below 2\^37"):
            trie_of(parts)
