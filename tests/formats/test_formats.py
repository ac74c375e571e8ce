import gzip
import json
import os
import pickle
import random
import sqlite3
import struct
from contextlib import closing, suppress
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import (
    ROOT,
    SAMPLE_LINES,
    contents,
    knflow_command,
    knflow_json,
    query,
    random_lines,
    write,
)

import knflow
from knflow.formats.knm import trie
from knflow.query.model import scorer_of

ASKED = [*SAMPLE_LINES[:20], "没有见过的句子Z", ""]
SUFFIXES = ["knm", "sqlite", "arpa", "arpa.gz"]
ARPA = """\\data\\
ngram 1=5
ngram 2=3
ngram 3=1

\\1-grams:
-2\t<unk>\t0
-99\t<s>\t-0.5
-0.6\t</s>\t0
-0.4\taa\t-0.3
-0.7\tb\t0

\\2-grams:
-0.2\t<s> aa\t-0.1
-0.3\taa b\t0
-0.25\tb </s>\t0

\\3-grams:
-0.05\t<s> aa b

\\end\\
"""


def answers(model):
    return model.score_many(ASKED), [
        [token for token, _ in model.predict(text[:2], 10)] for text in ASKED
    ]


@pytest.mark.parametrize(("first", "second"), list(product(SUFFIXES, repeat=2)))
@pytest.mark.cross_section
def test_every_conversion_keeps_every_answer(sample_model, first, second):
    sample_model.save(f"a.{first}")
    knflow_command("convert", f"a.{first}", f"b.{second}")
    converted = knflow.Model(f"b.{second}")
    assert answers(converted) == answers(sample_model)
    has_counts = "arpa" not in first + second
    assert converted.to_frame()["count"].notna().all() == has_counts
    if second == "sqlite":
        assert query("b.sqlite", "SELECT count(count) > 0 FROM ngrams") == [(has_counts,)]
    if not has_counts:
        with pytest.raises(knflow.ModelError, match="ranks by counts"):
            converted.predict(mode="fast")


def test_knm_holds_all_that_sqlite_does(sample_folder):
    knflow.convert(sample_folder / "model.knm", "model.sqlite")
    assert contents(".") == contents(sample_folder)


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.integers(1, 5),
    st.sampled_from(["modified-kn", "mle", "katz"]),
    st.sampled_from(["sentence", "none"]),
)
def test_any_model_survives_every_format(seed, order, smoothing, boundaries):
    model = knflow.train(
        random_lines(seed, 1 + seed % 200), order, smoothing=smoothing, boundaries=boundaries
    )
    asked = random_lines(seed, 30, "abcdefghz")
    for name, layout in [("a.knm", "small"), ("a.arpa", "fast"), ("a.sqlite", "fast")]:
        model.save(name, layout=layout)
        assert knflow.Model(name).score_many(asked) == approx(model.score_many(asked), abs=1e-6)
    knflow.convert("a.knm", "b.knm")
    assert knflow.Model("b.knm").score_many(asked) == model.score_many(asked)


def test_sqlite_scores_from_only_the_rows_it_needs(sample_folder, sample_model, monkeypatch):
    monkeypatch.setattr("knflow.query.scorers.sqlite._SMALL", 0)
    for text in ASKED:
        model = knflow.Model(sample_folder / "model.sqlite")
        assert model.score(text) == sample_model.score(text)
        assert "whole" not in vars(scorer_of(model))
        assert knflow.Model(model.path).predict(text, 20) == sample_model.predict(text, 20)
        assert knflow.Model(model.path).probability("的", text) == sample_model.probability(
            "的", text
        )


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text,
        lambda text: "Made by a toolkit; see \\data\\ below\n\n" + text,
        lambda text: text.replace("\t", "  ").replace("\n", " \n"),
        lambda text: text.replace("\t0\n", "\n"),
        lambda text: text.replace("<unk>", "<UNK>"),
        lambda text: text.replace("-99", "-inf"),
        lambda text: text.replace("=", " =  ").replace("-0.05", "-5E-2").rstrip(),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_arpa_as_toolkits_and_editors_leave_it(change):
    model = knflow.Model(write("model.lm", change(ARPA)))
    # <s> aa, <s> aa b, b </s>;  then: back-off of <s> + <unk>, aa, back-off of aa + </s>.
    assert model.score_many(["aa b", "zz aa"]) == approx(
        [-0.2 - 0.05 - 0.25, -0.5 - 2 - 0.4 - 0.3 - 0.6]
    )
    assert model.info.text.unit == "word"


def test_arpa_without_unk():
    model = knflow.Model(write("a.arpa", ARPA.replace("-2\t<unk>\t0\n", "").replace("1=5", "1=4")))
    assert model.score("zz", bos=False, eos=False) == -100


@given(st.integers(0, 9999))
def test_arpa_with_any_prefixes_and_suffixes_pruned(seed):
    chance, entries = random.Random(seed), {}
    for n in (1, 2, 3, 4):
        for ngram in product("abc", repeat=n):
            if n == 1 or chance.random() < 0.3:
                entries[ngram] = (-chance.randint(4, 12) / 4, -chance.randint(0, 3) / 4 * (n < 4))
    by_order = [
        [f"{p} {' '.join(g)} {b}\n" for g, (p, b) in entries.items() if len(g) == n]
        for n in (1, 2, 3, 4)
    ]
    text = "\\data\\\n" + "".join(f"ngram {n}={len(rows)}\n" for n, rows in enumerate(by_order, 1))
    text += (
        "".join(f"\\{n}-grams:\n{''.join(rows)}" for n, rows in enumerate(by_order, 1))
        + "\\end\\\n"
    )

    def backed_off(g):
        return entries[g][0] if g in entries else entries.get(g[:-1], (0, 0))[1] + backed_off(g[1:])

    knflow.convert(write("a.arpa", text), "a.sqlite")
    for model in (knflow.Model("a.arpa"), knflow.Model("a.sqlite")):
        for context in product("abc", repeat=3):
            expected = sorted((-backed_off((*context, token)), token) for token in "abc")
            found = model.predict("".join(context), bos=False)
            assert [(approx(-np.log10(p), abs=1e-6), token) for token, p in found] == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.3\taa b", "x\taa b", "line 15: expected a number"),
        ("-0.3\taa b\t0", "-0.3\taa", "line 15: expected a number, 2 word"),
        ("-0.3\taa b", "-0.3\taa c", "line 15: 'c' is not among"),
        ("-0.3\taa b", "0.3\taa b", "line 15: the log10 probability is above 0"),
        ("-0.3\taa b", "-0.3\t<s> aa", "line 15: it repeats the n-gram of line 14"),
        ("ngram 2=3", "ngram 2=4", "line 13: 3 n-grams follow"),
        ("ngram 2=3", "ngram two", "line 3: expected ngram 2"),
        ("\\3-grams", "\\4-grams", "line 18: expected"),
        ("\\end\\\n", "", "line 20: the file ends before"),
    ],
)
def test_a_malformed_arpa_file_gives_its_line(old, new, message):
    with pytest.raises(knflow.ModelError, match=message):
        knflow.Model(write("a.arpa", ARPA.replace(old, new)))


def test_an_imported_unit_is_inferred_or_given():
    path = write("a.arpa", ARPA.replace("aa", "a"))
    assert knflow.Model(path).score("ab") == knflow.Model(path, unit="word").score("a b")
    assert pickle.loads(pickle.dumps(knflow.Model(path, unit="word"))).info.text.unit == "word"
    knflow_command("convert", path, "a.knm", "--unit", "word")
    assert knflow_json("info", "-m", "a.knm")["text"]["unit"] == "word"


@pytest.mark.parametrize("smoothing", ["laplace", "stupid-backoff"])
def test_what_arpa_cannot_express_says_so(smoothing):
    write("a.arpa", "earlier")
    with pytest.raises(knflow.ModelError, match="ARPA cannot express"):
        knflow.train(["ab"], smoothing=smoothing).save("a.arpa")
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["model.knm", "model.sqlite"])
@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda data: data[: len(data) // 2], "cut off"),
        (lambda data: data[:30], "cut off"),
        (lambda data: b"", "not a knflow model"),
        (lambda data: b"hello\n" * 99, "not a knflow model"),
        (
            lambda data: (
                data[:8] + b"\3" + data[9:] if data[1] == 75 else data[:63] + b"\3" + data[64:]
            ),
            "Upgrade knflow",
        ),
        (lambda data: b"mmap lm http://kheafield.com/code format version 4\n\0", "ARPA file"),
    ],
)
@pytest.mark.cross_section
def test_a_bad_model_file_gets_a_short_message(sample_folder, name, harm, message):
    write(name, harm((sample_folder / name).read_bytes()))
    assert message in knflow_command("predict", "今", "-m", name, status=1).stderr


def test_missing_and_foreign_models():
    assert "no model at output" in knflow_command("predict", "今", status=1).stderr
    with closing(sqlite3.connect("other.db")) as other:
        other.execute("CREATE TABLE t (x)")
    assert "not a knflow model" in knflow_command("info", "-m", "other.db", status=1).stderr
    assert "no \\data\\" in knflow_command("info", "-m", write("a.txt", "今天"), status=1).stderr


@pytest.mark.parametrize("settings", [{}, {"quantize": 8}])
def test_damage_is_found_by_checksum_and_never_crashes(sample_model, monkeypatch, settings):
    sample_model.save("a.knm", **settings)
    data = Path("a.knm").read_bytes()
    end, chance = struct.unpack_from("<Q", data, 16)[0], random.Random(0)
    with pytest.raises(knflow.ModelError, match="checksum"):
        knflow.Model(write("b.knm", data[: end // 2] + b"\xff" * 99 + data[end // 2 + 99 :]))
    monkeypatch.setattr(trie, "CHECKED_ON_OPENING", 1024)  # As for a large file, which is not read.
    for trial in range(150):
        size = chance.randrange(100, 20_000)
        start = chance.randrange(5000, end - size)
        noise = chance.choice([chance.randbytes(size), b"\xff" * size])
        model = knflow.Model(write(f"{trial}.knm", data[:start] + noise + data[start + size :]))
        try:
            assert not np.isnan(model.score_many(SAMPLE_LINES)).any()
            assert all(len(model.predict(line[:3], k)) <= k for line in ASKED for k in (5, 99))
        except knflow.ModelError as error:
            assert "is damaged" in str(error)
        assert "checksum" in knflow_command("info", "--verify", "-m", model.path, status=1).stderr


def test_a_damaged_database_never_crashes(sample_folder):
    data, chance, refused = (sample_folder / "model.sqlite").read_bytes(), random.Random(0), 0
    for trial in range(25):
        start = chance.randrange(100, len(data) // 3)
        path = write(f"{trial}.sqlite", data[:start] + chance.randbytes(60) + data[start + 60 :])
        refused += 1
        with suppress(knflow.ModelError):
            answers(knflow.Model(path))
            refused -= 1
        os.unlink(path)
    assert refused > 10


STORED = ROOT / "tests" / "stored"
ANSWERS = {
    name: answers
    for path in sorted(STORED.glob("answers*.json"))
    for name, answers in json.loads(path.read_text(encoding="utf-8")).items()
}


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.cross_section
def test_stored_files_give_the_same_answers(name):
    """These files and answers never change. A new format version adds files of its own."""
    if name.endswith(".safetensors"):
        pytest.importorskip("torch")
    expected = ANSWERS[name]
    model = knflow.Model(STORED / name)
    assert {text: model.score(text) for text in expected["scores"]} == approx(
        expected["scores"], abs=1e-4
    )
    assert dict(model.predict("今天", 3)) == approx(expected["after 今天"], rel=1e-4)
    if name.endswith(".sqlite"):
        for view, rows in expected["views"].items():
            assert query(STORED / name, f"SELECT * FROM {view} WHERE context = '天'") == [
                approx(tuple(row)) for row in rows
            ]
        knflow_command("info", "--verify", "-m", STORED / name)
