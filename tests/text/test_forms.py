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
    assert ".[documents]" in knflow_command("build", write("a.html", "<p>a</p>"), status=1).stderr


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


def test_hidden_styles_and_speakers_on_one_line():
    assert lines_read("a.html", b'<p>yes</p><div style="display: none">no</div>') == ["yes"]
    cues = b"WEBVTT\n\n00:01.000 --> 00:02.000\n<v Ann>Hi &amp; bye</v> <v Bob>Yo\n"
    assert lines_read("a.vtt", cues) == ["Hi & bye", "Yo"]
