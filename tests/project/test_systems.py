"""What differs by system, and must work on each: open files, pipes, shells, threads and forks."""

import multiprocessing
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from support import (
    IS_WINDOWS,
    KNFLOW,
    ROOT,
    SAMPLE,
    SAMPLE_LINES,
    free_port,
    is_listening,
    knflow_command,
    knflow_json,
    luigi_command,
    posix_only,
    process,
    started,
    wait_for,
    write,
    write_lines,
)

import knflow
import knflow.kenlm
from knflow.runtime import system

pytestmark = pytest.mark.cross_section
windows_only = pytest.mark.skipif(not IS_WINDOWS, reason="needs Windows")


def test_only_one_module_asks_which_system_it_is_on():
    asking = re.compile(r"sys\.platform|os\.name\b|platform\.system|IS_WINDOWS|os\.uname")
    sources = [p for name in ("knflow", "tasks", "workflows") for p in (ROOT / name).rglob("*.py")]
    assert [p.name for p in sources if asking.search(p.read_text("utf-8"))] == ["system.py"]


@pytest.mark.parametrize("kind", ["lasting", "brief"])
def test_a_rebuild_succeeds_while_models_read_the_old_one(monkeypatch, kind):
    if kind == "brief":
        monkeypatch.setattr(system, "KEEPS_OPEN_FILES", True)
    knflow_command("build", write_lines("a.txt", ["甲乙"] * 3))
    models = [knflow.Model(f"output/model.{suffix}") for suffix in ("knm", "sqlite", "sqlite")]
    answers, done = set(), threading.Event()

    def keep_asking():
        while not done.is_set():
            answers.update(model.predict("甲")[0].token for model in models[:2])

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        try:
            for text in ("甲丙", "甲丁"):
                process(KNFLOW, "build", write_lines("a.txt", [text] * 3))
        finally:
            done.set()
        asking.result()
    assert answers == {model.predict("甲")[0].token for model in models} == {"乙"}
    assert models[1].score("甲乙") == pytest.approx(models[0].score("甲乙"))
    assert {knflow.Model(p).predict("甲")[0].token for p in Path("output").glob("model.*")} == {
        "丁"
    }


def test_a_published_model_has_a_name_of_its_own(sample_folder, sample_model):
    for name in ("model.knm", "model.sqlite"):
        own = sample_folder / "history" / sample_model.info.identity / name
        assert own.samefile(sample_folder / name)


@windows_only
def test_another_program_that_holds_the_model_is_named_and_nothing_is_lost():
    knflow_command("build", write_lines("a.txt", ["甲乙"] * 3))
    with closing(sqlite3.connect("output/model.sqlite")) as other:
        other.execute("SELECT * FROM metadata").fetchall()
        said = knflow_command("build", write_lines("a.txt", ["甲丙"] * 4), status=1).stderr
        assert re.search(r"another program has \S*model.sqlite open", said)
        assert knflow.Model("output/model.sqlite").predict("甲")[0].token == "乙"
    knflow_command("rerun")
    assert knflow.Model("output/model.sqlite").predict("甲")[0].token == "丙"


@windows_only
def test_a_file_that_is_held_for_a_moment_is_waited_for():
    held = write("old", "1").open("rb")
    threading.Timer(0.3, held.close).start()
    system.replace(write("new", "2"), Path("old"))
    assert os.listdir() == ["old"] and Path("old").read_text() == "2"


@windows_only
def test_what_windows_cannot_do_is_refused_in_one_line():
    for arguments in (["--runner", "hadoop"], ["--runner", "spark"], ["hdfs:///a"]):
        [line] = knflow_command("build", SAMPLE, *arguments, status=2).stderr.splitlines()[-1:]
        assert "does not run on Windows" in line


def test_the_dashboard_and_two_workers():
    with started(KNFLOW, "dashboard", "--port", port := free_port()):
        wait_for(lambda: is_listening(port))
        said = luigi_command("BuildIndex", "--workers", 2, "--scheduler-port", port).stderr
        assert f":{port}/" in said and "no scheduler" not in said
        for page in ("static/visualiser/index.html", "history"):
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/{page}") as answer:
                assert b"Luigi" in answer.read()
    assert knflow_json("predict", "今天天")[0]["token"] == "气"


def piped(*arguments, data):
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [KNFLOW, *map(str, arguments)]
    done = subprocess.run(command, input=data, capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "gbk", "utf-16"])
def test_piped_text_is_detected_and_answered_in_utf8(sample_folder, encoding):
    asked = "今天天\r\n我们一\r\n".encode(encoding)
    answers = piped("predict", "-m", sample_folder, "-k", 1, data=asked)
    assert re.fullmatch("气\t[.\\d]+\n\n起\t[.\\d]+\n\n", answers.decode())


def test_the_shells_encoding_settles_a_doubt(sample_folder, monkeypatch):
    asked = ["-m", sample_folder]
    for command in ("predict", "score"):
        monkeypatch.setattr(system, "shell_encoding", lambda: "utf-8")
        said = knflow_command(command, *asked, input="困难\n".encode("gbk"), status=1).stderr
        assert "in doubt" in said
        monkeypatch.setattr(system, "shell_encoding", lambda: "cp936")
        answer = knflow_command(command, *asked, input="困难\n".encode("gbk")).stdout
        assert answer == knflow_command(command, *asked, input="困难\n").stdout


def test_predict_answers_each_line_before_the_next_arrives(sample_folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(KNFLOW, "predict", "-m", sample_folder, "-k", 1, **pipes) as running:
        running.stdin.write("今天天\n")
        running.stdin.flush()
        assert running.stdout.readline().startswith("气\t")
        running.stdin.close()


def test_a_star_in_a_text_is_no_pattern():
    knflow.train(["* a", "m.knm b"], unit="word").save("m.knm")
    assert process(KNFLOW, "predict", "-m", "m.knm", "*").stdout.startswith("a\t")


def test_a_model_comes_from_a_pipe(sample_model):
    sample_model.save("a.arpa")
    piped("convert", "-", "b.knm", data=Path("a.arpa").read_bytes())
    assert knflow.Model("b.knm").score("你好") == pytest.approx(sample_model.score("你好"))


def test_a_closed_pipe_ends_a_command_quietly(sample_folder):
    text = write_lines("a.txt", SAMPLE_LINES * 200)
    with started(KNFLOW, "score", text, "-m", sample_folder, stdout=subprocess.PIPE) as running:
        running.stdout.readline()
        running.stdout.close()
        assert "knflow: " not in running.stderr.read().replace("knflow: compiling", "")
        assert running.wait() == 141


def test_hints_are_quoted_for_the_systems_shell():
    said = knflow_command("build", SAMPLE, "--no-sqlite", "--output-dir", "my model").stderr
    assert ('-m "my model"' if IS_WINDOWS else "-m 'my model'") in said
    assert system.quoted("it's $5") == ("'it''s $5'" if IS_WINDOWS else "'it'\"'\"'s $5'")


def test_names_in_folders_are_known_with_either_separator():
    write("corpus/README.md", "no")
    write("corpus/data/text", "utt1 a b\nutt2 c d\n")
    assert list(knflow.read_lines("corpus")) == ["a b", "c d"]


def test_a_folder_with_piped_text_can_be_moved_away():
    knflow_command("build", "-", input="甲乙\n")
    shutil.move("output", "moved")
    assert "Nothing to do" in knflow_command("rerun", "--output-dir", "moved").stderr


def answers_of(model, other, line):
    other.BeginSentenceWrite(state := knflow.kenlm.State())
    spaced = " ".join(line)
    return (
        (model.score(line), model.predict(line[:5]), model.score_many([line])),
        (
            other.score(spaced),
            list(other.full_scores(spaced)),
            other.BaseScore(state, line[0], state),
        ),
    )


@pytest.mark.parametrize("name", ["a.knm", "a.bin", "a.sqlite"])
def test_threads_share_a_model(sample_model, name):
    sample_model.save(name)
    expected = [answers_of(knflow.Model(name), knflow.kenlm.Model(name), SAMPLE_LINES[0])]
    model, other = knflow.Model(name), knflow.kenlm.Model(name)

    def work(_):
        scores = [(model.score(line), other.score(" ".join(line))) for line in SAMPLE_LINES * 5]
        return scores, [answers_of(model, other, line) for line in SAMPLE_LINES[:20]]

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(4)))
    assert results == [work(0)] * 4
    assert results[0][1][:1] == expected


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", ["model.knm", "model.sqlite"])
def test_a_forked_process_goes_on_with_its_parents_model(sample_folder, name):
    model, other = knflow.Model(sample_folder / name), knflow.kenlm.Model(sample_folder / name)
    expected = answers_of(model, other, line := SAMPLE_LINES[0])
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(answers_of(model, other, line) != expected)
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0 and answers_of(model, other, line) == expected


def test_the_stand_in(monkeypatch):
    """Its programs are called as their installed launchers call them."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "stand-in"))
    monkeypatch.setenv("KNFLOW_STAND_IN", "always")
    text = write_lines("text", (" ".join(line) for line in SAMPLE_LINES))
    script = "import sys, knflow_kenlm; del sys.argv[0]; knflow_kenlm.main()"
    program = [sys.executable, "-c", script]
    write("a.arpa", process(*program, "lmplz.exe", "-o", 2, "--text", text).stdout)
    process(*program, "build_binary.exe", "a.arpa", "a.bin")
    script = "import kenlm; print(kenlm.Model('a.bin').score('\\u4eca \\u5929'))"
    expected = knflow.kenlm.Model("a.arpa").score("今 天")
    assert float(process(sys.executable, "-c", script).stdout) == pytest.approx(expected)
