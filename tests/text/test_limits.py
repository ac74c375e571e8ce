"""Input at and beyond the stated limits, in processes with a cap on memory and processor time."""

import gzip
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import KNFLOW, knflow_json, process, write

import knflow

resource = pytest.importorskip("resource")


def capped(*arguments, **settings):
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

    done = process(
        KNFLOW, *arguments, "--memory", "1G", "--no-sqlite", preexec_fn=limit, **settings
    )
    assert "Traceback" not in done.stderr
    return done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "filling"),
    [(b"", b"a"), (b"<doc><content>", b"a" * 99 + b"\n"), (b'[{"text": "', b"a" * 99 + b"\n")],
    ids=["line", "sogou", "json"],
)
def test_an_endless_line_or_record_is_refused(start, filling):
    bomb = gzip.compress(start) + gzip.compress(filling * ((1 << 24) // len(filling))) * 1000
    assert "longer than 256 MB" in capped("build", write("bomb.gz", bomb), status=1)


def test_wrapping_without_end_is_refused():
    data = b"text\n"
    for _ in range(8):
        data = gzip.compress(data)
    assert list(knflow.read_lines(write("deep.gz", data))) == ["text"]
    assert "wrapped more than 8 times" in capped(
        "build", write("deep.gz", gzip.compress(data)), status=1
    )


@pytest.mark.parametrize("form", ["{}", "[{}]"])
def test_nesting_without_end_is_refused(form):
    def nested(depth):
        return write("deep", form.format(f'{{"text": "x", "a": {"[" * depth}{"]" * depth}}}'))

    assert list(knflow.read_lines(nested(200))) == ["x"]
    assert "nested too deeply" in capped("build", nested(1_000_000), status=1)


def test_too_large_a_vocabulary_is_refused(monkeypatch):
    monkeypatch.setattr("knflow.text.vocabulary.MAX_VOCABULARY", 3)
    with pytest.raises(knflow.InputError, match="more than 3 distinct tokens"):
        knflow.train(["abcd"])


@pytest.mark.slow
def test_a_100_mb_line():
    points = np.random.default_rng(0).integers(0x4E00, 0x4E40, 34_000_000).astype("<u4")
    capped("build", write("line.txt", points.tobytes().decode("utf-32-le")))
    model = knflow.Model("output")
    assert model.info.ngrams == [64 + 3, 64**2 + 2, 64**3 + 2]
    assert model.to_frame(3)["count"].sum() == 34_000_000
    assert len(process(KNFLOW, "score", "line.txt").stdout.split()) == 1


@pytest.mark.slow
def test_a_million_words_at_order_5():
    words = np.random.default_rng(0).permutation(np.tile(np.arange(1_000_000), 2)).reshape(-1, 20)
    np.savetxt("words.txt", words, "w%d")
    capped("build", "words.txt", "--unit", "word", "--order", 5)
    assert knflow_json("info")["ngrams"][0] == 1_000_003
    assert (
        knflow_json("predict", " ".join(f"w{w}" for w in words[7, :6]))[0]["token"]
        == f"w{words[7, 6]}"
    )


def peak_memory(*arguments):
    """The most bytes that a knflow command holds. A new process measures it, having no others."""
    script = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
    script += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    return int(process(sys.executable, "-c", script, KNFLOW, *arguments).stdout.split()[-1]) << 10


@pytest.mark.slow
def test_building_converting_and_pruning_stay_inside_the_budget():
    """The model has 9 million n-grams, whose columns alone would be larger than the budget."""
    words = np.random.default_rng(0).zipf(1.15, (130_000, 20)) % 400_000
    np.savetxt("words.txt", words, "w%d")
    for arguments in (
        ["build", "words.txt", "--unit", "word", "--order", 5, "--no-sqlite"],
        ["convert", "output", "model.arpa"],
        ["convert", "model.arpa", "model.knm"],
        ["convert", "model.knm", "probing.bin"],
        ["convert", "model.knm", "trie.bin", "--layout", "trie"],
        ["convert", "trie.bin", "pruned.knm", "--prune-entropy", 1e-7],
    ):
        # A run that has to compile a kernel holds Numba too, so such a run is repeated.
        if (peak := peak_memory(*arguments, "--memory", "450M")) > 450 << 20:
            if arguments[0] == "build":
                shutil.rmtree("output")
            peak = peak_memory(*arguments, "--memory", "450M")
        assert peak <= 450 << 20, arguments
    lines = Path("words.txt").read_text().splitlines()[:99]
    expected = pytest.approx(knflow.Model("output").score_many(lines), abs=1e-4)
    for name in ("model.knm", "probing.bin", "trie.bin"):
        assert knflow.Model(name).score_many(lines) == expected
