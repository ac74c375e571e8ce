"""A quantised model never has more probability than the full one, and says if it has much less."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import SAMPLE_LINES, knflow_command, random_lines, required, write_lines

import knflow
from knflow.options import SMOOTHERS

TRAIN, HELD_OUT = SAMPLE_LINES[:400], SAMPLE_LINES[400:]


def sums(model, letters):
    contexts = (each for n in range(model.order) for each in product(letters, repeat=n))
    return np.array([model.distribution(c, bos=bos).sum() for c in contexts for bos in (0, 1)])


def test_eight_bits_are_smaller_and_cost_little(sample_model):
    sample_model.save("small.knm", layout="small")
    sample_model.save("8.knm", quantize=8)
    sizes = [Path(name).stat().st_size for name in ("8.knm", "small.knm", sample_model.path)]
    assert sizes == sorted(set(sizes))
    model = knflow.Model("8.knm")
    assert model.perplexity(SAMPLE_LINES) == approx(sample_model.perplexity(SAMPLE_LINES), rel=5e-3)
    assert model.to_frame(3)["log10_probability"].nunique() <= 256


@pytest.mark.parametrize("smoothing", sorted(set(SMOOTHERS) - {"stupid-backoff"}))
@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(2, 4), st.sampled_from([2, 3, 5, 16]), st.booleans())
def test_no_context_gains_probability(tmp_path_factory, smoothing, seed, order, bits, pruned):
    lines, path = random_lines(seed, 60, "abcde"), tmp_path_factory.mktemp("bits") / "a.knm"
    model = knflow.train(lines, order, smoothing=smoothing, prune=(0, 1) if pruned else (0,))
    model.save(path, quantize=bits)
    before, after = sums(model, "abez"), sums(knflow.Model(path), "abez")
    assert (after < before + 1e-4).all()
    assert bits < 16 or after == approx(before, abs=1e-4)


@pytest.mark.parametrize("flags", ["-q 2 -b 2", "-q 3", "-q 8 -b 2", "-a 64 -q 2 -b 8"])
def test_kenlm_finds_no_gain_in_a_quantised_binary(flags):
    knflow.train(random_lines(0, 300), 4).save("a.arpa")
    knflow_command("build_binary", *flags.split(), "trie", "a.arpa", "a.binary")
    theirs = required("kenlm").Model("a.binary")
    for context in map(" ".join, product("abhz", repeat=3)):
        texts = (f"{context} {token}" for token in [*"abcdefghz", "</s>"])
        last = [list(theirs.full_scores(text, eos=False))[-1][0] for text in texts]
        assert sum(10**each for each in last) < 1 + 1e-4


@pytest.mark.parametrize("name", ["a.knm", "a.binary"])
@pytest.mark.parametrize("bits", [2, 3, 12])
def test_few_bits_do_not_flatter_and_are_warned_of(name, bits):
    (full := knflow.train(map(" ".join, TRAIN), 4, unit="word")).save(name, quantize=bits)
    held_out = write_lines("held-out.txt", map(" ".join, HELD_OUT))
    done = knflow_command("perplexity", held_out, "-m", name, "--json")
    assert json.loads(done.stdout)["perplexity"] > 0.999 * full.perplexity(held_out)
    for said in (done.stderr, knflow_command("info", "-m", name).stdout):
        assert ("off by over 1%" in " ".join(said.split())) == (bits < 12)


def test_a_build_quantises_as_convert_does():
    corpus = write_lines("corpus.txt", TRAIN)
    built = knflow.build(corpus, quantize=4, sqlite=False, partitions=3, local_scheduler=True)
    knflow.train(TRAIN).save("a.knm", quantize=4)
    assert built.score_many(HELD_OUT) == approx(knflow.Model("a.knm").score_many(HELD_OUT))
