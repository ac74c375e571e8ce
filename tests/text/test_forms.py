"""Corpus files as people download them, from several producers, and prose that only looks so."""

import gzip
import json
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner
from support import (
    knflow_command,
    knflow_json,
    lines_read,
    process,
    required,
    write,
    write_lines,
    zipped,
)

import knflow
from knflow.options import FORMATS
from workflows.cli import cli

A, B, C = "The boat is late.", "We wait on the quay.", "Nobody minds at all."


def test_every_shared_form(data):
    rows = (data / "forms" / "INDEX.tsv").read_text(encoding="utf-8").splitlines()[1:]
    for name, verdict, options, what in (row.split("\t") for row in rows):
        path = data / "forms" / name
        if verdict == "refuse":
            assert options in knflow_command("build", path, status=1).stderr
            continue
        expected = Path(f"{path}.expected.txt").read_text(encoding="utf-8").split()
        given = json.loads(options)
        assert " ".join(lines_read(path, **given)).split() == expected, name
        flags = [
            each for key, value in given.items() for each in (f"--{key.replace('_', '-')}", value)
        ]
        shown = knflow_json("preview", path, *flags, "--unit", "word")
        assert shown[0]["sentences"][0][0] == expected[0], name
        done = CliRunner().invoke(cli, ["preview", str(path), "--unit", "jieba"])
        if "near miss" in what:
            assert not done.stderr, name
        elif given and (done.exit_code or " ".join(lines_read(path)).split() != expected):
            assert any(flag in done.stderr for flag in flags[::2]), name


WORD = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'


TOKEN = "\t_\tX\t_\t_\t0\tdep\t_\t_\n"


def docx(body, start=""):
    document = f"{start}<w:document {WORD}><w:body>{body}</w:body></w:document>"
    return zipped({"[Content_Types].xml": "<Types/>", "word/document.xml": document})


def tokens(shape, gap="\n"):
    """The sentences A, B and C with a token a line."""
    return gap.join(
        "".join(
            shape.format(k=k, word=word, tag="B-MISC" if k == 1 else "O")
            for k, word in enumerate(line.split(), 1)
        )
        for line in (A, B, C)
    )


def warc(kind, text):
    head = f"WARC/1.0\r\nWARC-Type: {kind}\r\nWARC-Target-URI: u\r\n"
    return f"{head}Content-Length: {len(text.encode())}\r\n\r\n{text}\r\n\r\n".encode()


def epub(**more):
    items = '<item id="b" href="b%20b.html"/><item id="a" href="../a.html"/>'
    items += '<item id="n" href="n.html" properties="nav"/>'
    spine = "".join(f'<itemref idref="{each}"/>' for each in "nab")
    return zipped(
        {
            "META-INF/container.xml": '<c><rootfile full-path="x/o.opf"/></c>',
            "x/o.opf": f'<p xmlns="o"><manifest>{items}</manifest><spine>{spine}</spine></p>',
            "a.html": f"<html><head><title/></head><body><p>{A}</p></body></html>",
            "x/b b.html": f"<p>{B}<br/>{C}</p>",
            **more,
        }
    )


# The format, a name and the content. Each has the sentences A, B and C.
FORMS = [
    ("wikiextractor", "wiki", f'<doc id="1" title="a > "b"">\n{A}\n</doc>\n<doc id="2">\n'
     f'{B}&lt;br&gt;\n\n&lt;a href="x"&gt;{C}&lt;/a&gt;__NOTOC__\n</doc>\n'),
    ("kaldi", "a.txt", f"BAC009S0002W0122 {A}\nBAC009S0002W0123   {B}\nBAC009S0003W0001\t{C}\n"),
    ("kaldi", "text", f"utt1 {A}\nutt2\nutt3 {B}\nutt4 {C}\n"),
    ("kaldi", "a.txt", f"19-198-0000 {A}\n19-198-0001 {B}\n19-198-0002 {C}\n"),
    ("tagged", "ca01",
     "\tThe/at boat/nn is/bez late./jj-tl\n\nWe/ppss wait/vb on/in the/at quay./nn\n"
     "Nobody/pn minds/vbz at/in all./abn\n"),
    ("tagged", "a.txt",
     "[ The_DT boat_NN ] is_VBZ late._JJ\nWe_PRP wait_VBP on_IN the_DT quay._NN\n"
     "Nobody_NN minds_VBZ at_IN all._DT\n"),
    ("conllu", "a.txt",
     "\n".join("".join(f"{k}\t{word}{TOKEN}" for k, word in enumerate(line.split(), 1))
     for line in (A, B, C))),
    ("subtitles", "a.txt",
     f"1\n00:00:01,0 --> 00:00:02,0 X1:1 X2:2\n{{\\an8}}<font color=red>{A}</font>\n"
     f"2\n0:00:03.000 --> 0:00:04.000\nWe wait\non the quay.\n\n{C}\n"),
    ("subtitles", "a",
     f"WEBVTT - a film\n\nSTYLE\n::cue {{ }}\n\nfirst cue\n00:01.000 --> 00:02.000\n"
     f"<v Al>{A}</v>\n<v Bo>{B}\n\nNOTE\nno --> text\n\n00:03.000 --> 00:04.000\n<c.x>{C}</c>\n"),
    ("subtitles", "a.vtt",
     f"WEBVTT\n\n00:01.000 --> 00:02.000\n \nThe<00:01.500><c> boat is late.</c>\n\n"
     f"00:02.000 --> 00:03.000\n{A}\n{B}\n\n00:03.000 --> 00:04.000\n{B}\n{C}\n"),
    ("html", "a",
     f"<!-- saved --><HTML><TITLE>t</TITLE><BODY><ul><li>{A}<li>We\n  wait <b>on</b> the "
     f"qu&shy;ay.<span hidden>no</span></ul></body></html><html><td>{C}<script>x<y</script>"),
    ("html", "a.htm", "<font>" * 5000 + f"<pre>{A}\n{B}</pre>{C}"),
    ("wet", "a.gz", b"".join(map(gzip.compress, [warc("warcinfo", "a: b"),
     warc("conversion", f"{A}\n{B}\n"), warc("conversion", ""), warc("conversion", C)]))),
    ("epub", "a", epub()),
    ("docx", "a.gz", gzip.compress(docx(
        f"<w:p><w:pPr><w:tabs><w:tab/></w:tabs></w:pPr><w:r><w:t>{A}</w:t><w:br/></w:r><w:del><w:r>"
        f"<w:delText>no</w:delText></w:r></w:del><w:ins><w:r><w:t>{B}</w:t></w:r></w:ins></w:p><w:tbl>"
        f"<w:tr><w:tc><w:p><w:r><w:instrText>no</w:instrText><w:t>{C}</w:t></w:r></w:p></w:tc></w:tr></w:tbl>"))),
    ("subtitles", "a.txt",
     "; by hand\n[Script Info]\n[V4 Styles]\nFormat: Name, Fontname\n[Events]\n"
     f"Format: Marked, Start, End, Text\nDialogue: Marked=0,0:00:01.00,0:00:02.00,{{\\i1}}{A}\n"
     f"Dialogue: Marked=1,0:00:01.00,0:00:02.00,{A}\nComment: 0,0:00:01.00,0:00:02.00,no\n"
     "Dialogue: 0,0:00:03.00,0:00:04.00,{\\p1}m 0 0 l 9 9{\\p0}We\\hwait\\Non the quay.{note}\n"
     f"Dialogue: 0,0:00:05.00,0:00:06.00,{C}\n[Fonts]\nfontname: a.ttf\n"),
    ("subtitles", "a.txt",
     f"[ti:Boat]\n[offset:+500]\n[00:01.00][01:01.00]{A}\n[00:02]\n"
     f"[00:03.000]<00:03.00> We <00:03.50> wait on the quay.\n[00:04:50]{C}\n"),
    ("subtitles", "a.vtt",
     f"WEBVTT\n\n00:01.000 --> 00:02.000\nThe <ruby.a>boat<rt.loud.x>no</rt></ruby> is late.\n\n"
     f"00:02.000 --> 00:03.000\n<ruby>We<rt.a>no</ruby> wait on the quay.\n\n"
     f"00:03.000 --> 00:04.000\n<ruby>{C}<rt>no\n"),
    ("conll", "eng.train", "-DOCSTART- -X- -X- O\n\n" + tokens("{word} NN I-NP {tag}\n")),
    ("conll", "a.tsv", "# a comment\n" + tokens("{k}\t{word}\t{tag}\tO\n", "\t\n")),
    ("conll", "a.conll", "# id 1\tdomain=en\n" + tokens("{word} _ _ {tag}\n")),
    ("conll", "a.tsv", "#\thttp://example.org\t[2009]\n" + tokens("{k}\t{word}\t{tag}\n")),
    ("conll", "a.bmes", tokens("{word} {tag}\n  O\n")),
    ("subtitles", "a.lrc", f'{{"t":0,"c":[]}}\n[00:01.00]{A}\n[00:02.00]{B}\n[00:03.00]{C}\n'),
    ("conll", "a.bio", tokens("{tag}\t{word}\n")),
    ("conll", "dev", tokens("en:{word}\t{tag}\n")),
    ("markdown", "a.md",
     "---\ntitle: No\n---\nThe *boat* is [late][1].[^a] {#id}\n===\n\n    no = 1\n\n"
     "![no](a.png) <https://example.org>\n\n- [x] We `wait` on\n  the <title>quay.\n\n"
     f"~~~\nno\n~~~\n<!-- no -->\n\n| {C} | https://example.org/no |\n|---|---|\n\n[1]: a.html\n"),
    ("markdown", "a.markdown",
     f'+++\ntitle = "No"\n+++\n<div align="center">\n<b>{A}</b><pre>no</pre>\n</div>\n\n'
     f"$$\nx = 1\n$$\n\n> [!NOTE]\n> {B}\n\n[^1]: {C}\n"),
    ("epub", "a.epub", epub(**{"a.html":
     '<!DOCTYPE html [ ]><?a b>c?><h:html><h:script src="a"/><a hidden="" id="a"/><video/>'
     "<h:p>The <![CDATA[boat]]> is late.</h:p><svg:svg><svg:text>no</svg:text></svg:svg>"})),
    ("docx", "a.docx", docx(
        "<w:p><w:pPr><w:rPr><w:del/></w:rPr></w:pPr><w:t>The boat </w:t></w:p>"
        "<w:p><w:pPr><w:rPr><w:ins/></w:rPr></w:pPr><w:t>is late.</w:t></w:p>"
        f"<w:tc><w:p><w:pPr><w:rPr><w:moveFrom/></w:rPr></w:pPr><w:t>{B}</w:t></w:p></w:tc>"
        f"<w:p><w:pPr><w:rPr><w:del/></w:rPr></w:pPr><w:t>{C}</w:t></w:p>")),
    ("fasttext", "a", f"__label__a __label__b-c {A}\n__label__2 , {B}\n{C}\t__label__a\n"),
    ("json", "a", json.dumps([{"text": [A, B]}, {"Text": []}, {"text": [{"text": C}]}])),
    ("tsv", "a.txt", f"id\ttext\n1\t{A}\n2\t\"{B}\n{C}\"\n" + "3\t\n" * 9),
    ("tsv", "a.tsv", f'"id"\t"text"\n1\t"{A}"\n2\t"{B}"\n3\t"{C}"\n'),
]  # fmt: skip


@pytest.mark.parametrize(("format", "name", "content"), FORMS, ids=[form[0] for form in FORMS])
def test_a_form_is_detected_and_read(format, name, content):
    assert lines_read(name, content) == lines_read(name, format=format) == [A, B, C]
    assert knflow_json("preview", name)[0]["format"] == format
    assert lines_read("all.zip", zipped({name: content})) == [A, B, C]
    if isinstance(content, str):
        assert lines_read(name, format="text") == list(filter(None, content.split("\n")))
        assert lines_read(name, content.replace("\n", "\r\n").encode("utf-16")) == [A, B, C]


@pytest.mark.parametrize(("format", "name", "content"), FORMS, ids=[form[0] for form in FORMS])
def test_a_cut_file_gives_text_or_a_message(format, name, content):
    whole = write(name, content).read_bytes()
    for size in range(1, len(whole), len(whole) // 25):
        with suppress(knflow.InputError):
            assert len("".join(lines_read(name, whole[:size], format=format))) <= len(whole) + 99


@pytest.mark.parametrize("format", FORMATS)
def test_a_wrong_format_gives_text_or_a_message(format):
    for _, name, content in FORMS:
        with suppress(knflow.InputError):
            assert all(isinstance(line, str) for line in lines_read(name, content, format=format))


PROSE = [
    [
        "<html> is the root of a page.",
        "<head> comes next, and then <body>.",
        "Close them with care.",
    ],
    ["A380 jets land here.", "B747 jets do not.", "C130 planes did once."],
    ["1914-1918 was a war.", "1939-1945 was another.", "1950-1953 a third."],
    ["and/or", "either/or", "his/her", "km/h"],
    ["WEBVTT is a format for captions.", "It is plain text.", "So is this."],
    ["The prefix __label__ marks a class.", "It is fastText's.", "Nothing more."],
    ["Yes, we wait.", "No, we go.", "Yes, we stay.", "1,000 men left.", "2,500 came back."],
    ["[Applause] Thank you.", "{sic} he wrote.", "<s> a b </s>", "<s> c <unk> </s>"],
    ["[12:30] <ann> hello there", "[12:31] <bob> hello", "[12:31:05] ann has left"],
    ["[Events]", "The fair opens in May.", "Dialogue: a talk between two people."],
    ["Vitamin B", "Plan B", "Type O", "Size S", "Size M"],
    ["# Not a heading, since the name is not .md", "- one *two*", "<s>struck</s> out"],
    ["version https://example.org is out.", "WARC/1.0 is a standard.", "ARROW1 is a magic number."],
]


@pytest.mark.parametrize("lines", PROSE, ids=range(len(PROSE)))
def test_prose_that_looks_like_a_form_stays(lines):
    assert lines_read(write_lines("a.txt", lines)) == lines
    assert knflow_json("preview", "a.txt", "--unit", "word")[0]["format"] == "text"


@pytest.mark.parametrize(
    ("shape", "advice"),
    [
        ("{k}\t{text}", "--format tsv --text-field 2"),
        ("{text}\t{label}", "--format tsv --text-field 1"),
        ("{label},{text}", "--format csv --text-field 2"),
        ("LJ001-{k:04}|{text}", "--format csv --text-field 2"),
        ("{k} {text}", "--format kaldi"),
        ("utt{k} {text}", "--format kaldi"),
        ('<seg id="{k}">{text}</seg>', "--format html"),
        ("{text}<br /><br />{text}", "--format html"),
    ],
)
def test_a_doubt_is_said_by_every_command(shape, advice, sample_folder):
    rows = enumerate([A, B, C] * 4, 1)
    write_lines(
        "a.txt", (shape.format(k=k, text=t, label="pos" if k % 2 else "neg") for k, t in rows)
    )
    for command in (["preview"], ["score", "-m", sample_folder], ["build", "--no-sqlite"]):
        assert advice in knflow_command(*command, "a.txt").stderr
    assert "most lines" not in knflow_command("preview", "a.txt", "--format", "text").stderr
    assert (
        lines_read(
            "a.txt", **dict(zip(["format", "text_field"], advice.split()[1::2], strict=False))
        )[0]
        == A
    )
    script = "import knflow; list(knflow.read_lines('a.txt'))"
    assert advice in process(sys.executable, "-c", script).stderr


@pytest.mark.parametrize(("text", "warns"), [("hi there", 1), ("как дела", 1), ("你 好 a b", 0)])
def test_spaced_words_get_a_warning_however_few(text, warns):
    assert knflow_command("preview", write("a", text)).stderr.count("--unit word") == warns


def test_documents_obey_the_limits(monkeypatch):
    secret = write("secret", "hidden").resolve().as_uri()
    entity = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{secret}">]>'
    for content, cause in (
        (docx("<w:p><w:t>&e;</w:t></w:p>", entity), "entities"),
        (docx("<w:p>" * 999 + "</w:p>" * 999), "damaged"),
        (epub(**{"META-INF/encryption.xml": '<e><CipherReference URI="a.html"/></e>'}), "DRM"),
        (zipped({"mimetype": "odt", "META-INF/manifest.xml": "<a/>"}), "Save it as text"),
        (warc("response", "HTTP/1.1 200 OK"), "WET"),
        (warc("conversion", A)[:-9], "cut off"),
    ):
        with pytest.raises(knflow.InputError, match=cause):
            lines_read("a", content)
    late = docx("<w:p><w:t>a&e;</w:t></w:p>", f"<!--{' ' * 70_000}-->{entity}")
    with suppress(knflow.InputError):
        assert "hidden" not in "".join(lines_read("a", late))
    for module in ("packages", "html", "wet"):
        monkeypatch.setattr(f"knflow.text.readers.{module}.MAX_LINE_BYTES", 99)
    for content in (docx(" " * 999), "<html><p>" + "a\n" * 99, warc("conversion", "a" * 999)):
        with pytest.raises(knflow.InputError, match="limit"):
            lines_read("a", content)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "lxml.etree", None)
    assert ".[documents]" in knflow_command("build", write("a.epub", epub()), status=1).stderr


def test_a_data_sets_paperwork_is_named_and_left_out():
    paperwork = ["README.md", "LICENSE", "a/readme_zh.txt", "dataset_info.json", "MD5SUMS"]
    for name in paperwork:
        write(f"corpus/{name}", "no")
    for name in ("license-plates.txt", "notice.txt"):
        write(f"corpus/{name}", "yes")
    assert lines_read("corpus") == lines_read("corpus/*") == ["yes", "yes"]
    assert lines_read("corpus/README.md") == lines_read("*/README.md") == ["no"]
    said = knflow_command("build", "corpus", "--no-sqlite").stderr
    assert all(f"corpus/{name}" in said for name in paperwork)
    assert len(knflow.Model().info.input["left_out"]) == len(paperwork)
    with pytest.raises(knflow.InputError, match="name it"):
        lines_read("corpus/a")


def test_preview_goes_on_after_a_bad_file_and_writes_nothing():
    write("corpus/a.txt", "version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 9\n")
    write("corpus/b.csv", "text\nHello World\x1b. Good day.\n")
    flags = ["--unit", "word", "--lowercase", "--split-sentences"]
    done = knflow_command("preview", "corpus", *flags, status=1)
    assert done.stdout.splitlines()[1:] == [
        "corpus/b.csv: utf-8, csv",
        "  hello world\\x1b.",
        "  good day.",
    ]
    assert "git lfs pull" in done.stderr
    assert [path.name for path in Path().iterdir()] == ["corpus"]


@pytest.mark.parametrize("space", [" ", "\t", "\xa0", "\u3000"])
@pytest.mark.parametrize("first", ["BAC009S0002W012{}", "__label__{}"])
def test_any_space_ends_an_id_or_a_label(first, space):
    text = "£5、" + space.replace("\t", " ") + "ferry"
    lines = "".join(f"{first.format(number)}{space}{text}\n" for number in range(4))
    assert lines_read("a.txt", lines.encode()) == [text] * 4


@pytest.mark.parametrize(
    ("line", "format"),
    [("BAC009S0002W{:04d} hello world", "kaldi"), ("a/DT cat/NN {}/CD", "tagged")],
)
@pytest.mark.parametrize("prose", ["今天天气很好。", "Plain and/or words follow 1/2 here"])
def test_a_file_that_turns_into_prose_is_refused(line, format, prose):
    lines = [line.format(number) for number in range(300)] + [prose] * 300
    with pytest.raises(knflow.InputError, match=f"starts as {format}, but line 301 is not"):
        lines_read("a.txt", "\n".join(lines).encode())


@pytest.mark.parametrize(
    "text",
    [
        "user_id first_name last_name created_at\n" * 4,
        "new_york los_angeles\nsan_jose new_delhi\n",
        "his/her he/she and/or\n" * 3,
        "Form, content, and style\n" + "One, two, three\nRed, green, blue\n" * 5,
    ],
)
def test_phrases_are_neither_tagged_nor_a_table(text):
    assert lines_read("a.txt", text.encode()) == text.splitlines()


@pytest.mark.parametrize("options", [{}, {"format": "wikiextractor"}])
def test_both_forms_of_wikiextractor_give_the_same_text(options):
    text = "AT&amp;T is.\nSection::::History."
    record = json.dumps({"id": "1", "revid": "2", "url": "u", "title": "A", "text": text})
    assert lines_read("wiki_00", record.encode(), **options) == ["AT&T is.", "History."]
    plain = f'<doc id="1" url="u" title="A">\n{text}\n</doc>\n'
    assert lines_read("wiki_01", plain.encode(), **options) == ["AT&T is.", "History."]


def test_what_word_has_not_yet_imported_is_reported(caplog):
    assert lines_read("a.docx", docx(f"<w:altChunk/><w:p><w:t>{A}</w:t></w:p>")) == [A]
    assert "left out a.docx:altChunk" in caplog.text


@pytest.mark.parametrize("format", ["ass", "ssa"])
def test_scripts_as_pysubs2_writes_them(format):
    script = (pysubs2 := required("pysubs2")).SSAFile()
    texts = [r"Well, {\b1}yes{\b0}, it is.", r"- Is it?\N- No.", "你好，世界"]
    script += [
        pysubs2.SSAEvent(k, k + 900, text) for k, text in zip((0, 999, 2000), texts, strict=True)
    ]
    expected = ["Well, yes, it is.", "- Is it?", "- No.", "你好，世界"]
    assert lines_read("a", script.to_string(format)) == expected


def test_the_columns_of_ontonotes():
    text = tokens("bc/cctv_0001   0   {k}   {word}   NN  (TOP*  -  -  -  *\n")
    assert lines_read("a", "#begin document (a); part 000\n" + text, format="conll") == [A, B, C]


def test_tokens_of_chinese():
    def corpus(words, shape="{} O\n"):
        return "\n".join(
            [shape.format("她").replace("O", "S-PER") + "".join(map(shape.format, words))] * 3
        )

    assert lines_read("a", corpus("有20只#猫")) == ["她有20只#猫"] * 3
    assert lines_read("a", corpus("有20只#猫", "{}0\tO\n")) == ["她有20只#猫"] * 3
    assert lines_read("a", corpus(["住在", "杭州"])) == ["她 住在 杭州"] * 3


def test_paragraphs_are_joined_without_spaces_in_chinese():
    text = (
        "\u3000小林住在\n杭州，“她\n”说\n“好”。\n \t\n\n  We wait\non 码头\nin May.\n\n오늘은\n날씨"
    )
    expected = ["小林住在杭州，“她”说“好”。", "We wait on 码头 in May.", "오늘은 날씨"]
    assert lines_read("a.txt", text, format="paragraphs") == expected


def test_long_markdown_is_parsed_in_parts(monkeypatch):
    block = f"# {A}\n\n```\nno\n\nno\n```\n\n- {B}\n\n    {C}\n\n小林**住在：**杭\n州\n\n"
    monkeypatch.setattr("knflow.text.decoding.READ_BYTES", 37)
    monkeypatch.setattr("knflow.text.readers.markdown._PARSED_CHARACTERS", 20)
    assert lines_read("a.md", block * 40) == [A, B, C, "小林住在：杭州"] * 40


def test_hidden_styles_and_speakers_on_one_line():
    assert lines_read("a.html", b'<p>yes</p><div style="display: none">no</div>') == ["yes"]
    cues = b"WEBVTT\n\n00:01.000 --> 00:02.000\n<v Ann>Hi &amp; bye</v> <v Bob>Yo\n"
    assert lines_read("a.vtt", cues) == ["Hi & bye", "Yo"]
