import os
import re
import subprocess
import sys

import pytest
from prompt_toolkit.application import create_app_session
from prompt_toolkit.input import create_pipe_input
from prompt_toolkit.output import DummyOutput
from support import (
    KNFLOW,
    ROOT,
    SAMPLE,
    SAMPLE_LINES,
    knflow_command,
    knflow_json,
    posix_only,
    process,
    write,
    write_lines,
)

import knflow
import knflow.kenlm
from tools.reference import commands
from workflows.cli.prompt import Prompt


@pytest.mark.parametrize("name", commands())
def test_every_command_has_help_an_example_and_a_place_in_the_manual(name):
    assert re.search(rf"Example:\n.*knflow {name}", knflow_command(name, "--help").stdout)
    assert all(each.help for each in commands()[name].params if each.param_type_name == "option")
    pages = [path for path in (ROOT / "docs").glob("*.md") if path.name != "reference.md"]
    assert any(f"knflow {name}" in path.read_text(encoding="utf-8") for path in pages)


def test_the_list_of_commands_has_whole_summaries():
    listed = " ".join(knflow_command("--help").stdout.split())
    assert "status List each stage of the last build as done, failed, stale, running or" in listed
    assert "... " not in listed.partition("Commands:")[2]


@pytest.mark.cross_section
def test_version_and_completion():
    assert knflow.__version__ in knflow_command("--version").stdout
    asked = {
        "_KNFLOW_COMPLETE": "bash_complete",
        "COMP_WORDS": "knflow build --smoothing ka",
        "COMP_CWORD": "3",
    }
    assert process(KNFLOW, env=os.environ | asked).stdout == "plain,katz\n"


def test_predict_loads_neither_kernels_nor_luigi(sample_folder):
    imports = process(
        sys.executable, "-X", "importtime", KNFLOW, "predict", "今", "-m", sample_folder
    ).stderr
    assert not re.search(r"\| +(numba|pandas|luigi)\n", imports)


def test_predict_in_a_pipe(sample_folder):
    assert list(knflow_json("predict", "今天天", "-m", sample_folder)[0]) == [
        "token",
        "probability",
    ]
    lines = knflow_command(
        "predict", "-k", 1, "-m", sample_folder, input="今天天\n我\n"
    ).stdout.split()
    assert lines[::2] == ["气", "们"]


def test_a_closed_pipe_ends_a_command_quietly(sample_folder):
    text = write_lines("long.txt", SAMPLE_LINES * 200)
    process(KNFLOW, "score", text, "-m", sample_folder)  # A first run says that it compiles.
    script = '"$0" score "$1" -m "$2" | head -1; echo "${PIPESTATUS[0]}"'
    done = process("bash", "-c", script, KNFLOW, text, sample_folder)
    assert (done.stdout.split()[1:], done.stderr) == (["141"], "")


@pytest.mark.cross_section
@posix_only
def test_bars_on_a_terminal_and_plain_lines_elsewhere():
    assert "\x1b" not in process(KNFLOW, "build", SAMPLE, "--no-sqlite").stderr
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [KNFLOW, "build", SAMPLE], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        while b"Try:" not in shown:
            shown += os.read(ours, 1 << 16)
    os.close(ours)
    assert "━".encode() in shown


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert 'pip install ".[serve]"' in knflow_command("serve", status=1).stderr


def typed(model, keys):
    """The line that these keys leave at the prompt, and what is shown above it."""
    with create_pipe_input() as pipe, create_app_session(pipe, DummyOutput()):
        prompt = Prompt(model, 5, "precise", bos=True)
        pipe.send_text(f"{keys}\r")
        line = prompt._session.prompt()
        return line, "".join(text for _, text in prompt._message())


@pytest.mark.cross_section
def test_the_prompt(sample_model):
    assert typed(sample_model, "今天天1")[0] == "今天天气"
    assert typed(sample_model, "今天天\x1b17")[0] == "今天天17"
    for keys, mode in (("今天天", "precise"), ("今天天\t", "fast"), ("\t今天天\t", "precise")):
        expected = [token for token, _ in sample_model.predict("今天天", mode=mode)]
        shown = typed(sample_model, keys)[1]
        assert (re.findall(r"\d (\S) ", shown), shown.endswith(f"{mode}> ")) == (expected, True)
        assert typed(sample_model, f"{keys}4")[0] == f"今天天{expected[3]}"
    words = knflow.train(["a bee c"], unit="word")
    assert typed(words, "a 11")[0] == "a bee c "
    assert typed(words, "a b1")[0] == "a bee "


def test_a_list_flag_takes_every_number_and_no_folder(sample_folder, monkeypatch):
    flags = ["--weights", "0.999", "1e-3", "-o", "mixed.json"]
    knflow_command("mix", sample_folder, sample_folder / "model.sqlite", *flags)
    assert [weight for _, weight in knflow.Model("mixed.json").components] == [0.999, 0.001]
    monkeypatch.chdir(write("corpus/a.txt", "甲乙丙\n").parent)
    assert "Kept 1 line" in knflow_command("build", "--prune", 0, 0, 1, ".").stderr
