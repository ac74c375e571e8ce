"""Text as a recogniser spells it, and the lists of words that its decoder needs."""

import re
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import knflow_command, write_lines

import knflow
from knflow.text.transcripts import only_letters

FLAGS = ["--unit", "word", "--uppercase", "--clean", "letters"]


def slow_letters(line):
    marked = ""
    for each in line:
        kind = unicodedata.category(each)[0]
        is_letter = kind == "L" or (kind == "M" and marked[-1:] not in ("", " ", "'"))
        marked += "'" if each in "'’ʼ" else each if is_letter else " "
    return " ".join(re.findall(r"[^ ']+(?:'[^ ']+)*", marked))


@given(st.lists(st.text("ab'’ʼ -_4²é\u0301कि汉𠀀🙂\ufe0f\t", max_size=12), max_size=4))
def test_letters_agree_with_their_slow_twin(lines):
    assert only_letters("\n".join(lines)) == "\n".join(map(slow_letters, lines))


@pytest.mark.parametrize(
    ("unit", "text", "tokens"),
    [
        ("word", "'We’re well-known,' said Q4's café.", "WE'RE WELL KNOWN SAID Q S CAFÉ"),
        ("word", "the <unk> isn't <b>", "THE <unk> ISN'T B"),
        ("word", "so\xadft می\u200cخواهم", "SOFT می\u200cخواهم"),
        ("char", "it's 4, ß", "I T ' S S S"),
    ],
)
def test_capitals_and_letters(unit, text, tokens):
    model = knflow.train([text], unit=unit, uppercase=True, clean="letters")
    assert model.tokenize(text) == tokens.split()
    assert set(model.vocabulary) == {"<unk>", "</s>", *tokens.split()}


def test_one_case_takes_the_place_of_the_other():
    corpus = write_lines("train.txt", ["a B"])
    assert "Pass one" in knflow_command("build", corpus, *FLAGS, "--lowercase", status=2).stderr
    knflow_command("build", corpus, "--unit", "word", "--lowercase")
    knflow_command("rerun", "--uppercase")
    assert knflow_command("vocabulary").stdout == "A\nB\n"


@pytest.mark.parametrize("name", ["output/model.knm", "output/model.sqlite"])
def test_the_vocabulary_with_counts_and_as_a_lexicon(name):
    knflow_command("build", write_lines("train.txt", ["we're up, up", "a <unk> up a"]), *FLAGS)

    def printed(*flags):
        return knflow_command("vocabulary", "-m", name, *flags).stdout

    assert printed() == "A\nUP\nWE'RE\n"
    assert printed("--counts") == "UP\t3\nA\t2\nWE'RE\t1\n"
    assert printed("--lexicon") == "A\tA |\nUP\tU P |\nWE'RE\tW E ' R E |\n"
    knflow.convert(name, "model.bin")
    assert (
        sorted(knflow_command("vocabulary", "-m", "model.bin").stdout.split()) == printed().split()
    )
    assert "counts" in knflow_command("vocabulary", "-m", "model.bin", "--counts", status=1).stderr
