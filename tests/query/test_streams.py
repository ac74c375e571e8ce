"""The kernel that scores streams of tokens, against backing off in a dict."""

import importlib
import math
import os
import random
import sys
from pathlib import Path

import pytest
from arpa_text import arpa_entries
from hypothesis import given
from hypothesis import strategies as st
from kenlm_models import chained
from pytest import approx
from support import process, random_lines, write
from twins import NaiveModel

import knflow
from knflow import kenlm
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import Trie
from knflow.query.kernels.lines import CHARACTERS
from knflow.query.kernels.trie_streams import SPAN
from knflow.query.model import model_of, scorer_of
from knflow.query.scorers.trie import TrieScorer
from workflows.operating import first_run


def backed_off(entries, ngram):
    if (name := " ".join(ngram)) in entries:
        return entries[name][0]
    return entries.get(" ".join(ngram[:-1]), (0, 0))[1] + backed_off(entries, ngram[1:])


def ngrams_of(line, order, bos):
    tokens = [*["<s>"] * bos, *line, "</s>"]
    return [tokens[max(stop - order, 0) : stop] for stop in range(1 + bos, len(tokens) + 1)]


@pytest.mark.parametrize("layout", ["fast", "small"])
def test_a_line_longer_than_a_span_in_a_model_with_wide_columns(layout):
    letters = [chr(0x4E00 + k) for k in range(400)]
    model = knflow.train(random_lines(0, 4000, letters, 60), 4)
    assert min(model.info.ngrams[2:]) > 1 << 16  # So the offsets of children take 32 bits.
    model.save("model.arpa")
    model.save("model.knm", layout=layout)
    entries = arpa_entries(Path("model.arpa").read_text(encoding="utf-8"))
    lines = random_lines(1, 300, letters, 60)
    lines.append("".join(random_lines(0, 1200, letters, 60) + random_lines(2, 1200, letters, 60)))
    assert len(lines[-1]) > SPAN
    expected = [sum(backed_off(entries, g) for g in ngrams_of(line, 4, True)) for line in lines]
    assert knflow.Model("model.knm").score_many(lines) == approx(expected, rel=1e-7)


@pytest.mark.parametrize("smoothing", ["modified-kn", "add-k", "stupid-backoff"])
@given(st.integers(0, 99), st.integers(1, 5), st.booleans())
def test_every_way_of_backing_off(smoothing, seed, order, bos):
    corpus, lines = random_lines(seed, 20), random_lines(seed + 1, 1 + seed)
    corpus.append("abcdefgh")
    model, twin = (
        knflow.train(corpus, order, smoothing=smoothing),
        NaiveModel(corpus, order, smoothing),
    )
    expected = [
        sum(math.log10(twin.probability(g[-1], g[:-1])) for g in ngrams_of(line, order, bos))
        for line in lines
    ]
    assert model.score_many(lines, bos=bos) == approx(expected, abs=1e-4)


def test_a_cached_kernel_notices_a_change_in_a_step_that_it_imports(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    write(
        "uses.py",
        "from knflow.runtime.kernels import kernel\n"
        "from steps import step\n"
        "run = kernel(lambda: step())",
    )
    for value in (1, 2):
        write(
            "steps.py",
            f"from knflow.runtime.kernels import inlined\nstep = inlined(lambda: {value})",
        )
        os.utime("steps.py", (value, value))
        assert importlib.import_module("uses").run() == value
        del sys.modules["uses"], sys.modules["steps"]


@pytest.mark.parametrize("seed", range(3))
def test_the_table_of_wide_nodes_finds_what_bisection_finds(seed, monkeypatch):
    letters = [chr(0x20000 + k) for k in range(700)]
    corpus = random_lines(seed, 2500, letters[: 60 + 300 * seed], 30)
    corpus += [chr(0x30000 + k) for k in range(1 << 16)]  # So that tokens take 32 bits.
    monkeypatch.setattr("knflow.formats.knm.child_table._PIECE", 2000)
    knflow.train(corpus, 4).save("hashed.knm")
    knflow.convert("hashed.knm", "plain.knm", layout="small")
    assert Trie.open(Path("hashed.knm")).columns[2, Column.CHILD_SLOTS].length > 0
    lines = [*corpus[:300], *random_lines(9, 300, letters, 30)]
    hashed, plain = map(knflow.Model, ("hashed.knm", "plain.knm"))
    assert hashed.score_many(lines) == plain.score_many(lines)
    for line in lines[::20]:
        assert hashed.predict(line[:3]) == plain.predict(line[:3])
        spaced, model = " ".join(line), kenlm.Model("hashed.knm")
        expected = kenlm.Model("plain.knm").full_scores(spaced)
        assert chained(kenlm, model, spaced) == [(approx(p), n, oov) for p, n, oov in expected]


def test_a_damaged_table_of_wide_nodes_gives_wrong_numbers_at_worst():
    corpus = random_lines(0, 500, [chr(0x20000 + k) for k in range(99)], 30)
    knflow.train(corpus + [chr(0x30000 + k) for k in range(1 << 16)]).save("model.knm")
    whole, chance = Path("model.knm").read_bytes(), random.Random(0)
    for column in (Column.CHILD_REGIONS, Column.CHILD_SLOTS):
        data, at = bytearray(whole), Trie(whole).columns[1, column]
        data[at.offset : at.offset + at.size] = chance.randbytes(at.size)
        assert all(map(math.isfinite, model_of(TrieScorer(Trie(bytes(data)))).score_many(corpus)))


def test_the_first_builds_helper_writes_real_models():
    process(sys.executable, "-m", "workflows.operating.first_run", "model.sqlite", "model.knm")
    assert knflow.Model("model.knm").info.ngrams == knflow.Model("model.sqlite").info.ngrams


def test_a_first_build_goes_on_if_its_helper_cannot_start(monkeypatch):
    monkeypatch.setattr(first_run.kernel_cache, "is_empty", lambda: True)
    monkeypatch.setattr(first_run.machine, "cores", lambda: 2)
    monkeypatch.setattr(sys, "executable", str(Path("no-python").absolute()))
    with first_run.compiling_ahead(["model.knm"]):
        assert knflow.train(["ab"]).score("ab") < 0


def test_a_line_with_a_token_for_each_byte_gets_a_result_for_each():
    model, line = knflow.train(random_lines(1, 50)), "abcd" * 10
    scorer = scorer_of(model)
    found = list(
        scorer.line_scorer(CHARACTERS, scorer.encoder.table).token_scores(line, True, True)
    )
    assert len(found) == len(line) + 1
    assert sum(log10 for log10, _, _ in found) == approx(model.score(line))
