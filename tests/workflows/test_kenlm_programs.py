"""knflow in KenLM's place, held to the real `kenlm` module."""

import bz2
import copy
import gzip
import importlib
import lzma
import multiprocessing
import pickle
import random
import sys
from pathlib import Path

import numpy as np
import pytest
from arpa_text import arpa_entries, assert_same_arpa
from kenlm_models import assert_modules_agree, sentences
from pytest import approx
from support import (
    KNFLOW,
    SAMPLE_LINES,
    knflow_command,
    process,
    random_lines,
    required,
    write,
    write_lines,
)

import knflow
import knflow.kenlm as ours


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 5},
        {"prune": (0, 1)},
        {"order": 4, "prune_entropy": 1e-4},
        {"smoothing": "katz"},
        {"smoothing": "witten-bell"},
    ],
    ids=str,
)
@pytest.mark.parametrize("suffix", ["arpa", "knm"])
def test_both_modules_agree_on_random_sentences(options, suffix):
    model = knflow.train(random_lines(0, 300), **options)
    for name in ("model.arpa", "model.knm"):
        model.save(name)
    asked = sentences([*"aaabbcdefgh", "<s>", "</s>", "<unk>"])
    a, b = assert_modules_agree(f"model.{suffix}", "model.arpa", asked)
    states = []
    for sentence in sentences("aaabbcdefgh", 60):
        assert model.score(sentence.replace("unseen", "z")) == approx(b.score(sentence), abs=1e-4)
        assert a.perplexity(sentence) == approx(b.perplexity(sentence), rel=1e-4)
        pair = [ours.State(), required("kenlm").State()]
        for module, state in zip((a, b), pair, strict=True):
            (module.BeginSentenceWrite if len(sentence) % 4 else module.NullContextWrite)(state)
        for word in sentence.split():
            before, pair = pair, [type(state)() for state in pair]
            found = a.BaseFullScore(before[0], word, pair[0])
            expected = b.BaseFullScore(before[1], word, pair[1])
            assert (found.ngram_length, found.oov) == (expected.ngram_length, expected.oov)
            assert (
                a.BaseScore(before[0], word, ours.State())
                == found.log_prob
                == approx(expected.log_prob, abs=1e-5)
            )
        states.append(pair)
    assert [x == y for x, _ in states for y, _ in states] == [
        x == y for _, x in states for _, y in states
    ]


@pytest.mark.parametrize(
    "options", [{"order": 1}, {"boundaries": "none"}, {"boundaries": "none", "order": 1}], ids=str
)
def test_kenlm_loads_models_that_lmplz_would_not_make(options):
    model = knflow.train(random_lines(0, 300), **options)
    model.save("model.arpa")
    theirs = required("kenlm").Model("model.arpa")
    for line in random_lines(1, 50, "abcdefghz"):
        assert model.score(line) == approx(
            theirs.score(" ".join(line), eos="boundaries" not in options), abs=1e-4
        )


def test_the_whole_interface_is_there():
    theirs = required("kenlm")
    for name in ours.__all__:
        assert {each for each in dir(getattr(theirs, name)) if each[0] != "_"} <= {
            *dir(getattr(ours, name)),
            "path",
            *vars(ours.Config()),
        }


@pytest.mark.cross_section
def test_states_and_models_as_python_objects(sample_folder):
    model = ours.LanguageModel(sample_folder / "model.knm", ours.Config())
    start, after = ours.State(), ours.State()
    model.BeginSentenceWrite(start)
    model.BaseScore(start, "我", after)
    assert len({start, after, copy.copy(after), copy.deepcopy(after), ours.State()}) == 3
    assert (start < after) != (after < start)
    assert model.path == bytes(sample_folder / "model.knm")
    assert pickle.loads(pickle.dumps(model)).score(b"a") == model.score("a")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(model.score, ["我 们"]) == [model.score("我 们")]
    with pytest.raises(OSError, match="no model"):
        ours.Model("missing.arpa")


def test_every_reference_arpa_file(data):
    theirs, loaded = required("kenlm"), 0
    for path in sorted((data / "arpa").iterdir()):
        knflow.convert(path, "again.arpa", unit="word")
        model = knflow.Model(path, unit="word")
        asked = sentences(model.vocabulary[2:40])
        assert knflow.Model("again.arpa").score_many(asked) == approx(model.score_many(asked))
        text = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        for candidate in (write("plain.arpa", text), "again.arpa"):
            try:
                peer = theirs.Model(str(candidate))
            except OSError:
                assert candidate != "again.arpa"
                continue
            loaded += 1
            assert model.score_many(asked) == approx(
                list(map(peer.score, asked)), abs=1e-4, rel=1e-6
            )
    assert loaded >= 12


def test_pyctcdecode_gives_the_same_beams(monkeypatch):
    theirs, _ = required("kenlm"), required("pyctcdecode")
    chance, words = random.Random(0), ["a", "cab", "bad", "dab", "add", "bead", "ace"]
    knflow.train(
        [" ".join(chance.choices(words, range(7, 0, -1), k=6)) for _ in range(200)], unit="word"
    ).save("lm.arpa")
    logits = np.log(np.random.default_rng(0).dirichlet([0.3] * 7, 40) + 1e-9)
    beams = []
    for module in (theirs, ours):
        monkeypatch.setitem(sys.modules, "kenlm", module)
        for name in [name for name in sys.modules if name.startswith("pyctcdecode")]:
            monkeypatch.delitem(sys.modules, name)
        decoder = importlib.import_module("pyctcdecode").build_ctcdecoder(
            [*"abcde ", ""], "lm.arpa", alpha=1.5
        )
        assert type(decoder._language_model._kenlm_model) is module.Model
        beams.append(
            [(text, score) for text, *_, score in decoder.decode_beams(logits, beam_prune_logp=-30)]
        )
    assert len(beams[0]) > 5
    assert beams[1] == [(text, approx(score, abs=1e-3)) for text, score in beams[0]]


@pytest.mark.cross_section
def test_lmplz_in_a_pipe(data):
    lines = (data / "peoples-daily" / "train.txt").read_text(encoding="utf-8").split("\n")[:300]
    text = "".join(" ".join(line.replace(" ", "")) + "\n" for line in lines)
    Path("scratch").mkdir()
    flags = [
        "-o",
        3,
        "-S",
        "10%",
        "-T",
        "scratch",
        "--prune",
        0,
        1,
        1,
        "--discount_fallback",
        "--vocab_estimate",
        9,
    ]
    arpa = process(KNFLOW, "lmplz", *flags, input=text).stdout
    assert_same_arpa(
        arpa,
        gzip.decompress(
            (data / "lmplz" / "first300.char3.prune-0-1-1.arpa.gz").read_bytes()
        ).decode(),
    )
    assert arpa.startswith("\\data\\\n")
    assert not list(Path("scratch").iterdir())


def lmplz(text, *flags, **settings):
    result = knflow_command(
        "lmplz", "--text", write("text", text), "--arpa", "out.arpa", *flags, **settings
    )
    return result.stderr if result.exit_code else Path("out.arpa").read_text(encoding="utf-8")


def test_lmplz_splits_as_lmplz_does():
    entries = arpa_entries(lmplz("a\u3000b\tc\0d\r\n\n", "-o", 2))
    assert {g for g in entries if " " in g} == {
        "<s> a\u3000b",
        "a\u3000b c",
        "c d",
        "d </s>",
        "<s> </s>",
    }


def test_lmplz_flags():
    text = write_lines("sample", map(" ".join, SAMPLE_LINES[:50])).read_text(encoding="utf-8")
    assert "--skip_symbols" in lmplz(f"<s> {text}", "-o", 2, status=1)
    assert lmplz(f"<s> <unk> {text}", "-o", 2, "--skip_symbols") == lmplz(text, "-o", 2)
    assert lmplz(text, "-o2", "--prune=0", 1) == lmplz(text, "--order=2", "--prune", 0, 1)
    assert "# Token count: " in lmplz(text, "-o", 2, "--verbose_header")
    assert "--collapse_values is not supported" in lmplz(
        text, "-o", 2, "--collapse_values", status=2
    )
    limited = arpa_entries(lmplz(text, "-o", 2, "--limit_vocab_file", write("words", "今 天")))
    assert set(limited) == {
        "<unk>",
        "<s>",
        "</s>",
        "今",
        "天",
        "<s> 今",
        "<s> 天",
        "今 天",
        "天 天",
    }
    # a, b and </s> each have a count of 1 and give up 0.2 of it; <unk> gets all of that,
    # or a quarter.
    for flag, share in ((["0"], 1), ([], 1 / 4)):
        entries = arpa_entries(
            lmplz("a b\n", "-o", 2, "--discount_fallback", 0.2, "--interpolate_unigrams", *flag)
        )
        assert 10 ** entries["<unk>"][0] == approx(0.2 * share)


def test_query_prints_each_word_each_line_and_a_summary(data):
    plain = data / "arpa-quirks" / "plain.arpa"
    knflow_command("build_binary", plain, "plain.bin")
    model = required("kenlm").Model("plain.bin")

    def query(*flags, text="good zzz day\n"):
        return knflow_command("query", *flags, "plain.bin", input=text).stdout

    line, *summary = query().splitlines()
    *words, total = line.split("\t")
    assert [word.split("=")[0] for word in words] == ["good", "zzz", "day", "</s>"]
    assert words[1].startswith("zzz=0 ")
    assert [(np.float32(word.split()[2]), int(word.split()[1])) for word in words] == [
        scored[:2] for scored in model.full_scores("good zzz day")
    ]
    assert total == f"Total: {np.float32(model.score('good zzz day'))!s} OOV: 1"
    assert summary[2:] == ["OOVs:\t1", "Tokens:\t4"]
    assert float(summary[0].split("\t")[1]) == approx(model.perplexity("good zzz day"))
    assert query("-v", "summary").splitlines() == summary
    assert query("-v", "sentence") == f"{total}\n"
    bare = model.score("good </s> day", bos=False, eos=False)
    assert float(query("-n", "-v", "sentence", text="good </s> day").split()[1]) == approx(bare)


def test_build_binary_tells_the_sizes_and_refuses_what_it_cannot_do(data):
    source = data / "kenlm-binaries" / "ptb.arpa.gz"
    sizes = knflow_command("build_binary", source).stdout.splitlines()
    assert sizes[0] == "Memory estimate for binary LM:"
    assert [row.split()[0] for row in sizes[2:]] == ["probing"] * 2 + ["trie"] * 4
    assert knflow_command("build_binary", "trie", source).stdout.splitlines() == sizes
    for flags in (["-q", 8], ["-r", "a"], ["-p", 1], ["hash"]):
        knflow_command("build_binary", *flags, source, "a.bin", status=2)
    assert not Path("a.bin").exists()


@pytest.mark.parametrize("flags", [["-o", 1], ["-o", 4], ["-o", 3, "--prune", 2, 2, 4]], ids=str)
def test_lmplz_prints_the_same_lines_from_any_partitions(flags, monkeypatch):
    lines = [" ".join(line) for line in random_lines(0, 200, "abcdefghijklmnopqrstuvwxyz", 9)]
    whole = lmplz("\n".join(lines), *flags)
    monkeypatch.setattr("knflow.runtime.parallel.Budget.pieces", lambda *_: 30)
    monkeypatch.setattr("knflow.formats.arpa.from_partitions._PIECE", 7)
    assert lmplz("\n".join(lines), *flags) == whole
    knflow.train(lines, flags[1], unit="kenlm", prune=flags[3:]).save("trie.arpa")
    assert knflow.Model("out.arpa").score_many(lines) == knflow.Model("trie.arpa").score_many(lines)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_query_unpacks_standard_input(module):
    knflow.train(["a good day", "a day"], unit="word").save("a.binary")
    text = b"a good day\ngood zzz\n" * 50 + b"day"
    printed = [
        knflow_command("query", "a.binary", input=data).stdout
        for data in (text, module.compress(text[:30]) + module.compress(text[30:]))
    ]
    assert printed[0] == printed[1] and printed[0].count("Total:") == 101
    cut_short = knflow_command("query", "a.binary", input=module.compress(text)[:-9], status=1)
    assert "standard input" in cut_short.stderr


def test_a_filter_list_that_matches_nothing_is_warned_of():
    knflow.train(["a good day"], unit="word").save("a.arpa")
    for listed, warns in (('["good", "day"]', True), ("good day", False)):
        done = knflow_command("filter_arpa", "single", "model:a.arpa", "b.arpa", input=listed)
        assert ("none of the model's words" in done.stderr) == warns
