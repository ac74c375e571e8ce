"""Options that a message advises give the text that is meant. If none does, none is advised."""

import json
import re
import shlex
import textwrap

import pytest
from click.testing import CliRunner
from support import SAMPLE_LINES, knflow_command, knflow_json, lines_read, write, write_lines

import knflow
from knflow.options import ReadOptions
from knflow.text.sources import find_sources
from knflow.text.splits import SplitReader, splits_of
from workflows.cli import cli

ENGLISH = [f"The {n} boat is late, and we wait on the quay." for n in ("red", "old", "next") * 4]
CHINESE = SAMPLE_LINES[:12]
PAIRS = list(zip(ENGLISH, CHINESE, strict=True))
TMX = "".join(
    f'<tu><tuv xml:lang="en"><seg>{a}</seg></tuv><tuv xml:lang="de"><seg>Ja.</seg></tuv></tu>\n'
    for a in ENGLISH
)


def advised(path):
    """What `preview` says about a file, and the options that it names."""
    said = CliRunner().invoke(cli, ["preview", str(path), "--unit", "kenlm"]).stderr
    flags = re.findall(r"--([\w-]+) ('.*?'|\S+)", said)
    return said, {flag.replace("-", "_"): shlex.split(value)[0] for flag, value in flags}


def rows(shape, header=""):
    return header + "".join(shape.format(k=k, en=a, zh=b) for k, (a, b) in enumerate(PAIRS, 1))


def test_every_shared_form(data):
    folder = data / "more-forms"
    for row in (folder / "INDEX.tsv").read_text(encoding="utf-8").splitlines()[1:]:
        name, verdict, options, _ = row.split("\t")
        said, advice = advised(path := folder / name)
        if verdict == "refuse":
            assert options in said
            continue
        expected = (folder / f"{name}.expected.txt").read_text(encoding="utf-8").splitlines()
        if verdict == "read-as-text":
            assert lines_read(path, format="text") == expected
        elif said and not advice:
            assert verdict == "not-silent", name
        else:
            assert advice in ({}, json.loads(options)), name
            assert lines_read(path, **advice) == expected, name


@pytest.mark.parametrize("times", [1, 400])
@pytest.mark.parametrize(
    ("name", "header", "content", "expected"),
    [
        ("a.txt", "src\ttrg\n", rows("{en}\t{zh}\n"), ENGLISH),
        ("a.txt", "", rows("{zh}\t{en}\n"), CHINESE),
        ("a.csv", "label,the review\n", rows('x{k},"{en}"\n'), ENGLISH),
        ("a.tsv", "topic\theadline\n", rows("sport\t球赛开始\n"), ["球赛开始"] * 12),
        ("a.jsonl", "", rows('{{"id": "a-{k}", "t": {{"en": "{en}", "zh": "{zh}"}}}}\n'), ENGLISH),
        ("a.jsonl", '{"version": 1}\n', rows('{{"text": "{zh}"}}\n'), CHINESE),
        ("a.json", "", rows("{zh}\n"), CHINESE),
        ("a.txt", "", "".join(s.replace(" ", "\tNN\n") + "\tVB\n\n" for s in ENGLISH), ENGLISH),
        ("a.tsv", "", "".join("\tn\n".join(s) + "\tw\n\n" for s in CHINESE), CHINESE),
        ("a.txt", "", f"{textwrap.fill(' '.join(ENGLISH), 70)}\n\n", [" ".join(ENGLISH)]),
        ("a.txt", "", f"{textwrap.fill(''.join(CHINESE), 30)}\n\n", ["".join(CHINESE)]),
    ],
    ids=range(11),
)
def test_advice_gives_the_text_and_shows_its_start(name, header, content, expected, times):
    content += "\n" * content.endswith("\n\n") + content * (times - 1)
    said, advice = advised(write(name, header + content))
    assert advice
    assert lines_read(name, **advice) == expected * times
    assert f'starts "{expected[0][:30]}' in said


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.xml", f'<?xml version="1.0"?>\n<tmx version="1.4">\n<body>\n{TMX}', "TMX"),
        ("a.xlf", '<xliff version="1.2"><file><source>A b.</source></file></xliff>', "XLIFF"),
        ("a.xml", TMX, "several languages"),
        ("a.xml", rows("<item><n>{k}</n><body>{en}</body></item>\n"), "XML"),
        ("a.sgm", rows("<seg>{en}</seg>\n<seg>{zh}</seg>\n"), "markup"),
        ("a.txt", rows("- id: {k}\n  text: {en}\n"), "YAML"),
        ("a.po", rows('msgid "{en}"\nmsgstr "{zh}"\n\n'), "gettext"),
        ("a.sbv", rows("0:00:01.000,0:00:02.000\n{en}\n\n"), "subtitles"),
        ("a.txt", "".join(f"{each}\tO\n" for each in "".join(CHINESE)), "a token with its tags"),
        ("a.csv", rows("{k},{en}\n{k},Yes\n{k},No\n{k},Oh\n", "id,text\n"), "3 cells under 2"),
        ("a.sub", rows("{{{k}00}}{{{k}90}}{en}\n"), "a time"),
        ("a.txt", rows("{k}0.{en}\n"), "an id"),
        ("a.txt", rows("{en} ||| {zh}\n"), "translation"),
        ("a.tsv", rows("{k}\teng\t{en}\n{k}\tdeu\tDas Boot kommt heute spät.\n"), "languages"),
        ("a.jsonl", rows('{{"url": "https://example.org/{k}"}}\n'), "The fields are: 'url'"),
        ("a.jsonl", rows('{{"text": {k}}}\n'), "not a string"),
    ],
    ids=range(16),
)
def test_nothing_is_advised_if_nothing_gives_clean_text(name, content, kind):
    said, advice = advised(write(name, content))
    assert kind in said
    assert not advice


@pytest.mark.parametrize(
    "lines",
    [
        [*ENGLISH[:6], "", *ENGLISH[:6]],
        [*(f"- {each}" for each in ENGLISH), "", "Notes:", "- That is all."],
        ["The harbour wall is like a sleeping town", "That waits. The tide is slow, and so"] * 5,
        ["Vitamin B", "Plan B", "", "Type O", "Size S", "Good luck", "Yes sir"],
        ["白日依山尽，黄河入海流。欲穷千里目，更上一层楼。"] * 5 + ["", "完"],
        [f"<s>{each}{each}</s>" for each in CHINESE[:1] * 9],
        ["we wait on the quay for the boat which is late"] * 9 + ["", "yes"],
    ],
    ids=range(7),
)  # fmt: skip
def test_a_near_miss_draws_no_warning(lines):
    assert advised(write_lines("a.txt", lines))[0] == ""


def test_a_doubtful_encoding_is_shown_each_way():
    said, _ = advised(write("a.txt", "困难\n".encode("gbk")))
    assert 'Pass --encoding gb18030 if it says "困难"' in said
    with pytest.raises(knflow.InputError, match=f'--encoding gb18030 if it says "{CHINESE[0]}'):
        lines_read("a.txt", rows("{zh}\n").encode("gbk"), encoding="utf-8")


MARKED = ["<s> {} </s>", "<s>{}</s>", "<s> {} </s> (an4-0001)", '{{"text": "<s>{}</s>"}}']


@pytest.mark.parametrize("shape", MARKED)
@pytest.mark.parametrize("unit", ["char", "word", "prose", "jieba"])
def test_marks_around_the_lines_are_boundaries(shape, unit):
    path = write_lines("a.txt", map(shape.format, CHINESE))
    plain = write_lines("b.txt", CHINESE)
    shown = knflow_json("preview", path, plain, "--unit", unit)
    assert shown[0]["sentences"] == shown[1]["sentences"]
    model = knflow.train(path, unit=unit)
    assert model.to_frame().equals(knflow.train(CHINESE, unit=unit).to_frame())
    assert model.score_many(path) == model.score_many(CHINESE)


def test_marks_in_every_command(sample_folder):
    lines = ["A title", *(f"<s>{line}</s>" for line in CHINESE), "<s>你好</s> <s>再见</s>"]
    path = write_lines("a.txt", lines)
    assert lines_read(path) == ["A title", *CHINESE, "你好", "再见"]
    assert lines_read(path, format="text") == lines
    assert knflow_json("preview", path, "--unit", "kenlm")[0]["sentences"][1] == [lines[1]]
    kept = knflow_command("filter", path, "-m", sample_folder, "--percentile", 100).stdout
    assert kept.splitlines() == lines
    splits = splits_of(find_sources([path])[0], 99)
    assert b"<s>" not in b"".join(SplitReader(splits, ReadOptions()).chunks(99))


@pytest.mark.parametrize("start", [b"Trie Language Model\x03", b"\x11\0\0\0Darpa Trigram LM\0"])
def test_a_sphinx_model_is_refused_by_name(start):
    with pytest.raises(knflow.ModelError, match=r"CMU Sphinx.*sphinx_lm_convert -i en\.lm\.bin"):
        knflow.Model(write("en.lm.bin", start + bytes(99)))


@pytest.mark.parametrize("more", [[], ["--prune", "0", "1"]])
def test_lmplz_names_the_flag_for_a_file(more):
    assert "--text a.txt" in knflow_command("lmplz", "-o", 2, *more, "a.txt", status=2).stderr
