"""model.sqlite: its views against the trie, its pages against SQLite's own check, and its life."""

import random
import shutil
import sqlite3
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlite_utils
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import (
    ROOT,
    SAMPLE,
    contents,
    failing_index,
    knflow_command,
    lacking,
    process,
    query,
    random_lines,
    remade,
    runs,
    statuses,
    views,
    with_sentences_counted,
    write,
    write_lines,
)

import knflow
from knflow.formats.sqlite import btree
from knflow.formats.sqlite.records import NULL, Texts, cells_of
from knflow.formats.sqlite.schema import PAGE_SIZE
from knflow.options import SMOOTHERS
from knflow.query.model import scorer_of
from knflow.text.byte_strings import byte_order, compare_neighbours, ranges_of
from knflow.text.vocabulary import SMALL
from tasks.store.manifest import Fingerprint
from workflows import ExportSQLite

LETTERS = "".join(map(chr, range(0x4E00, 0x4E50)))  # Enough for stored rankings, and for parts.
VIEWS = {"predictions": "precise", "fast_predictions": "fast"}


def assert_views_equal_the_trie(path, model, every=1):
    """The same ten tokens in the same order, in SQL and in Python, for each context."""
    indexed = knflow.Model(path)
    contexts = [context for (context,) in query(path, "SELECT context FROM backoffs")][::every]
    with closing(sqlite3.connect(path)) as connection:
        connection.create_function("pow", 2, None)  # As in a build without the math functions.
        for view, mode in list(VIEWS.items())[: 1 + model.info.counted]:
            for context in contexts:
                text, bos = context.removeprefix("<s>"), context.startswith("<s>")
                if "<unk>" in text or "</s>" in text:  # No text leads to these.
                    continue
                tokens, values = zip(*model.predict(text, 10, mode=mode, bos=bos), strict=True)
                sql = f"SELECT token, probability FROM {view} WHERE context = ? ORDER BY rank"
                for found in (
                    connection.execute(sql, [context]).fetchall(),
                    indexed.predict(text, 10, mode=mode, bos=bos),
                ):
                    assert tuple(token for token, _ in found) == tokens, (context, mode)
                    assert np.allclose([p for _, p in found], values, rtol=6e-7, atol=0)


@pytest.mark.parametrize("smoothing", SMOOTHERS)
@pytest.mark.parametrize("options", [{}, {"prune": (0, 1), "boundaries": "none"}], ids=str)
def test_the_views_are_exact_for_every_smoother(smoothing, options):
    model = knflow.train(random_lines(1, 500, LETTERS), 4, smoothing=smoothing, **options)
    model.save("model.sqlite")
    assert query("model.sqlite", "SELECT count(*) > 5 FROM rankings") == [(1,)]
    assert_views_equal_the_trie("model.sqlite", model, every=5)


@pytest.mark.parametrize(
    "options", [{"smoothing": "katz"}, {"smoothing": "kn", "discount": 1}, {"prune_entropy": 1e-4}]
)
def test_the_views_are_exact_where_a_context_spans_partitions(options):
    corpus = write_lines("corpus.txt", random_lines(2, 900, LETTERS[:30]))
    model = knflow.build(corpus, order=4, partitions=40, **options)
    assert_views_equal_the_trie("output/model.sqlite", model)


@settings(max_examples=6)
@given(st.integers(0, 999))
def test_an_imported_model_may_demote_any_token(seed):
    chance = random.Random(seed)
    knflow.train(random_lines(seed, 300, LETTERS[:40])).save("model.arpa")
    lines = [line.split("\t") for line in Path("model.arpa").read_text().splitlines()]
    for fields in lines:
        for place in range(0, len(fields) if len(fields) > 1 else 0, 2):
            fields[place] = str(-chance.randint(1, 12) / 4)  # With many ties.
    model = knflow.Model(write_lines("shuffled.arpa", map("\t".join, lines)))
    model.save("model.sqlite")
    assert_views_equal_the_trie("model.sqlite", model)
    [(depth,)] = query("model.sqlite", "SELECT value FROM metadata WHERE key = 'ranking_depth'")
    assert query("model.sqlite", "SELECT DISTINCT json_array_length(precise) FROM rankings") == [
        (int(depth),)
    ]
    assert int(depth) > 10


@pytest.mark.cross_section
def test_columns_have_types(sample_folder):
    path = sample_folder / "model.sqlite"
    database = sqlite_utils.Database(sqlite3.connect(path))
    for view in database.views:
        frame = pd.read_sql(f"SELECT * FROM {view.name} WHERE context = '天'", database.conn)
        for name in frame.columns.drop(["context", "token"], errors="ignore"):
            limit = float(frame[name].iloc[-1]) + 0.001
            found = view.count_where(f"context = '天' AND {name} < ?", [str(limit)])
            assert view.count_where(f"context = '天' AND {name} > ?", ["-1000"]) == len(frame)
            assert found == (frame[name] < limit).sum() > 0, (view.name, name)
    sql = "SELECT rank FROM predictions WHERE context = ? AND rank <= ?"
    assert query(path, sql, "今天", "3") == [(1,), (2,), (3,)]
    database.close()


def test_a_look_up_by_context_scans_no_table(sample_folder):
    path = sample_folder / "model.sqlite"
    for (view,) in query(path, "SELECT name FROM sqlite_master WHERE type = 'view'"):
        plan = [
            row[3]
            for row in query(path, f"EXPLAIN QUERY PLAN SELECT * FROM {view} WHERE context = ''")
        ]
        assert any(step.startswith("SEARCH") for step in plan)
        assert not {"SCAN c", "SCAN contexts", "SCAN rankings", "SCAN v"} & set(plan)


def test_the_plain_shell(sample_folder):
    shell = shutil.which("sqlite3") or lacking("the sqlite3 shell")
    sql = "PRAGMA integrity_check; SELECT token FROM predictions WHERE context = '天天' LIMIT 1"
    assert process(shell, sample_folder / "model.sqlite", sql).stdout == "ok\n气\n"


def test_a_context_with_many_successors_spans_rows():
    words = [f"w{number}" for number in range(5000)]
    model = knflow.train([f"the {word}" for word in words], 2, unit="word")
    model.save("model.sqlite")
    assert query("model.sqlite", "SELECT max(length(successors)) < 2000 FROM contexts") == [(1,)]
    for view, column in (("ngrams", "count(*)"), ("start_counts", "group_concat(total)")):
        [(found,)] = query("model.sqlite", f"SELECT {column} FROM {view} WHERE context = 'the'")
        assert int(found) == 5000
    assert knflow.Model("model.sqlite").to_frame().equals(model.to_frame())


@pytest.mark.parametrize("literal", ["<s>", "<unk>", "</s>"])
def test_literal_marks_in_a_character_model(literal):
    model = knflow.train([f"{literal}x", f"a{literal}x", "yb", "yb", "ü"], 7, min_count=2)
    model.save("model.sqlite")
    sql = "SELECT token FROM predictions WHERE context = ? AND rank = 1"
    assert query("model.sqlite", sql, "<s>") == [("y",)]
    assert query("model.sqlite", sql, f"< {literal[1:]}") == [("x",)]
    assert f"<s>< {literal[1:]}" in set(model.to_frame().context)
    indexed = knflow.Model("model.sqlite")
    for text in ("", literal, f"a{literal}", "<", "?"):
        assert indexed.score(text) == approx(model.score(text))
        for bos in (True, False):
            assert dict(indexed.predict(text, bos=bos)) == approx(
                dict(model.predict(text, bos=bos))
            )


def test_words_of_any_bytes_and_length():
    words = ["a", "a\x01", "a\0b", "ab", "<", "<t", "z" * 5000, "y" * 70_000, "é", "'", '"']
    chance = random.Random(0)
    model = knflow.train([" ".join(chance.choices(words, k=5)) for _ in range(60)], unit="word")
    model.save("model.sqlite")
    assert query("model.sqlite", "PRAGMA integrity_check") == [("ok",)]
    knflow_command("info", "--verify", "-m", "model.sqlite")
    assert knflow.Model("model.sqlite").to_frame().equals(model.to_frame())
    assert_views_equal_the_trie("model.sqlite", model)


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE contexts SET successors = replace(successors, '1', '2') WHERE context = '今天'",
        "UPDATE contexts SET backoff = backoff + 1 WHERE context = '今天'",
        "DELETE FROM contexts WHERE context = '今天'",
        "UPDATE rankings SET fast = replace(fast, '1', '2') WHERE context = ''",
        "UPDATE vocabulary SET token = 'x' WHERE id = 9",
        "UPDATE metadata SET value = replace(value, '0.', '1.') WHERE key = 'parameters'",
        "UPDATE contexts SET n = 'x' WHERE context = '今天'",
    ],
)
def test_verify_finds_any_change_to_the_rows(sample_folder, change):
    shutil.copy(sample_folder / "model.sqlite", "copy.sqlite")
    with closing(sqlite3.connect("copy.sqlite", isolation_level=None)) as connection:
        connection.executescript("CREATE TABLE notes AS SELECT 1; VACUUM")
        knflow_command("info", "--verify", "-m", "copy.sqlite")
        assert connection.execute(change).rowcount == 1
    assert "damaged" in knflow_command("info", "--verify", "-m", "copy.sqlite", status=1).stderr


def test_a_file_of_version_1_is_upgraded():
    for name in ("old", "new"):
        Path(name).mkdir()
    shutil.copy(ROOT / "tests" / "stored" / "1.sqlite", "old/model.sqlite")
    knflow_command("convert", "old/model.sqlite", "new/model.sqlite")
    assert query("new/model.sqlite", "PRAGMA user_version") == [(2,)]
    assert views("new") == with_sentences_counted(views("old"))


def test_a_finished_folder_holds_the_rows_once():
    exported = ExportSQLite(corpus=SAMPLE)
    with failing_index():
        knflow_command("build", SAMPLE, status=1)
    assert Path(exported.output()).name == "ngrams.sqlite"
    assert knflow.Model(exported.output()).predict("今天天")[0].token == "气"
    knflow_command("rerun")
    expected, size = contents("output"), Path("output/model.sqlite").stat().st_size
    for stage, redone in (("BuildIndex", set()), ("ExportSQLite", {"BuildIndex"})):
        before = runs()
        knflow_command("rerun", stage)
        assert remade(before) == {stage, *redone}
        assert all(each.samefile("output/model.sqlite") for each in Path().rglob("*.sqlite"))
        assert contents("output") == expected
        assert Path("output/model.sqlite").stat().st_size <= size
        knflow_command("info", "--verify", "-m", "output/model.sqlite")
    write("output/model.sqlite", Path("output/model.sqlite").read_bytes()[:-1] + b"?")
    assert statuses()["ExportSQLite"]["status"] == "stale"


def test_the_first_predictions_read_little_of_a_large_vocabulary():
    words = [f"w{at}" for at in range(SMALL + 9)]
    model = knflow.train([" ".join(words), "w1 w9 天"], unit="word")
    model.save("model.sqlite")
    stored = knflow.Model("model.sqlite")
    texts = ["w1", "w9 天", "<s> w0", "unknown w1", "a", "龥", "\ud800"]
    for at, text in enumerate([*texts, *words[::100]]):
        assert [p.token for p in stored.predict(text)] == [p.token for p in model.predict(text)]
        is_read = "array" in vars(scorer_of(stored).vocabulary)
        assert not (is_read and at < len(texts))
    assert is_read and stored.vocabulary == model.vocabulary


STRINGS = st.lists(st.lists(st.sampled_from([b"\0", b"a", b"\xff", b"a" * 6])).map(b"".join))


@given(STRINGS, STRINGS)
def test_sorting_strings(strings, borders):
    strings, borders = strings * 5, sorted(borders)
    texts = Texts.of(strings)
    order = byte_order(texts.data, texts.starts, texts.stops)
    assert order.tolist() == sorted(range(len(strings)), key=strings.__getitem__)
    signs = compare_neighbours(texts.data, texts.starts, texts.stops)
    assert signs.tolist() == [(a > b) - (a < b) for a, b in pairwise(strings)]
    found = ranges_of(texts.data, texts.starts, texts.stops, borders)
    assert found.tolist() == [sum(border <= each for border in borders) for each in strings]


def filled(rows, batch):
    """A table that the bulk loader has written, as SQLite reads it."""
    Path("table.db").unlink(missing_ok=True)
    with closing(sqlite3.connect("table.db")) as connection:
        connection.executescript(
            f"PRAGMA page_size = {PAGE_SIZE};"
            "CREATE TABLE t (key TEXT PRIMARY KEY, number INTEGER) WITHOUT ROWID"
        )
    numbers = np.array([NULL if number is None else number for _, number in rows], np.int64)
    cells = cells_of([Texts.of([key.encode() for key, _ in rows]), numbers], len(rows))
    pieces = [cells.slice(at, min(at + batch, len(rows))) for at in range(0, len(rows), batch)]
    tree = btree.append_tree(path := Path("table.db"), pieces)
    assert query(path, "PRAGMA integrity_check") == [("ok",)] and not query(path, "SELECT * FROM t")
    tree.claim_pages(path)
    tree.put_root(path, 2)
    assert Fingerprint.by_pieces(path, [tree.hashed]) == Fingerprint.by_pieces(path)
    assert query("table.db", "PRAGMA integrity_check") == [("ok",)]
    return query("table.db", "SELECT * FROM t")


@given(st.integers(0, 200), st.sampled_from([9, 3000, 4090, 40_000]), st.integers(1, 99))
def test_sqlite_reads_the_pages_that_we_write(count, longest, batch):
    chance = random.Random(count)
    numbers = [
        None,
        *(sign * 2**bits - less for bits in range(62) for sign in (1, -1) for less in (0, 1)),
    ]
    rows = [
        (f"{row:04}".ljust(chance.randint(longest * 9 // 10, longest)), chance.choice(numbers))
        for row in range(count)
    ]
    assert filled(rows, batch) == rows


@pytest.mark.slow
def test_a_table_that_passes_the_page_that_sqlite_locks():
    rows = [(f"{row:06}".ljust(4000 if row % 50 else 40_000), row) for row in range(240_000)]
    assert filled(rows, 10_000) == rows
    assert Path("table.db").stat().st_size > btree.LOCK_PAGE * PAGE_SIZE
    Path("table.db").unlink()
