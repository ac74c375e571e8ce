"""--unit prose, and the completion of words."""

import re
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import knflow_command, knflow_json, random_lines, write_lines

import knflow
from knflow.options import TextOptions
from knflow.query.completion import with_completion
from knflow.text.cleaning import continued, split_tokens

PROSE = TextOptions("prose")
LINES = [
    "In the United States, people don't write e-mail.",
    'He said: "In the United States (and Canada) it costs $3.14!"',
    "In the United Kingdom, the Statue stands.",
    "The United Stations are in the United States.",
]


@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        ("States, States.", "States , States ."),
        ("don't don’t 3.14 e-mail 1,000 10:30", "don't don’t 3.14 e-mail 1,000 10:30"),
        ("'tis the dogs' (a,b)", "' tis the dogs ' ( a , b )"),
        ("wait...what--no?!", "wait ... what -- no ? !"),
        ("U.S. cafe\u0301, नमस्ते।", "U.S . cafe\u0301 , नमस्ते ।"),
        ("a <unk> b<unk>", "a <unk> b < unk >"),
        ("<b> <sx <3", "< b > < sx < 3"),
        ("\ufeff“Yes”\xa0👍🏽", "“ Yes ” 👍🏽"),
    ],
)
def test_tokens(text, tokens):
    assert split_tokens(text, PROSE) == tokens.split()
    model = knflow.train([text, "x"], unit="prose")
    assert set(model.vocabulary) == {"<unk>", "</s>", "x", *tokens.split()}
    assert model.score(text) == pytest.approx(model.score_many([tokens])[0])


def twin(text):
    """One regular expression. Accents are hidden first, as they go with the character before."""
    word = r"\w(?:\w|[-'’&.](?=\w)|(?<=\d)[,:](?=\d))*"
    assert not any(unicodedata.category(each) in ("Mn", "Cf") for each in text)
    return re.findall(rf"{word}|\.+|-+|\S", text)


@settings(max_examples=300)
@given(st.text("ab1é天_'’-&.,:(“$ \t\xa0😀", max_size=14))
def test_the_kernel_splits_as_its_twin(text):
    assert split_tokens(text, PROSE) == twin(text)


@pytest.mark.parametrize(
    "line",
    [
        *LINES,
        "She said 'no', and/or the dogs' 50% [sic] left...",
        "“Why?” he asked; no one knew.",
        "Ask AT&T—now, @ann, or me@a.example.",
    ],
)
def test_tokens_are_joined_as_they_were_written(line):
    assert continued("", split_tokens(line, PROSE), PROSE) == line


def test_generate_writes_prose():
    knflow_command("build", write_lines("a.txt", LINES * 9), "--unit", "prose", "--order", 8)
    assert knflow_json("generate", "He said", "--top-k", 1) == [LINES[1]]


@pytest.mark.parametrize("unit", ["prose", "word"])
def test_the_command_completes(unit):
    knflow_command("build", write_lines("a.txt", LINES), "--unit", unit, "--lowercase")
    rows = knflow_json("predict", "In the United St", "--complete")
    assert rows[0]["token"].startswith("states")
    assert all(row["token"].startswith("st") for row in rows)
    assert knflow_json("predict", "In the United Zq", "--complete") == []
    assert knflow_json("predict", "the United ", "--complete") == knflow_json(
        "predict", "the United"
    )


def test_what_counts_as_unfinished():
    model = knflow.train(LINES, unit="prose")
    assert model.complete("people don'")[0].token == "don't"
    assert model.complete("people don’") == model.complete("people don'")
    assert model.complete("it costs $3")[0].token == "3.14"
    assert model.complete("United States,") == model.predict("United States,")
    assert model.complete("(Ca")[0] == ("Canada", model.probability("Canada", "<s> ("))
    assert with_completion("the United St", "States", PROSE) == "the United States "
    assert with_completion("the States ", ",", PROSE) == "the States, "
    assert with_completion("the States ", "(", PROSE) == "the States ("
    characters = knflow.train(["ab", "ac"])
    assert characters.complete("a") == characters.predict("a")


@pytest.mark.parametrize(
    ("smoothing", "form"),
    [
        *(("modified-kn", form) for form in ("knm", "sqlite", "arpa", "bin", "json")),
        *((smoothing, "knm") for smoothing in ("katz", "laplace", "mle", "stupid-backoff")),
    ],
)
def test_completions_are_exact(smoothing, form):
    words = iter(random_lines(1, 6000, "abéc", 6))
    lines = [" ".join(next(words) for _ in range(6)) for _ in range(1000)]
    model = knflow.train(lines, unit="word", smoothing=smoothing)
    if form == "json":
        model.save("part.knm")
        model = knflow.mix([knflow.Model("part.knm")] * 2, weights=[1, 2])
    model.save(f"model.{form}")
    model = knflow.Model(f"model.{form}")
    for line in [*lines[:6], "zz zz zz a"]:
        before, _, word = line.rpartition(" ")
        every = dict(zip(model.vocabulary, model.distribution(before), strict=True))
        for prefix in (word[:1], word[:2], word[:4], f"{word}q"):
            for k in (1, 5, 70):
                fitting = sorted(each for each in every if each.startswith(prefix))
                expected = sorted(fitting, key=lambda each: -every[each])[:k]
                found = model.complete(f"{before} {prefix}", k)
                assert [each.token for each in found] == expected
                assert [each.probability for each in found] == pytest.approx(
                    [every[each] for each in expected]
                )


def test_completions_by_count_are_the_predictions_that_fit():
    model = knflow.train(LINES, unit="prose")
    every = model.predict("the United", 99, mode="fast")
    fitting = [each for each in every if each.token.startswith("S")]
    assert model.complete("the United S", 9, mode="fast") == fitting
