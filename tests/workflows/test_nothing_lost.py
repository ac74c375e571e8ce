"""No command destroys a user's data, and an output folder stays whole when it is moved."""

import os
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from pytest import approx
from support import (
    KNFLOW,
    ROOT,
    SAMPLE_LINES,
    knflow_command,
    knflow_json,
    luigi_command,
    process,
    query,
    remade,
    runs,
    statuses,
    write,
    write_lines,
)

import knflow
import knflow.kenlm

FIRST, SECOND = SAMPLE_LINES[:30], SAMPLE_LINES[30:70]


def is_model_of(lines, path="output"):
    return knflow.Model(path).score_many(FIRST) == approx(knflow.train(lines).score_many(FIRST))


def execute(path, sql):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(sql)


@pytest.mark.parametrize(
    "sql",
    [
        "CREATE TABLE notes (a); INSERT INTO notes VALUES (1)",
        "CREATE VIEW notes AS SELECT * FROM ngrams",
        "ALTER TABLE vocabulary ADD COLUMN notes",
    ],
)
def test_what_a_user_added_to_the_database_is_not_replaced(sql):
    knflow_command("build", write_lines("a.txt", FIRST))
    execute("output/model.sqlite", sql)
    before = Path("output/model.sqlite").read_bytes()
    for command in (
        ["build", write_lines("b.txt", SECOND)],
        ["convert", "output", "output/model.sqlite"],
    ):
        assert "mv output/model.sqlite" in knflow_command(*command, status=1).stderr
    assert is_model_of(FIRST, "output/model.knm")
    assert "It stays" in knflow_command("build", "b.txt", "--no-sqlite").stderr
    assert Path("output/model.sqlite").read_bytes() == before
    shutil.copytree("output", "copy", copy_function=shutil.copy)
    os.utime("copy/model.sqlite", (2e9, 2e9))
    assert is_model_of(SECOND, "copy")
    assert (
        knflow_json("predict", "", "-m", "copy")[0]["token"] == knflow.train(SECOND).predict()[0][0]
    )


def test_a_table_that_is_still_in_the_log_counts():
    knflow_command("build", write_lines("a.txt", FIRST))
    with closing(sqlite3.connect("output/model.sqlite")) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE notes (a)")
        assert "notes" in knflow_command("build", "--order", 2, status=1).stderr


@pytest.mark.parametrize("kind", ["database", "text"])
def test_a_foreign_file_in_the_databases_place_stays(kind):
    Path("output").mkdir()
    if kind == "database":
        execute("output/model.sqlite", "CREATE TABLE mine (a); INSERT INTO mine VALUES (7)")
    else:
        write("output/model.sqlite", "mine")
    assert "Move it away" in knflow_command("build", write("a.txt", "ab"), status=1).stderr
    assert not runs()
    assert kind != "database" or query("output/model.sqlite", "SELECT * FROM mine") == [(7,)]


@pytest.mark.parametrize(
    "command",
    [
        "filter thirds/head -m a.knm --split thirds",
        "filter thirds -m a.knm --split link",
        "filter -m a.knm --split thirds < thirds/head",
        "filter a.svg -m a.knm --percentile 9 --plot a.svg",
        "score thirds/head -m a.knm >> thirds/head",
        "convert a.knm ./a.knm --quantize 4",
        "convert a.knm a.arpa --prune-vocab a.arpa",
        "mix a.knm a.arpa --merge --weights 1 1 -o a.arpa",
        "mix a.knm --tune a.json -o a.json",
        "compare thirds --report thirds/head",
        "compare a.svg --test thirds/head --csv thirds/head",
        "lmplz -o 2 --arpa thirds/head < thirds/head",
        "build_binary a.arpa a.arpa",
        "filter_arpa single model:a.arpa a.arpa < a.svg",
    ],
)
def test_no_command_writes_over_its_input(command):
    for name in ("thirds/head", "a.svg"):
        write_lines(name, FIRST)
    write("a.json", '["今天"]')
    Path("link").symlink_to("thirds")
    for name in ("a.knm", "a.arpa"):
        knflow.train(FIRST).save(name)
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert "would destroy" in process("bash", "-c", f"{KNFLOW} {command}", status=2).stderr
    assert {path: path.read_bytes() for path in before} == before


def test_a_folder_has_one_current_model():
    knflow_command("build", write_lines("a.txt", FIRST))
    said = knflow_command("build", write_lines("b.txt", SECOND), "--no-sqlite").stderr
    assert "removed output/model.sqlite" in said
    assert is_model_of(SECOND)
    luigi_command("BuildIndex", "--corpus", "a.txt")
    assert is_model_of(FIRST)
    luigi_command("BuildIndex", "--corpus", "a.txt", "--order", 2)
    assert not Path("output/model.knm").exists()


def test_an_intact_file_of_an_earlier_model_is_not_done(monkeypatch):
    knflow.build(write_lines("a.txt", FIRST))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("knflow.formats.sqlite.writer.add_index", lambda *_: 1 / 0)
        knflow.build(write_lines("b.txt", SECOND))
    knflow.build("b.txt", sqlite=False)
    assert is_model_of(SECOND)
    luigi_command("BuildIndex", "--corpus", "a.txt")
    assert is_model_of(FIRST)


def test_piped_text_moves_with_its_folder():
    knflow_command("build", "-", input="\n".join(FIRST))
    Path("output").rename("moved")
    knflow_command("clean", "--output-dir", "moved")
    assert {row["status"] for row in statuses("moved").values()} == {"done"}
    knflow_command("rerun", "PrepareCorpus", "--output-dir", "moved")
    assert is_model_of(FIRST, "moved")


@pytest.mark.parametrize("name", ["text/a.txt", "text", "text/*.txt"])
def test_a_copied_project_watches_its_own_corpus(name, monkeypatch):
    write_lines("project/text/a.txt", FIRST)
    monkeypatch.chdir("project")
    knflow_command("build", name)
    for copy in ("../copy", "../bare"):
        shutil.copytree(".", copy)
    write_lines("../copy/text/a.txt", SECOND)
    shutil.rmtree("../bare/text")
    for folder, lines in (("../copy", SECOND), ("../bare", FIRST)):
        monkeypatch.chdir(folder)
        knflow_command("rerun", "PrepareCorpus")
        assert is_model_of(lines)


def test_an_absolute_path_stays_where_it_is(monkeypatch):
    knflow_command(
        "build", write_lines("project/a.txt", FIRST).resolve(), "--output-dir", "project/output"
    )
    shutil.copytree("project", "copy")
    write_lines("copy/a.txt", SECOND)
    knflow_command("rerun", "--output-dir", "copy/output")
    assert is_model_of(FIRST, "copy/output")


def test_models_in_the_corpus_folder_are_not_text():
    knflow_command("build", write_lines("a.txt", FIRST), "--output-dir", "earlier")
    for name in ("exported.arpa", "exported.arpa.gz", "exported.bin"):
        knflow.convert("earlier", name)
    knflow.mix(["earlier"], weights=[1]).save("mixture.json")
    for corpus, folder in ((".", "output"), ("**/*", "other")):
        assert "earlier/history" in knflow_command("build", corpus, "--output-dir", folder).stderr
        assert is_model_of(FIRST, folder)
    before = runs()
    knflow_command("build", "a.txt", "--output-dir", "earlier", "--order", 2)
    knflow_command("rerun")
    assert not remade(before)
    assert "is a model" in knflow_command("build", "exported.arpa", status=1).stderr


@pytest.mark.parametrize("flag", ["--vocab", "--prune-vocab"])
def test_a_list_from_a_pipe_is_known_by_its_content(flag):
    for listed in ("今天", "我们"):
        knflow_command(
            "build",
            write_lines("a.txt", FIRST) if listed == "今天" else "a.txt",
            flag,
            "-",
            input=listed,
        )
        knflow_command("clean")
        knflow_command("rerun", "UnigramCounts")
        assert set(knflow.Model().vocabulary[2:]) == set(listed)
    assert "only once" in knflow_command("build", "-", flag, "-", input="a", status=2).stderr


@pytest.mark.parametrize("name", ["a.knm", "a.sqlite", "a.arpa", "a.bin", "mixture.json"])
def test_a_pickle_is_of_one_model(name):
    def pickles_of(lines):
        knflow.train(lines).save("part.knm" if name == "mixture.json" else name)
        if name == "mixture.json":
            knflow.mix(["part.knm"], weights=[1]).save(name)
            return [pickle.dumps(knflow.Model(name))]
        return [pickle.dumps(kind(name)) for kind in (knflow.Model, knflow.kenlm.Model)]

    first = pickles_of([*FIRST, FIRST[0]])
    assert pickles_of([*FIRST, FIRST[0]]) == first
    assert all(pickle.loads(each).order == 3 for each in first)
    for old, new in zip(first, pickles_of([*FIRST, FIRST[1]]), strict=True):  # The same n-grams.
        assert old != new
        with pytest.raises(knflow.ModelError, match="another model"):
            pickle.loads(old)


def test_pickles_of_the_first_release_load():
    path = ROOT / "tests" / "stored" / "1-fast.knm"

    class Pickled:
        def __init__(self, *reduced):
            self.reduced = reduced

        def __reduce__(self):
            return self.reduced

    for reduced in (
        (knflow.Model, (path,), {"_unit": "char"}),
        (knflow.kenlm.Model, (bytes(path),)),
    ):
        assert pickle.loads(pickle.dumps(Pickled(*reduced))).order == knflow.Model(path).order
