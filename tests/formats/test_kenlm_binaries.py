"""KenLM's binary files: read as the real module reads them, and written so that it can."""

import json
import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kenlm_models import assert_modules_agree, chained, sentences
from pytest import approx
from support import (
    SAMPLE_LINES,
    knflow_command,
    knflow_json,
    random_lines,
    required,
    write,
    write_lines,
)

import knflow
import knflow.kenlm as ours
from knflow.formats.kenlm.hashing import hash_lines
from knflow.runtime.arrays import as_bytes
from knflow.runtime.parallel import Budget

TRIES = ["trie", "quantised-trie", "array-trie", "quantised-array-trie"]
SAMPLES = ["probing", "rest-probing", *TRIES, "no-words", "pruned", "chinese"]
FLAGS = [
    "probing",
    "-p 1.01 probing",
    "-v probing",
    "trie",
    "-a 255 trie",
    "-a 1 trie",
    "-q 16 trie",
    "-a 255 -q 15 -b 14 -v trie",
]


@pytest.fixture
def samples(data):
    return data / "kenlm-binaries"


def described(samples, name):
    return json.loads((samples / "expected.json").read_text(encoding="utf-8"))[f"{name}.binary"]


@given(st.binary(max_size=40))
def test_a_word_is_hashed_by_murmur(word):
    factor, mask = 0xC6A4A7935BD1E995, 2**64 - 1
    code, whole = len(word) * factor & mask, len(word) // 8 * 8
    for start in range(0, whole, 8):
        k = int.from_bytes(word[start : start + 8], "little") * factor & mask
        code = (code ^ (k ^ k >> 47) * factor) * factor & mask
    if word[whole:]:
        code = (code ^ int.from_bytes(word[whole:], "little")) * factor & mask
    code = (code ^ code >> 47) * factor & mask
    hashes = np.empty(1, np.int64)
    hash_lines(as_bytes(word + b"\n"), np.array([0, len(word) + 1]), hashes)
    assert int(hashes[0]) & mask == code ^ code >> 47


@pytest.mark.parametrize("name", SAMPLES)
def test_every_sample_gives_its_expected_scores(samples, name):
    path, cases = samples / f"{name}.binary", described(samples, name)["lines"]
    stand_in, model = ours.Model(path), knflow.Model(path)
    lines, totals = [case["line"] for case in cases], []
    for case in cases:
        expected = [(approx(p, abs=1e-6), n, oov) for p, n, oov in case["full_scores"]]
        assert list(stand_in.full_scores(case["line"])) == expected
        assert chained(ours, stand_in, case["line"]) == expected
        totals.append(sum(p for p, _, _ in case["full_scores"]))
    if name == "chinese":  # It is seen to be a model of characters, so it takes raw text.
        lines = [line.replace(" ", "") for line in lines]
    assert [model.score(line) for line in lines] == approx(totals, abs=1e-4)
    assert model.score_many(lines * 40) == approx(totals * 40, abs=1e-4)
    printed = knflow_command("score", "-m", path, write_lines("text", lines)).stdout
    assert list(map(float, printed.split())) == approx(totals, abs=1e-4)


@pytest.mark.parametrize("name", ["probing", "quantised-array-trie", "pruned"])
def test_states_are_equal_where_kenlms_are(samples, name):
    path, theirs = samples / f"{name}.binary", required("kenlm")
    asked = sentences(["the", "of", "a", "in", "N", "<s>", "</s>", "<unk>", "UNKNOWN"], 60)
    found = []
    for module, model in zip((ours, theirs), assert_modules_agree(path, path, asked), strict=True):
        states = []
        for sentence in asked:
            model.NullContextWrite(state := module.State())
            for word in sentence.split():
                model.BaseScore(state, word, state := module.State())
            states.append(state)
        found.append([x == y for x in states for y in states])
    assert found[0] == found[1]


@pytest.mark.parametrize("name", ["probing", "rest-probing", "trie", "array-trie", "chinese"])
def test_a_file_predicts_and_serves_as_its_source_does(samples, name):
    facts = described(samples, name)
    model = knflow.Model(samples / f"{name}.binary")
    source = knflow.Model(samples / facts["source"])
    lines = [case["line"] for case in facts["lines"]]
    for text in ["", *(" ".join(line.split()[:3]) for line in lines)]:
        tokens, values = zip(*model.predict(text, 3), strict=True)
        assert values == approx([p for _, p in source.predict(text, 3)], rel=1e-5)
        assert values == approx([source.probability(t, f"<s> {text}") for t in tokens], rel=1e-5)
        assert model.distribution(text).sum() == approx(1, abs=1e-4)
    assert model.perplexity(lines) == approx(source.perplexity(lines), rel=1e-5)
    assert knflow.mix([model, source], weights=[1, 1]).score(lines[0]) == approx(
        source.score(lines[0]), abs=1e-4
    )
    assert sum(each.log10_probability for each in model.explain(lines[0])) == approx(
        source.score(lines[0]), abs=1e-4
    )
    assert knflow.generate(model, seed=0)[0]
    assert list(knflow.filter_documents(model, lines, percentile=50)) == list(
        knflow.filter_documents(source, lines, percentile=50)
    )
    assert knflow_json("info", "-m", model.path, "--verify")["ngrams"] == source.info.ngrams


@pytest.mark.parametrize("name", [*TRIES, "pruned", "chinese"])
def test_a_trie_converts(samples, name):
    path, facts = samples / f"{name}.binary", described(samples, name)
    if facts["type"] < 2:
        knflow.convert(samples / facts["source"], path := Path("trie.klm"), layout="trie")
    lines = [case["line"] for case in facts["lines"]]
    for target in ("a.arpa", "a.knm", "a.sqlite", "a.bin"):
        knflow.convert(path, target)
        assert knflow.Model(target).score_many(lines) == approx(
            knflow.Model(path).score_many(lines), abs=1e-4
        )


def test_what_a_file_lacks_is_said(samples):
    said = knflow_command("convert", samples / "probing.binary", "a.arpa", status=1).stderr
    assert "only the hashes" in said
    assert (
        "-v" in knflow_command("predict", "a", "-m", samples / "no-words.binary", status=1).stderr
    )
    assert not list(Path().iterdir())


@pytest.mark.parametrize("flags", ["probing", "trie", "-v trie"])
@pytest.mark.parametrize("after", [b"\n", bytes(4096), b"TRIE\6\0\0\0\xff\n" * 20_000], ids=len)
def test_other_bytes_may_follow_a_file(flags, after):
    knflow.train(lines := random_lines(0, 60), 3).save("model.arpa")
    knflow_command("build_binary", *flags.split(), "model.arpa", "whole.bin")
    longer = write("longer.bin", Path("whole.bin").read_bytes() + after)
    model, whole = knflow.Model(longer), knflow.Model("whole.bin")
    knflow_command("info", "--verify", "-m", longer)
    assert (model.info, model.score_many(lines)) == (whole.info, whole.score_many(lines))
    assert "-v" in flags or model.predict("a") == whole.predict("a")
    assert required("kenlm").Model(str(longer)).score("a b") == approx(model.score("ab"))


@pytest.mark.parametrize("is_verified", [True, False], ids=["small", "as if large"])
@pytest.mark.parametrize("flags", ["probing", "trie", "-a 255 -q 4 trie"])
def test_damage_gives_a_message_or_a_number(flags, is_verified, monkeypatch):
    if not is_verified:
        monkeypatch.setattr("knflow.formats.kenlm.reader._CHECKED_BYTES", 0)
    knflow.train(lines := random_lines(0, 60), 4).save("model.arpa")
    knflow_command("build_binary", *flags.split(), "model.arpa", "whole.bin")
    whole, chance = Path("whole.bin").read_bytes(), random.Random(0)
    for size in [*range(1, 160, 7), *chance.sample(range(len(whole)), 30)]:
        with pytest.raises(knflow.ModelError):
            knflow.Model(write(f"cut-{size}.bin", whole[:size])).predict()
    refused = 0
    for number in range(300):
        data = bytearray(whole)
        at = chance.randrange(88, 160) if number % 3 == 0 else chance.randrange(len(data))
        size = min(chance.choice([1, 1, 8, 64, 4000]), len(data) - at)
        data[at : at + size] = chance.choice([chance.randbytes(size), b"\xff" * size, bytes(size)])
        path = write(f"damaged-{number}.bin", bytes(data))
        try:
            model, stand_in = knflow.Model(path), ours.Model(path)
            assert len(model.score_many(lines)) == len(lines)
            chained(ours, stand_in, "a b c z a a")
            stand_in.score("a b c z a a")
            model.predict("ab")
            with suppress(knflow.ModelError):
                knflow.convert(path, "again.arpa")
        except knflow.ModelError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 30


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 5}, {"order": 2}, {"order": 4, "prune": (0, 1, 2)}, {"smoothing": "katz"}],
    ids=str,
)
@pytest.mark.parametrize("flags", FLAGS)
def test_the_real_module_loads_what_is_written(flags, options, monkeypatch):
    monkeypatch.setattr("knflow.formats.kenlm.probing_writer.STRETCH", 64)
    monkeypatch.setattr(Budget, "pieces", lambda *_: 13)
    knflow.train(random_lines(0, 300), **options).save("model.arpa")
    knflow_command("build_binary", *flags.split(), "model.arpa", "model.binary")
    theirs, asked = required("kenlm"), sentences([*"aaabbcdefgh", "<s>", "</s>", "<unk>"])
    _, written = assert_modules_agree("model.binary", "model.binary", asked)
    plain = theirs.Model("model.arpa")
    for sentence in asked:
        expected = [(approx(p, abs=1e-5), n, oov) for p, n, oov in plain.full_scores(sentence)]
        assert chained(theirs, written, sentence) == expected


@pytest.mark.parametrize("layout", ["probing", "trie"])
def test_files_with_missing_suffixes_are_written_whole(data, layout):
    theirs = required("kenlm")
    for path in sorted((data / "arpa").iterdir()):
        knflow.convert(path, "model.klm", layout=layout, unit="word")
        model = knflow.Model(path, unit="word")
        asked = sentences(model.vocabulary[2:40])
        assert list(map(theirs.Model("model.klm").score, asked)) == approx(
            model.score_many(asked), abs=1e-4, rel=1e-6
        )


@pytest.mark.parametrize("name", ["probing", "no-words", *TRIES])
def test_a_file_has_the_header_and_the_size_that_build_binary_gives_it(samples, name):
    flags = described(samples, name)["build_binary"].split()
    knflow_command("build_binary", *flags, samples / "ptb.arpa.gz", "ours.bin")
    theirs, written = (samples / f"{name}.binary").read_bytes(), Path("ours.bin").read_bytes()
    assert (len(written), written[:152]) == (len(theirs), theirs[:152])


def test_quantising_costs_little():
    model = knflow.train(SAMPLE_LINES[:400], 4)
    model.save("exact.binary", layout="trie")
    model.save("small.binary", quantize=8)
    held_out, theirs = SAMPLE_LINES[400:], required("kenlm").Model("small.binary")
    assert Path("small.binary").stat().st_size < 0.6 * Path("exact.binary").stat().st_size
    assert sum(theirs.score(" ".join(line)) for line in held_out) == approx(
        sum(model.score_many(held_out)), rel=2e-3
    )


@pytest.mark.parametrize("layout", ["probing", "trie"])
def test_a_high_order_is_written_with_a_warning(layout):
    (model := knflow.train(SAMPLE_LINES[:50], 20)).save("model.knm")
    said = knflow_command("convert", "model.knm", "model.bin", "--layout", layout).stderr
    assert "a stock KenLM loads only up to 6" in said
    assert knflow.Model("model.bin").score_many(SAMPLE_LINES[:80]) == approx(
        model.score_many(SAMPLE_LINES[:80]), abs=1e-4
    )
