import math
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import SAMPLE_LINES, random_lines, required, write_lines
from twins import NaiveModel, count_ngrams

import knflow
from knflow.options import SMOOTHERS

corpora = st.lists(st.text("abcd", min_size=1, max_size=9), min_size=1, max_size=25)
contexts = st.lists(st.text("abcdz", max_size=4), min_size=1, max_size=4)


@pytest.mark.cross_section
def test_a_small_case_by_hand():
    model = knflow.train(
        ["abc", "abc", "abd", "bc"], smoothing="kn", discount=0.75, boundaries="none"
    )
    # N(• b) = N(• c) = N(• d) = 1. They give up 3 * 0.75 to the five tokens a, b, c, d, <unk>.
    unigram = 0.25 / 3 + 0.75 * 3 / 3 / 5
    assert model.probability("c") == approx(unigram)
    assert model.probability("a") == approx(0.75 / 5)
    # N(• b c) = N(• b d) = 1: the "bc" that starts a line has nothing before it.
    bigram = 0.25 / 2 + 0.75 * 2 / 2 * unigram
    assert model.probability("c", "b") == approx(bigram)
    # "ab" is followed by c twice and d once.
    trigram = 1.25 / 3 + 0.75 * 2 / 3 * bigram
    assert model.probability("c", "ab") == approx(trigram)
    # A first token has its relative frequency. Nothing precedes "ab", so "a" passes on everything.
    assert model.score("abc") == approx(math.log10(3 / 11 * unigram * trigram))
    assert model.score("z") == approx(math.log10(0.75 / 5))


def test_raw_bigrams_and_maximum_likelihood_by_hand():
    lines, options = ["abc", "abc", "abd", "bc"], {"boundaries": "none"}
    raw = knflow.train(lines, smoothing="kn-raw", discount=0.75, **options)
    # "b" is followed by c three times and d once.
    assert raw.probability("c", "b") == approx(2.25 / 4 + 0.75 * 2 / 4 * (0.25 / 3 + 0.15))
    mle = knflow.train(lines, smoothing="mle", **options)
    assert mle.probability("c", "ab") == approx(2 / 3)
    assert mle.probability("a", "ab") == 0
    assert mle.perplexity(["aba"]) == math.inf


@pytest.mark.parametrize("smoothing", SMOOTHERS)
@given(corpora, st.integers(1, 5), st.sampled_from(["sentence", "none"]), st.booleans(), contexts)
def test_each_smoother_equals_its_twin_and_sums_to_one(
    smoothing, lines, order, boundaries, pruned, asked
):
    options = {
        "smoothing": smoothing,
        "boundaries": boundaries,
        "prune": (0, 1)[: 1 + (pruned and order > 1)],
    }
    model, twin = knflow.train(lines, order, **options), NaiveModel(lines, order, **options)
    assert sorted(model.vocabulary) == twin.vocabulary
    starts = [["<s>", *lines[0][:2]]] * (boundaries == "sentence")
    for context in [*map(list, asked), list(lines[0]), *starts]:
        found = [model.probability(token, context) for token in twin.vocabulary]
        assert found == approx(
            [twin.probability(t, context) for t in twin.vocabulary], rel=1e-5, abs=1e-12
        )
        assert smoothing == "stupid-backoff" or sum(found) == approx(1, abs=2e-6)


@pytest.mark.parametrize("smoothing", SMOOTHERS)
def test_on_enough_text_for_real_discounts(smoothing):
    lines = SAMPLE_LINES[:120]
    model, twin = knflow.train(lines, smoothing=smoothing), NaiveModel(lines, 3, smoothing)
    for context in ["", "我", "我们", "天气", "气我"]:
        expected = [twin.probability(token, context) for token in "们一很的。Z"]
        assert [model.probability(token, context) for token in "们一很的。Z"] == approx(
            expected, rel=1e-5
        )


@pytest.mark.parametrize("smoothing", ["katz", "kn-backoff", "good-turing"])
def test_a_context_that_has_seen_every_token_sums_to_one(smoothing):
    lines = ["a a a b a <unk> a", "b a a b b a"]
    model = knflow.train(lines, 2, unit="word", smoothing=smoothing)
    assert sum(model.probability(token, ["a"]) for token in model.vocabulary) == approx(1)


@given(corpora, st.integers(1, 8), st.sampled_from(["sentence", "none"]))
def test_the_counts_at_every_order(lines, order, boundaries):
    frame = knflow.train(
        [" ".join(line) for line in lines], order, unit="word", boundaries=boundaries
    ).to_frame()
    found = {(*c.split(), t): n for c, t, n in frame[["context", "token", "count"]].to_numpy() if n}
    assert found.pop(("<s>",), 0) == (len(lines) if boundaries == "sentence" else 0)
    assert found == count_ngrams(lines, order, boundaries == "sentence")


@given(corpora, st.integers(1, 4), st.text("abcdz", max_size=300))
def test_a_score_is_the_sum_of_its_tokens(lines, order, text):
    model, tokens = knflow.train(lines, order), ["<s>", *text, "</s>"]
    twin = NaiveModel(lines, order)
    steps = [math.log10(twin.probability(tokens[at], tokens[:at])) for at in range(1, len(tokens))]
    assert model.score(text) == approx(sum(steps), abs=1e-3)
    assert model.score(text, eos=False) == approx(sum(steps[:-1]), abs=1e-3)
    fragment = [math.log10(twin.probability(text[at], text[:at])) for at in range(len(text))]
    assert model.score(text, bos=False, eos=False) == approx(sum(fragment), abs=1e-3)
    assert model.score_many([text, "", text]) == approx(
        [model.score(each) for each in (text, "", text)]
    )


@pytest.mark.parametrize(
    ("smoothing", "name", "settings"),
    [
        ("mle", "MLE", {}),
        ("laplace", "Laplace", {}),
        ("add-k", "Lidstone", {"gamma": 0.01}),
        ("stupid-backoff", "StupidBackoff", {"alpha": 0.4}),
        ("witten-bell", "WittenBellInterpolated", {}),
        ("absolute", "AbsoluteDiscountingInterpolated", {"discount": 0.75}),
        ("kn", "KneserNeyInterpolated", {"discount": 0.75}),
    ],
)
def test_nltk_agrees(smoothing, name, settings):
    # NLTK's Kneser-Ney is the same model only if every bigram has a token before it somewhere.
    lines = [f"aa{line}" for line in random_lines(1, 40)]
    options = {"discount": settings.get("discount"), "smoothing": smoothing, "boundaries": "none"}
    model = knflow.train(lines, **options)
    theirs = getattr(required("nltk.lm"), name)(order=3, **settings)
    theirs.fit([count_ngrams([line], 3, False).elements() for line in lines], "".join(lines))
    if hasattr(
        theirs, "estimator"
    ):  # NLTK leaves its unigrams unsmoothed; above them it is the same.
        theirs.estimator.unigram_score = lambda token: model.probability(token.lower())
    seen = Counter(line[at : at + 2] for line in lines for at in range(len(line) - 2))
    for context in [*seen, *["hh", "zz"] * (smoothing not in ("mle", "kn"))]:
        for token in "abcdefgh":
            assert model.probability(token, context) == approx(
                theirs.score(token, tuple(context)), rel=1e-5
            )


@pytest.mark.parametrize("smoothing", ["modified-kn", "kn", "absolute", "add-k", "jelinek-mercer"])
def test_tuning_lowers_the_held_out_perplexity(smoothing):
    training, held_out = SAMPLE_LINES[::2], SAMPLE_LINES[1::2]
    tuned = knflow.train(training, smoothing=smoothing, tune=write_lines("dev.txt", held_out))
    assert (
        tuned.perplexity(held_out)
        < knflow.train(training, smoothing=smoothing).perplexity(held_out) - 0.01
    )
    assert sum(tuned.probability(token, "我们") for token in tuned.vocabulary) == approx(1)


def test_tuning_finds_the_best_k():
    training, held_out = SAMPLE_LINES[::2], SAMPLE_LINES[1::2]
    tuned = knflow.train(training, 1, smoothing="add-k", tune=write_lines("dev.txt", held_out))
    [[k]] = tuned.info.parameters
    for other in (0.9 * k, 1.1 * k):
        assert tuned.perplexity(held_out) < knflow.train(
            training, 1, smoothing="add-k", add_k=other
        ).perplexity(held_out)


def test_stupid_backoff_has_no_perplexity():
    with pytest.raises(knflow.ModelError, match="only scores"):
        knflow.train(["ab"], smoothing="stupid-backoff").perplexity(["ab"])


def test_an_option_that_would_be_ignored_is_refused():
    with pytest.raises(knflow.OptionError, match="katz takes no --discount"):
        knflow.train(["ab"], smoothing="katz", discount=0.5)


def test_counts_without_valid_discounts_warn_and_fall_back(caplog):
    import logging

    logging.getLogger("knflow").addHandler(caplog.handler)
    assert knflow.train(["ab"], 2).info.parameters == [[0.5, 1, 1.5]] * 2
    assert "2-gram counts give no valid discounts" in caplog.text


@given(
    corpora,
    st.integers(2, 4),
    st.sampled_from([1e-4, 1e-2, 0.1]),
    st.sampled_from(["modified-kn", "katz"]),
    contexts,
)
def test_entropy_pruning_keeps_the_sum(lines, order, threshold, smoothing, asked):
    model = knflow.train(lines, order, prune_entropy=threshold, smoothing=smoothing)
    for context in [*asked, lines[0], f"<s>{lines[0][:1]}"]:
        assert sum(model.probability(token, context) for token in model.vocabulary) == approx(
            1, abs=1e-5
        )


def test_entropy_pruning_drops_exactly_the_cheap_ngrams():
    lines, threshold = random_lines(2, 200), 3e-4
    full, pruned = knflow.train(lines, 2), knflow.train(lines, 2, prune_entropy=threshold)
    bigrams = {tuple(row) for row in full.to_frame(2)[["context", "token"]].to_numpy()}
    expected = set()
    for h, w in bigrams:
        before = {v: full.probability(v, [h]) for v in full.vocabulary}
        rest = [v for v in before if (h, v) not in bigrams or v == w]
        weight = sum(before[v] for v in rest) / sum(full.probability(v) for v in rest)
        entropy = sum(
            before[v] * math.log(before[v] / (weight * full.probability(v))) for v in rest
        )
        if math.expm1(full.probability("</s>" if h == "<s>" else h) * entropy) >= threshold:
            expected.add((h, w))
    assert 0 < len(expected) < len(bigrams)
    assert {tuple(row) for row in pruned.to_frame(2)[["context", "token"]].to_numpy()} == expected
