"""The examples in the manual, run in order, a page at a time.

In a `console` block, lines after `$ ` are commands and the rest must appear in what they print.
`python` and `sql` blocks must run. `sh` blocks, which install or serve, are not run.
"""

import os
import re
import sys
from pathlib import Path

import pytest
from stand_in import with_stand_in
from support import ROOT, SAMPLE_LINES, process, query, required, write_lines

PAGES = [*sorted(ROOT.glob("README*.md")), *sorted((ROOT / "docs").glob("*.md"))]
SPEECH = ROOT / "docs" / "speech.md"


def blocks(page):
    return re.findall(r"(?ms)^```(console|python|sql)\n(.*?)^```", page.read_text(encoding="utf-8"))


def run_command(command):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    return process("bash", "-c", f"{{ {command}\n}} 2>&1", env=environment).stdout


def write_the_readers_files():
    write_lines("train.txt", [line for number, line in enumerate(SAMPLE_LINES) if number % 10 < 8])
    write_lines("dev.txt", SAMPLE_LINES[8::10])
    write_lines("test.txt", SAMPLE_LINES[9::10])


def run_console(text):
    for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", text):
        printed = " ".join(run_command(command).split())
        for line in shown.splitlines():
            assert " ".join(line.split()) in printed, command


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != SPEECH], ids=lambda page: page.name
)
def test_the_examples(page):
    write_the_readers_files()
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "sql":
            assert query("output/model.sqlite", text)
        run_console(text)


@pytest.mark.slow
def test_the_steps_for_speech_on_real_audio(data):
    for module in (
        "transformers",
        "soundfile",
        "jiwer",
        "ctc_beam_decoder",
        "pyctcdecode",
        "kaldilm",
    ):
        required(module)
    Path("speech").symlink_to(data / "speech")
    Path("news.txt").symlink_to(data / "ptb" / "train.txt")
    for _, text in blocks(SPEECH):
        run_console(text)
    script = [text for language, text in blocks(SPEECH) if language == "python"]
    script.append("import kenlm; print(kenlm.Model.__module__, alone, helped, in_python)")
    python = with_stand_in(Path("environment").resolve()) / "python"
    print(printed := process(python, "-c", "\n".join(script)).stdout)
    module, *rates = printed.splitlines()[-1].split()
    alone, helped, in_python = map(float, rates)
    assert module == "knflow.kenlm"
    assert max(helped, in_python) < 0.39 < 0.48 < alone
    assert Path("G.fst").stat().st_size > 1_000_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
    link = f"docs/{page.name}" if page.parent.name == "docs" else page.name
    assert page == PAGES[0] or f"({link})" in PAGES[0].read_text(encoding="utf-8")
