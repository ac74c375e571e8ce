import html
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import (
    IS_WINDOWS,
    LUIGI,
    SAMPLE,
    SAMPLE_LINES,
    knflow_command,
    knflow_json,
    luigi_command,
    random_lines,
    remade,
    required,
    started,
    wait_for,
    write,
    write_lines,
)

import knflow
from knflow.query.model import scorer_of
from knflow.query.texts import history_of

TRAIN, DEV = SAMPLE_LINES[::2], SAMPLE_LINES[1::2]


@pytest.fixture
def pair():
    """Two models of different vocabularies and orders, one of them from an ARPA file."""
    knflow.train(random_lines(0, 100, "abcd"), 2).save("a.arpa")
    knflow.train(random_lines(1, 100, "edcf"), 3).save("b.knm")
    return knflow.Model("a.arpa"), knflow.Model("b.knm")


@pytest.fixture(scope="module")
def components(tmp_path_factory):
    folder = tmp_path_factory.mktemp("components")
    luigi_command("ClassModel", "--classes", 20, "--output-dir", folder)
    return folder


def total(model, context):
    return sum(model.probability(token, context) for token in model.vocabulary)


@pytest.mark.cross_section
def test_a_mixture_by_hand(pair):
    a, b = pair
    mixed = knflow.mix(pair, weights=[1, 3])
    assert mixed.probability("c", "dc") == approx(
        0.25 * a.probability("c", "c") + 0.75 * b.probability("c", "dc")
    )
    # The first model lacks e and f, so they and <unk> get a third each of its <unk>.
    assert mixed.probability("e", "c") == approx(
        0.25 * a.probability("<unk>", "c") / 3 + 0.75 * b.probability("e", "c")
    )
    assert [total(mixed, context) for context in ("", "<s>a", "ef", "zz")] == approx([1] * 4)


def test_em_finds_the_best_weights(pair):
    held_out = random_lines(2, 30, "abcd") + random_lines(3, 70, "edcf")
    tuned = knflow.mix(pair, tune=held_out)
    [(_, weight), _] = tuned.components
    for other in (weight - 0.01, weight + 0.01):
        assert tuned.perplexity(held_out) < knflow.mix(pair, weights=[other, 1 - other]).perplexity(
            held_out
        )


def test_a_saved_mixture_serves_every_command_and_can_be_moved(pair):
    dev = write_lines("dev.txt", random_lines(2, 30, "abcdef"))
    weights = knflow_json("mix", "a.arpa", "b.knm", "--tune", dev, "--add-cache", "2:50")
    assert [row["component"] for row in weights] == ["a.arpa", "b.knm", "cache 2:50"]
    expected = knflow.mix(
        pair, weights=[row["weight"] for row in weights], cache=[knflow.Cache(2, 50)]
    )
    Path("moved").mkdir()
    for name in ("a.arpa", "b.knm", "mixture.json"):
        shutil.move(name, "moved")
    model = ["-m", "moved/mixture.json"]
    assert knflow_json("perplexity", dev, *model)["perplexity"] == approx(
        expected.perplexity(knflow.read_lines(dev))
    )
    assert knflow_json("predict", "abab", *model)[0]["token"] == expected.predict("abab")[0].token
    assert knflow_json("generate", "--seed", 1, *model) == knflow.generate(expected, seed=1)
    assert "cache 2:50" in knflow_command("score", "--explain", *model, input="ab").stdout
    assert len(knflow_command("filter", dev, "--percentile", 50, *model).stdout.split()) == 15
    assert "not an n-gram model" in knflow_command("convert", model[1], "x.knm", status=1).stderr


def test_merging_gives_a_model_that_kenlm_loads(pair):
    knflow_command("mix", "a.arpa", "b.knm", "--weights", 0.3, 0.7, "--merge")
    merged, mixed = knflow.Model("merged.arpa"), knflow.mix(pair, weights=[0.3, 0.7])
    for context, token in merged.to_frame(3)[["context", "token"]].to_numpy():
        assert merged.probability(token, context) == approx(
            mixed.probability(token, context), rel=1e-5
        )
    assert [total(merged, context) for context in ("", "<s>a", "ed", "ae")] == approx(
        [1] * 4, abs=1e-5
    )
    assert required("kenlm").Model("merged.arpa").score("a e d z") == approx(
        merged.score("aedz"), abs=1e-4
    )


@given(st.text("abz", max_size=60), st.integers(1, 3), st.sampled_from([1, 7.5]))
def test_the_cache_equals_its_twin(text, order, half_life):
    base = knflow.train(["ab"])
    mixed = knflow.mix([base], weights=[1, 1], cache=[knflow.Cache(order, half_life)])
    tokens = [*text, "</s>"]
    for at, found in enumerate(mixed.explain(text)):
        alike = [
            j
            for j in range(at)
            if tokens[max(j - order + 1, 0) : j] == tokens[max(at - order + 1, 0) : at]
        ]
        mass = sum(0.5 ** ((at - j) / half_life) for j in alike)
        hits = sum(0.5 ** ((at - j) / half_life) for j in alike if tokens[j] == tokens[at])
        expected = (base.probability(tokens[at], ["<s>", *tokens[:at]]) + hits / (mass + 1)) / (
            1 + mass / (mass + 1)
        )
        assert 10**found.log10_probability == approx(expected)


def test_the_cache_follows_a_document_and_a_prompt(sample_model):
    mixed = knflow.mix([sample_model], tune=["饺子桥很老"] * 3 + DEV[:5], cache=True)
    first, *_, last = mixed.score_many(["熊猫桥"] * 1500)  # More than one chunk.
    assert last > first + 3
    assert mixed.score("熊猫桥") == approx(first)
    assert mixed.predict("熊猫桥\n熊猫")[0].token == "桥" != mixed.predict("熊猫")[0].token


def assert_it_sees_only_the_past(model):
    """Each token's score is its share of a distribution that was made without it or any
    later one.
    """
    lines = [DEV[0], "Z" + DEV[0], DEV[1]]
    scores = [each.log10_probability for each in model.explain("\n".join(lines))]
    tokens = [token for line in lines for token in [*line, "</s>"]]
    for at, token in enumerate(tokens):
        past = "".join(tokens[:at]).replace("</s>", "\n")
        distribution = 10 ** scorer_of(model).distribution(
            history_of(scorer_of(model), past, bos=True)
        )
        assert distribution.sum() == approx(1, abs=1e-5)
        assert 10 ** scores[at] == approx(
            distribution[scorer_of(model).vocabulary.index.get(token, 0)], rel=1e-4
        )
    assert sum(model.score_many(lines)) == approx(sum(scores), rel=1e-5)


def test_no_component_sees_the_token_it_predicts(sample_model, components):
    classes = knflow.Model(components / "classes-20.knm")
    mixed = knflow.mix([sample_model, classes], weights=[1] * 10, cache=True)
    for model in (sample_model, classes, mixed):
        assert_it_sees_only_the_past(model)


def test_classes_help_on_unseen_text():
    luigi_command("ClassModel", "--classes", 30, "--corpus", write_lines("train.txt", TRAIN))
    assert {"InduceClasses", "ClassModel"} <= remade({})
    plain = knflow.train(TRAIN)
    assert knflow.mix([plain, "output/classes-30.knm"], tune=DEV[::2]).perplexity(
        DEV[1::2]
    ) < plain.perplexity(DEV[1::2])


@pytest.mark.slow
def test_the_recurrent_model_learns_and_resumes():
    required("torch")
    flags = ["RecurrentModel", "--corpus", SAMPLE, "--hidden-size", 24, "--epochs", 30]
    luigi_command(*flags, "--output-dir", "whole")
    with started(LUIGI, "--module", "workflows", *flags):
        wait_for(lambda: list(Path("output/stages/checkpoints").glob("*")))
    assert "goes on from step" in luigi_command(*flags).stderr
    model = knflow.Model("output/recurrent.safetensors")
    whole = knflow.Model("whole/recurrent.safetensors")
    assert model.score_many(DEV[:9]) == approx(whole.score_many(DEV[:9]), rel=1e-3)
    assert model.perplexity(DEV) < knflow.train(SAMPLE_LINES, 1).perplexity(DEV)
    assert not list(Path("output/stages/checkpoints").iterdir())
    assert_it_sees_only_the_past(model)
    cut = write("cut.safetensors", model.path.read_bytes()[:-99])
    assert "damaged" in knflow_command("info", "-m", cut, status=1).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.arpa"], "either --tune"),
        (["a.arpa", "b.knm", "--weights", 1], "1 weights for 2"),
        (["a.arpa", "--add-cache", "x", "--weights", 1, 1], "ORDER:HALF_LIFE"),
        (["a.arpa", "--weights", 1, "-o", "x.knm"], "ends with .json"),
    ],
)
def test_bad_mixing_options(pair, arguments, message):
    assert message in knflow_command("mix", *arguments, status=2).stderr


def test_what_cannot_be_mixed(pair):
    for other, message in (
        (knflow.train(["a"], unit="word"), "split text differently"),
        (knflow.train(["a"], smoothing="stupid-backoff"), "cannot be mixed"),
    ):
        with pytest.raises(knflow.ModelError, match=message):
            knflow.mix([pair[0], other], weights=[1, 1])
    with pytest.raises(knflow.ModelError, match="cannot be merged"):
        knflow.mix(pair, weights=[1] * 10, cache=True, merge=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade knflow"),
        ({"components": [{"model": "m.json", "weight": 1}]}, "includes itself"),
        ({"components": [{"model": "gone.knm", "weight": 1}]}, "no model at"),
        ({"components": [{"model": "a.arpa", "weight": -1}]}, "damaged"),
    ],
)
def test_bad_mixture_files(pair, change, message):
    knflow.mix(pair, weights=[1, 1]).save("m.json")
    write("m.json", json.dumps(json.loads(Path("m.json").read_text()) | change))
    with pytest.raises(knflow.ModelError, match=message):
        knflow.Model("m.json")


@pytest.mark.cross_section
def test_compare():
    import pandas as pd

    train, test = (
        write_lines("训练&lt;.txt" if IS_WINDOWS else "<训练>.txt", TRAIN),
        write_lines("test.txt", [*DEV[:40], TRAIN[0]]),
    )
    knflow.train(TRAIN[:50]).save("=other.knm")
    flags = [
        "--test",
        test,
        "--smoothers",
        "kn,katz,stupid-backoff",
        "--orders",
        2,
        3,
        "--discount",
        0.7,
    ]
    result = knflow_command(
        "compare", train, *flags, "-m", "=other.knm", "--csv", "table.csv", "--json"
    )
    rows = {(row["model"], row["order"]): row for row in json.loads(result.stdout)}
    model, lines = knflow.train(TRAIN, smoothing="kn", discount=0.7), [*DEV[:40], TRAIN[0]]
    ranks = [
        [p.token for p in model.predict(line[:at])] + [line[at]]
        for line in lines
        for at in range(len(line))
    ]
    assert rows["kn", 3]["perplexity"] == approx(model.perplexity(lines))
    assert rows["kn", 3]["top_1"] == approx(np.mean([each[0] == each[5] for each in ranks]))
    assert rows["kn", 3]["top_5"] == approx(np.mean([each[5] in each[:5] for each in ranks]))
    assert rows["stupid-backoff", 2]["perplexity"] is None
    assert "1 of 41 test lines also occur" in result.stderr
    assert "=other.knm has another vocabulary" in result.stderr
    assert (
        result.stderr.count("\nEndCounts") == 2 + 4
    )  # Once per order, and per point of the curve.
    assert sorted(pd.read_csv("table.csv")["model"])[0] == "./=other.knm"
    page = Path("report.html").read_text(encoding="utf-8")
    assert (
        page.count("<svg"),
        train.stem in page,
        html.escape(train.stem) in page,
        " src=" in page,
    ) == (
        4,
        False,
        True,
        False,
    )


def test_compare_holds_out_a_seeded_split():
    first, again, other = (
        knflow_json("compare", SAMPLE, "--smoothers", "kn", "--orders", 1, "--seed", seed)[0][
            "perplexity"
        ]
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert first > knflow.train(SAMPLE_LINES, 1, smoothing="kn").perplexity(SAMPLE_LINES)


def test_held_out_counts_by_hand():
    from knflow.estimate.tables import Counts
    from workflows.comparing.assessment import held_out_counts

    def table(counts):
        return Counts(
            np.array([[3]], np.int32),
            np.array([3]),
            np.array([3, 4, 5], np.int32),
            np.array(counts),
        )

    once, twice = held_out_counts(table([1, 1, 2]), table([2, 1, 5]), list("___abc"), "")
    # The other half has the counts 1, 0 and 3. Good-Turing: 2 * 1 / 2. The discount: 2 /
    # (2 + 2 * 1).
    assert (once["held_out"], once["good_turing"], once["absolute"], twice["held_out"]) == (
        0.5,
        1,
        0.5,
        3,
    )
