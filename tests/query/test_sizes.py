"""Sizes at which the code takes another path. docs/contributing.md says how to shrink them all."""

import os
import random
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import process, random_lines, required
from twins import NaiveModel

import knflow
from knflow import kenlm

LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGH"


@pytest.mark.parametrize("name", ["a.knm", "small.knm", "a.sqlite", "a.binary", "trie.binary"])
@pytest.mark.parametrize("length", [65_535, 65_537, 140_000])
def test_a_line_of_any_length_has_kenlms_score(name, length):
    model = knflow.train(map(" ".join, random_lines(0, 500)), 4, unit="word")
    model.save("a.arpa")
    model.save(name, layout={"small.knm": "small", "trie.binary": "trie"}.get(name))
    line = " ".join(random.Random(length).choices("abcdefghz", k=length))
    expected = np.array(list(required("kenlm").Model("a.arpa").full_scores(line)))
    assert np.abs(list(kenlm.Model(name).full_scores(line)) - expected).max() < 1e-5
    total, opened = expected[:, 0].sum(), knflow.Model(name)
    assert [opened.score(line), *opened.score_many([line])] == approx([total] * 2, rel=1e-6)
    assert kenlm.Model(name).score(line) == approx(total, rel=1e-3)  # It adds up in float32.


@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(2, 4), st.sampled_from(["a.knm", "a.sqlite", "a.binary"]))
def test_contexts_with_many_successors_equal_the_twin(tmp_path_factory, seed, order, name):
    lines, path = random_lines(seed, 150, LETTERS), tmp_path_factory.mktemp("wide") / name
    knflow.train(map(" ".join, lines), order, unit="word").save(path)
    model, twin = knflow.Model(path, unit="word"), NaiveModel(lines, order)
    asked = random_lines(seed + 1, 6, LETTERS + "?", longest=30)
    expected = [
        sum(
            np.log10(twin.probability(t, ["<s>", *line[:k]])) for k, t in enumerate([*line, "</s>"])
        )
        for line in asked
    ]
    spelled = list(map(" ".join, asked))
    assert model.score_many(spelled) == approx(expected, abs=1e-4)
    assert list(map(model.score, spelled)) == approx(expected, abs=1e-4)
    assert list(map(kenlm.Model(path).score, spelled)) == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "variable", ["NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK", "KNFLOW_SHRINK_THRESHOLDS"]
)
def test_each_way_to_run_the_kernels_gives_the_same_scores(variable):
    lines = list(map(" ".join, random_lines(0, 40, LETTERS)))
    (model := knflow.train(lines, unit="word")).save("a.knm")
    code = "import knflow, sys; print(*knflow.Model('a.knm').score_many(sys.argv[1:]))"
    printed = process(sys.executable, "-c", code, *lines, env=os.environ | {variable: "1"}).stdout
    assert list(map(float, printed.split())) == approx(model.score_many(lines))


def test_a_bad_index_is_caught_under_the_bounds_checks():
    code = """import numpy as np
from knflow.formats.context_records import find_records
find_records(np.zeros(1, np.int32), 0, 2, 2, np.zeros(1, np.int64), np.zeros((2, 1), np.int32))"""
    done = process(
        sys.executable, "-c", code, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, status=1
    )
    assert "IndexError" in done.stderr


def test_a_kernel_outlives_its_loader():
    """At exit, Python empties the modules in an order of its own."""
    code = """import gc, knflow, knflow.runtime.machine_code as loader
model = knflow.train(["ab"])
before = model.score("ab")
vars(loader).clear()
gc.collect()
print(model.score("ab") == before)"""
    assert process(sys.executable, "-c", code).stdout == "True\n"
