"""The options that change the text or the vocabulary."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SAMPLE_LINES, knflow_command, write

import knflow

LINES = SAMPLE_LINES[:60]
TEXT = "".join(f"{line}\n" for line in LINES)


@pytest.mark.parametrize(
    ("options", "raw", "plain"),
    [
        ({"normalize": "nfkc"}, ["ＡＢ１２ ﬁ"], ["AB12fi"]),
        ({"lowercase": True, "unit": "word"}, ["The CAT"], ["the cat"]),
        ({"clean": "sogou"}, ["好abc１2，!"], ["好１，"]),
        ({"clean": "sogou", "unit": "word"}, ["好a 的"], ["好 的"]),
        (
            {"split_sentences": True},
            ["他说：“好！”走吧。对吗？！嗯"],
            ["他说：“好！”", "走吧。", "对吗？！", "嗯"],
        ),
        (
            {"split_sentences": True, "unit": "word"},
            ["Dr. J. Li paid 3.50. Why? Go."],
            ["Dr. J. Li paid 3.50.", "Why?", "Go."],
        ),
        ({"unit": "jieba"}, ["我们去公园散步"], ["我们 去 公园 散步"]),
    ],
)
def test_text_options_apply_to_training_and_to_queries(options, raw, plain):
    knflow.train(raw, **options).save("model.knm")
    model = knflow.Model("model.knm")
    expected = knflow.train(plain, unit="word" if "unit" in options else "char")
    assert model.to_frame().equals(expected.to_frame())
    assert model.score(raw[0]) == pytest.approx(sum(expected.score_many(plain)))
    assert model.predict(raw[0])[0] == expected.predict(plain[-1])[0]


@given(st.lists(st.text("ab", min_size=1, max_size=3), min_size=1), st.integers(1, 5))
def test_dedupe_keeps_the_first_of_each_line(lines, size):
    from knflow.options import TextOptions
    from knflow.text.dedupe import dedupe
    from knflow.text.report import ReadingReport

    chunks = [
        "".join(f"{line}\n" for line in lines[at : at + size]).encode()
        for at in range(0, len(lines), size)
    ]
    kept = b"".join(dedupe(chunks, TextOptions(), ReadingReport()))
    assert kept.decode().split() == list(dict.fromkeys(lines))


def test_dedupe_applies_to_perplexity_but_not_to_score():
    model = knflow.train(["ab", "ab", "c"], dedupe=True)
    assert model.to_frame().equals(knflow.train(["ab", "c"]).to_frame())
    assert model.evaluate(["ab", "ab"]).tokens == 3
    assert len(model.score_many(["ab", "ab"])) == 2


@pytest.mark.parametrize("options", [{"min_count": 2}, {"vocab_size": 2}, {"vocab": "words.txt"}])
def test_tokens_outside_the_vocabulary_are_counted_as_unk(options):
    write("words.txt", "\ufeffa 3\r\nb 2\r\n")
    model = knflow.train(["a b a c", "b a d"], unit="word", **options)
    assert model.to_frame().equals(
        knflow.train(["a b a <unk>", "b a <unk>"], unit="word").to_frame()
    )


@pytest.mark.parametrize(
    ("text", "unit", "advice"),
    [
        ("the quick brown fox jumps over the lazy dog\n" * 3, "char", "--unit word"),
        (TEXT, "word", "--unit char"),
    ],
)
def test_a_unit_that_looks_wrong_gets_a_warning(text, unit, advice):
    assert advice in knflow_command("build", write("a.txt", text), "--unit", unit).stderr
    assert "looks like" not in knflow_command("build", "a.txt", "--unit", advice.split()[1]).stderr


@pytest.mark.parametrize("name", ["a.arpa", "a.binary"])
def test_unspaced_chinese_for_a_model_of_words_is_warned_of(name):
    knflow.train(["今天 天气 很 好", "我们 今天 去 公园"], unit="word").save(name)
    if name == "a.arpa":  # As another toolkit writes it, with no word on the unit.
        text = Path(name).read_text(encoding="utf-8")
        write(name, text[text.index("\\data\\") :])

    def score(text, *flags):
        return knflow_command("score", "-m", name, *flags, input=text)

    assert "--unit jieba" in score("我们今天去公园").stderr
    spaced, split = score("我们 今天 去 公园"), score("我们今天去公园", "--unit", "jieba")
    assert float(split.stdout.split()[0]) == float(spaced.stdout.split()[0])
    assert "jieba" not in spaced.stderr + split.stderr
    predicted = knflow_command("predict", "我们今天去", "-m", name, "--unit", "jieba").stdout
    assert predicted.split()[0] == "公园"
    assert "--unit jieba" in knflow_command("query", name, input="我们今天去公园").stderr
    asked = knflow_command("query", name, "--unit", "jieba", input="我们今天去公园\n")
    assert asked.stdout == knflow_command("query", name, input="我们 今天 去 公园\n").stdout
    pool = "他们明天回学校\n我们今天去公园\n"
    chosen = knflow_command("select", "-k", 1, "-m", name, "--unit", "jieba", input=pool)
    assert (chosen.stdout, "jieba" in chosen.stderr) == ("我们今天去公园\n", False)
