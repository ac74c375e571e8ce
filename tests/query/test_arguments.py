"""Any argument gives the right answer or a clear error."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx
from support import ROOT

import knflow
from knflow import kenlm

LINES = ["the cat sat", "the cat ran", "the dog sat"]


@pytest.fixture
def model():
    return knflow.train(LINES, unit="word")


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_no_odd_value_crashes_a_public_function(seed):
    command = [
        sys.executable,
        ROOT / "tests" / "odd_calls.py",
        str(seed),
        "5000" if seed else "1500",
    ]
    done = subprocess.run(command, capture_output=True, encoding="ascii", errors="replace")
    printed = done.stdout.splitlines()
    assert done.returncode == 0, (printed[-1:], done.stderr)
    assert len(printed) >= 1500
    assert [line for line in printed if line.startswith("FAULT")] == []


@pytest.mark.parametrize("name", ["a.knm", "a.sqlite", "a.binary"])
@pytest.mark.parametrize("switch", [2, 50256, -1, np.int64(7), 0.5, 0, None])
def test_a_switch_counts_only_as_true_or_false(model, name, switch):
    model.save(name)
    opened, given = knflow.Model(name), {"bos": switch, "eos": switch}
    expected = [model.score(line, bos=bool(switch), eos=bool(switch)) for line in LINES]
    assert opened.score_many(LINES, **given) == approx(expected, abs=1e-5)
    assert [opened.score(line, **given) for line in LINES] == approx(expected, abs=1e-5)
    assert [kenlm.Model(name).score(line, **given) for line in LINES] == approx(expected, abs=1e-5)


@pytest.mark.parametrize("form", [None, "list", "series", "dict"])
def test_a_table_is_not_taken_for_its_column_names(model, form):
    frame = pd.DataFrame({"id": [1, 2, 3], "text": LINES})
    table = frame.to_dict(form) if form else frame
    for call in (
        knflow.train,
        model.score_many,
        model.perplexity,
        lambda lines: knflow.mix([model], tune=lines),
        lambda lines: knflow.select_documents(LINES, lines, 1),
        lambda lines: list(knflow.filter_documents(model, lines, threshold=9)),
    ):
        with pytest.raises(knflow.OptionError, match=r'df\["text"\]'):
            call(table)
    assert model.score_many(frame["text"]) == model.score_many(dict.fromkeys(LINES))


def test_numbers_of_any_type_are_taken_at_their_value(model):
    model.save("a.sqlite")
    for each in (model, knflow.Model("a.sqlite")):
        assert each.predict("the", 2.0) == each.predict("the", np.int8(2)) == each.predict("the", 2)
    with pytest.raises(knflow.OptionError, match=r"k cannot be 2\.5\. Give a whole number"):
        model.predict("the", 2.5)
    rows = [{"id": np.int64(1), "text": "a", "score": np.float32(-1)}]
    rows.append({"id": 1, "text": "the cat", "score": -1})
    ranked = knflow.rescore(model, rows, weight=np.float32(0.5))
    assert [(row["text"], row["rank"]) for row in ranked] in (
        [("a", 1), ("the cat", 2)],
        [("the cat", 1), ("a", 2)],
    )
    assert all(row["total"] == approx(-1 + row["lm_score"] / 2) for row in ranked)
    mixed = knflow.mix([model, model], weights=np.array([3, 1]))
    assert [weight for _, weight in mixed.components] == [0.75, 0.25]


@pytest.mark.parametrize("tokens", [[], ["the"], ("<s>", "the"), np.array(["unseen", "cat"])])
def test_a_context_may_be_a_list_of_tokens(model, tokens):
    expected = [model.probability(token, tokens) for token in model.vocabulary]
    assert model.distribution(tokens, bos=False) == approx(expected)
    assert model.predict(tokens) == model.predict(" ".join(tokens))


def test_look_alikes_of_the_right_type(model):
    assert model.score("the", bos="False") == model.score("the", bos=False)
    assert model.score_many(pa.table({"text": LINES})["text"]) == model.score_many(LINES)
    assert (
        knflow.train(LINES, prune=np.array([0, 1])).info == knflow.train(LINES, prune=(0, 1)).info
    )
    huge = knflow.mix([model, model], weights=[1e308, 1e308])
    assert [weight for _, weight in huge.components] == [0.5, 0.5]
    with pytest.raises(knflow.OptionError, match="weights cannot be"):
        knflow.mix([model, model], weights={0: 0.3, 1: 0.7})
