"""Each share of a token's probability, against the twin."""

from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import SAMPLE_LINES, knflow_command, query
from twins import NaiveModel, count_ngrams

import knflow
from knflow.options import SMOOTHERS


def test_an_explanation_by_hand():
    model = knflow.train(
        ["abc", "abc", "abd", "bc"], smoothing="kn", discount=0.75, boundaries="none"
    )
    first, _, token = model.explain("abc")
    assert (first.steps[0].count, first.steps[0].context_count) == (3, 11)
    shown = [
        (s.source, s.context, s.count, s.context_count, s.discount, s.backoff)
        for s in token.steps[:3]
    ]
    assert shown == [
        ("3-gram", "ab", 2, 3, 0.75, approx(0.5)),
        ("2-gram", "b", 1, 2, 0.75, approx(0.75)),
        ("1-gram", "", 1, 3, 0.75, approx(0.75)),
    ]
    parts = [1.25 / 3, 0.5 * 0.25 / 2, 0.5 * 0.75 * 0.25 / 3, 0.5 * 0.75 * 0.75 / 5]
    assert [step.share for step in token.steps] == approx(
        [part / sum(parts) for part in parts], rel=1e-5
    )


@pytest.mark.parametrize("smoothing", sorted(set(SMOOTHERS) - {"mle", "stupid-backoff"}))
@pytest.mark.parametrize("prune", [(0,), (0, 1)])
def test_each_share_is_the_twins(smoothing, prune):
    lines, text = SAMPLE_LINES[:99], "今天天冷Z我们"
    model = knflow.train(lines, smoothing=smoothing, prune=prune)
    twin = NaiveModel(lines, 3, smoothing, prune=prune)
    explained = model.explain(text)
    assert sum(each.log10_probability for each in explained) == approx(model.score(text))
    assert [each.token for each in explained if each.unknown] == ["Z"]
    tokens = ["<s>", *("<unk>" if each.unknown else each.token for each in explained)]
    for at, each in enumerate(explained, 1):
        shares = {"uniform": 0} | {step.source: step.share for step in each.steps}
        assert shares == approx(twin.shares(tokens[at], tokens[max(at - 2, 0) : at]), abs=1e-4)


def test_a_continuation_count_is_called_one():
    model = knflow.train(["abc", "abc", "abd", "bc"])
    model.save("a.knm")
    steps = model.explain("abc")[2].steps[:3]
    assert [(step.count, step.continuation) for step in steps] == [(2, False), (2, True), (1, True)]
    assert [model.count(text) for text in ("abc", "bc", "c")] == [2, 3, 3]
    assert not model.explain("a")[0].steps[0].continuation  # Nothing can precede <s> a.
    printed = knflow_command("score", "--explain", "-m", "a.knm", input="abc").stdout
    assert "2-gram (continuation counts)" in printed and "3-gram (cont" not in printed


@given(st.lists(st.text("abc", min_size=1, max_size=6), min_size=1, max_size=15), st.integers(1, 3))
def test_every_count_is_the_true_one(tmp_path_factory, lines, order):
    model, path = knflow.train(lines, order), tmp_path_factory.mktemp("counts") / "a.sqlite"
    model.save(path)
    counts, opened = count_ngrams(lines, order, True) | {("<s>",): len(lines)}, knflow.Model(path)
    for n in range(1, order + 1):
        for ngram in product(["<s>", "</s>", *"abz"], repeat=n):
            assert model.count(ngram) == opened.count("".join(ngram)) == counts.get(ngram, 0)
    assert query(path, "SELECT count FROM ngrams WHERE token = '<s>'") == [(len(lines),)]
    assert opened.to_frame(1).set_index("token")["count"]["<s>"] == len(lines)


def test_a_count_that_cannot_be_given_is_refused():
    (model := knflow.train(["abc"], 2)).save("a.arpa")
    with pytest.raises(knflow.OptionError, match="n-gram of 1 to 2"):
        model.count("abc")
    with pytest.raises(knflow.ModelError, match="does not store the counts"):
        knflow.Model("a.arpa").count("ab")
