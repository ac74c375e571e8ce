"""A folder that is rebuilt again and again: the gate, the history, and what stays on the disk."""

import multiprocessing
import os
import re
import shutil
from itertools import count
from pathlib import Path

import luigi
import pytest
from pytest import approx
from support import (
    SAMPLE_LINES,
    failing_index,
    knflow_command,
    knflow_json,
    luigi_command,
    posix_only,
    runs,
    statuses,
    write,
    write_lines,
)

import knflow
from workflows import BuildIndex, CompileModel

TRAIN, HELD_OUT = SAMPLE_LINES[::2], SAMPLE_LINES[1::8]
FILES = ("model.knm", "model.sqlite")


def build(lines, *flags, status=0):
    write_lines("dev.txt", HELD_OUT)
    return knflow_command("build", write_lines("a.txt", lines), *flags, status=status).stderr


def tokens_of(folder="output"):
    """The size of the text behind each of the folder's files."""
    return [
        knflow.Model(path).info.input["tokens"] for path in sorted(Path(folder).glob("model.*"))
    ]


def size_of(lines):
    return len("".join("".join(lines).split()))


def history():
    return knflow_json("history")


def test_the_gate_keeps_a_worse_model_out_until_the_user_says_so():
    assert "At the gate, the perplexity is" in build(TRAIN, "--gate", "dev.txt")
    assert history()[0]["gate"] > knflow.Model().perplexity(HELD_OUT)  # It pays for unknown tokens.
    before = [Path("output", name).read_bytes() for name in FILES]
    said = build(TRAIN[:50], "--gate", "dev.txt", status=1)
    new, current = re.search(
        r"dev.txt is ([\d,.]+\d) and the current model's is ([\d.]+)", said
    ).groups()
    assert float(new.replace(",", "")) > 1.1 * float(current) and "--publish-anyway" in said
    assert [Path("output", name).read_bytes() for name in FILES] == before
    assert statuses()["CheckGate"]["status"] == "failed"
    knflow_command("rerun", status=1)
    said = knflow_command("rerun", "--publish-anyway").stderr
    assert f"from {size_of(TRAIN):,} to {size_of(TRAIN[:50]):,} tokens" in said
    assert "shrunk by more than half" in said.splitlines()[-1]
    assert tokens_of() == [size_of(TRAIN[:50])] * 2
    write_lines("a.txt", TRAIN[:5])  # The gate is remembered, and the exception is not.
    knflow_command("rerun", status=1)
    knflow_command("rerun", "--gate-tolerance", "100000%")


def test_failures_at_the_gate_do_not_pile_up_and_a_build_without_it_says_so():
    build(TRAIN, "--gate", "dev.txt")
    for size in (5, 6, 7):
        assert "ExportSQLite" not in build(TRAIN[:size], "--gate", "dev.txt", status=1)
    assert corpora() == 2
    assert "this build had no --gate" in build(TRAIN[1:])


def test_a_cheap_unk_does_not_pass_the_gate():
    build(TRAIN)
    cheap = knflow.train(TRAIN, vocab_size=5)
    assert cheap.perplexity(HELD_OUT) < knflow.Model().perplexity(HELD_OUT) / 5
    assert "not published" in build(TRAIN, "--vocab-size", 5, "--gate", "dev.txt", status=1)
    assert "cannot be compared" in build(TRAIN, "--unit", "word", "--gate", "dev.txt", status=1)


def test_a_verdict_holds_only_against_the_model_that_it_met():
    build(TRAIN[:50], "--gate", "dev.txt")
    assert "shrunk" not in build(TRAIN, "--gate", "dev.txt")
    build(TRAIN[:50], "--gate", "dev.txt", status=1)


@pytest.mark.slow
def test_the_options_under_luigi():
    flags = ["--corpus", "a.txt", "--gate", "dev.txt", "--gate-tolerance", "5%", "--keep", 3]
    build(TRAIN)
    write_lines("a.txt", TRAIN[:20])
    assert "CheckGate failed" in luigi_command("BuildIndex", *flags, status=1).stderr
    assert "shrunk" in luigi_command("BuildIndex", "--publish-anyway").stderr
    assert history()[0]["options"]["gate_tolerance"] == 0.05


def test_history_keeps_the_last_models_without_copies():
    for size in (10, 20, 30):
        build(TRAIN[:size], "--order", 2)
    listed = history()
    assert [each["tokens"] for each in listed] == [size_of(TRAIN[:30]), size_of(TRAIN[:20])]
    assert listed[0]["corpus"] == [os.path.abspath("a.txt")] and listed[0]["current"]
    assert listed[0]["bytes"] == sum(Path("output", name).stat().st_size for name in FILES)
    assert len({each.stat().st_ino for each in Path().rglob("model.*")}) == 4
    assert re.search(r"current .* a.txt +--order 2\n", knflow_command("history").stdout)
    build(TRAIN[:40], "--keep", 3)
    build(TRAIN[:50])
    assert len(history()) == 3
    build(TRAIN[:60], "--keep", 1)
    assert len(history()) == len(list(Path("output/history").glob("*/"))) == 1


@pytest.mark.cross_section
def test_a_rollback_lasts_until_the_user_says_otherwise():
    build(TRAIN[:10])
    assert "no model before" in knflow_command("rollback", status=2).stderr
    build(TRAIN[:20])
    rejected = history()[0]["id"]
    knflow_command("clean")
    knflow_command("rollback")
    assert tokens_of() == [size_of(TRAIN[:10])] * 2
    for command in (["rerun"], ["build", "a.txt"], ["rerun", "BuildIndex"]):
        assert "rolled back" in knflow_command(*command, status=1).stderr
    assert statuses()["BuildIndex"]["cause"] == "its model was rolled back"
    knflow_command("rollback", rejected[:5])
    assert "Nothing to do" in knflow_command("rerun").stderr
    knflow_command("rollback")
    build(TRAIN[:30])  # The model that was rolled back is the first to go, and stays rejected.
    assert [each["tokens"] for each in history()] == [size_of(TRAIN[:30]), size_of(TRAIN[:10])]
    build(TRAIN[:20], status=1)
    build(TRAIN[:20], "--publish-anyway")
    assert tokens_of() == [size_of(TRAIN[:20])] * 2


def test_a_rollback_refuses_an_altered_model_and_removes_a_file_that_the_earlier_lacks():
    build(TRAIN[:10], "--no-sqlite")
    build(TRAIN[:20], "--sqlite")
    earlier = Path("output/history", history()[1]["id"], "model.knm")
    whole = earlier.read_bytes()
    earlier.write_bytes(whole[:99] + b"?" + whole[100:])
    assert "was altered" in knflow_command("rollback", status=1).stderr
    assert tokens_of() == [size_of(TRAIN[:20])] * 2
    earlier.write_bytes(whole)
    shutil.move("output", "moved")
    knflow_command("rollback", "--output-dir", "moved")
    assert tokens_of("moved") == [size_of(TRAIN[:10])]


def test_a_model_that_has_no_entry_is_kept_too():
    Path("output").mkdir()
    knflow.train(TRAIN[:10]).save("output/model.knm")
    assert len(history()) == 1
    build(TRAIN[:20])
    knflow_command("rollback")
    assert tokens_of() == [size_of(TRAIN[:10])]


def test_no_file_is_published_until_both_are_made():
    build(TRAIN[:10])
    with failing_index():
        build(TRAIN[:20], status=1)
    assert tokens_of() == [size_of(TRAIN[:10])] * 2
    waiting = CompileModel(corpus="a.txt").output()
    assert knflow.Model(waiting.path).info.input["tokens"] == size_of(TRAIN[:20])
    before = runs()
    knflow_command("rerun", "--no-sqlite")
    assert tokens_of() == [size_of(TRAIN[:20])] and runs() == before


def test_both_files_under_the_users_own_worker():
    for size in (10, 20):
        corpus = write_lines("a.txt", TRAIN[:size])
        assert luigi.build(
            [CompileModel(corpus=corpus), BuildIndex(corpus=corpus)], local_scheduler=True
        )
        assert tokens_of() == [size_of(TRAIN[:size])] * 2


def killed_at(last, command):
    """Run a command, and end the process just before its `last` change to a model's names."""
    steps = count()

    def dying(step):
        def call(*names, **settings):
            if re.search(r"history|model\.|current", str(names)) and next(steps) == last:
                os._exit(9)
            return step(*names, **settings)

        return call

    for name in ("replace", "rename", "link", "unlink"):
        setattr(os, name, dying(getattr(os, name)))
    knflow_command(command)


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("command", ["rollback", pytest.param("rerun", marks=pytest.mark.slow)])
def test_a_kill_between_any_two_steps_mixes_and_loses_nothing(command):
    build(TRAIN[:10], "--order", 1)
    build(TRAIN[:20], "--order", 1)
    write_lines("a.txt", TRAIN[:30])
    shutil.move("output", "start")
    for last in count():
        shutil.copytree("start", "output")
        child = multiprocessing.get_context("fork").Process(target=killed_at, args=(last, command))
        child.start()
        child.join()
        if child.exitcode != 9:
            break
        assert len(set(tokens_of())) == 1
        knflow_command("clean")
        assert tokens_of() == [next(each["tokens"] for each in history() if each["current"])] * 2
        for each in history():
            knflow_command("rollback", each["id"])
            assert tokens_of() == [each["tokens"]] * 2
        assert len(history()) == 2
        shutil.rmtree("output")
    assert child.exitcode == 0 and last > 6


def corpora():
    return len(list(Path("output/stages").glob("PrepareCorpus-*")))


def test_the_stages_of_earlier_states_go():
    knflow_command("build", "-", input="甲乙")
    knflow_command("build", write_lines("other.txt", ["丙丁"]))
    sizes = []
    for day in range(1, 6):
        knflow_command("build", write_lines(f"day-{day}.txt", TRAIN[day : 40 + day]))
        sizes.append(len(list(Path("output").glob("*/*"))))
    assert sizes[1] == sizes[-1] and corpora() == 4
    assert list(Path("output/stages/input").glob("stdin-*"))
    before = runs()
    for smoothing in ("kn", "katz", "mle"):
        knflow_command("rerun", "--smoothing", smoothing)
    assert corpora() == 3
    assert "BigramPKN" not in knflow_command("rerun", "--smoothing", "modified-kn").stderr
    assert len(before.keys() & runs().keys()) == len(before) - 13


def test_diff():
    build(["甲乙丙"] * 3 + ["丁"])
    build(["甲乙戊"] * 2 + ["甲乙丙"], "--smoothing", "kn")
    old, new = (each["id"][:6] for each in reversed(history()))
    found = knflow_json("diff", old, "output", text := write_lines("t.txt", ["甲乙戊"]))
    assert found["options"] == {"smoothing": ["modified-kn", "kn"]}
    assert [found[name]["tokens"] for name in ("gained", "lost")] == [["戊"], ["丁"]]
    assert found["ngrams"][0] == [7, 7]
    # 甲乙丙 was 3 of 14 tokens, with the ends of the sentences, and is 1 of 12.
    assert {"ngram": [*"甲乙丙"], "a": approx(3e6 / 14), "b": approx(1e6 / 12)} in found["fell"]
    assert (
        found["rose"][0]["ngram"][:2] in (["甲", "乙"], ["乙", "戊"]) and not found["rose"][0]["a"]
    )
    assert found["perplexity"][1] == approx(knflow.Model().perplexity(text))
    said = knflow_command("diff", old, new, text).stdout
    assert re.search(r"--smoothing +modified-kn +kn\n", said) and "Tokens gained: 1\n  戊" in said
    knflow.convert("output", "a.arpa")
    assert knflow_json("diff", "a.arpa", "output")["rose"] == []
    assert knflow_json("diff", old, "a.arpa")["fell"]
    knflow.convert("output", "a.bin")
    assert knflow_json("diff", "a.bin", new)["ngrams"][0] == [7, 7]
    assert "knflow history" in knflow_command("diff", "zzz", new, status=2).stderr


def test_a_damaged_index_says_what_to_do():
    build(TRAIN[:10])
    write("output/history/index.json", "{")
    assert "Delete it" in knflow_command("history", status=1).stderr
    os.remove("output/history/index.json")
    build(TRAIN[:20])
    assert len(history()) == 2
