import bz2
import csv
import gzip
import io
import json
import lzma
import random
from pathlib import Path
from xml.sax.saxutils import escape

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SAMPLE_LINES, knflow_command, knflow_json, required, tarred, write, zipped

import knflow
from knflow.text import decoding
from knflow.text.compression import zstd

LINES = SAMPLE_LINES[:60]
TEXT = "".join(f"{line}\n" for line in LINES)
TRADITIONAL = [
    "今天天氣很好，我們一起去公園散步吧。",
    "這個問題比較複雜，我們需要再討論一下。",
    "謝謝你的幫助。",
]
JAPANESE = [
    "今日は天気がいいので、公園を散歩しましょう。",
    "この問題は少し難しいです。",
    "ありがとうございます。",
]
WESTERN = ["Le café était déjà fermé à midi.", "Die Straße ist schön – “wirklich”.", "¿Cuánto? 5 €"]


def read(*paths, **options):
    return list(knflow.read_lines(*paths, **options))


def refusal(*paths, **options):
    with pytest.raises(knflow.InputError) as caught:
        read(*paths, **options)
    return str(caught.value)


WRAPPERS = {
    "gz": gzip.compress,
    "two gz": lambda data: gzip.compress(data[:50]) + gzip.compress(data[50:]),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": zstd.compress,
    "zip": lambda data: zipped({"../../a.txt": data, "__MACOSX/._a": b"x", "d/.hidden": b"x"}),
    "tar": lambda data: tarred({"./a.txt": data, "/tmp/b.png": b"\x89PNG\0\0"}),
    "tar.gz": lambda data: gzip.compress(tarred({"a.txt": data})),
    "nested": lambda data: lzma.compress(zipped({"a.tar": tarred({"a.gz": gzip.compress(data)})})),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.cross_section
def test_wrapped_text_is_known_by_its_content(name):
    assert read(write("corpus", WRAPPERS[name](TEXT.encode()))) == LINES
    assert [path.name for path in Path().iterdir()] == ["corpus"]


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("share", [0.1, 0.3])
@pytest.mark.cross_section
def test_a_cut_off_archive_is_named(name, share):
    data = WRAPPERS[name](TEXT.encode())
    assert "corpus.bin" in (message := refusal(write("corpus.bin", data[: int(len(data) * share)])))
    assert "cut off" in message


def test_a_tar_cut_between_two_members():
    assert "cut off" in refusal(write("a.tar", tarred({"a": b"a\n", "b": b"b\n"})[:1024]))


def test_a_tar_gz_is_read_as_far_as_its_checksum():
    padded = tarred({"a": b"a\n"}) + bytes(1 << 20)
    assert "cut off" in refusal(write("a.tar.gz", gzip.compress(padded)[:-6]))


def test_folders_and_globs():
    for name in [
        "c/一 .txt",
        "c/sub/b.txt",
        "c/.git/x",
        "c/.DS_Store",
        "c/__MACOSX/a",
        "c/out/old.txt",
    ]:
        write(name, name)
    write("c/noise.dat", random.Random(0).randbytes(5000))
    write("c/office.docx", zipped({"[Content_Types].xml": "<a/>"}))
    Path("c/sub/loop").symlink_to("..")
    assert read("c") == ["c/out/old.txt", "c/sub/b.txt", "c/一 .txt"]
    assert read("c/*.txt", "c/sub/b.txt", "c/一 .txt") == ["c/一 .txt", "c/sub/b.txt"]
    assert "binary file" in refusal("c/noise.dat")
    assert "no such file" in refusal("c/*.csv")
    knflow_command("build", "c", "--output-dir", "c/out", "--unit", "word")
    assert knflow_json("info", "-m", "c/out")["input"]["files"] == 2
    assert (
        "Nothing to do"
        in knflow_command("build", "c", "--output-dir", "c/out", "--unit", "word").stderr
    )


@pytest.mark.parametrize(
    ("lines", "encoding"),
    [
        *(
            (LINES, name)
            for name in [
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "utf-16-be",
                "utf-32",
                "utf-32-be",
                "gbk",
            ]
        ),
        ([*LINES, "𠀀€"], "gb18030"),
        (LINES[:1], "gbk"),
        (TRADITIONAL, "big5"),
        (TRADITIONAL, "gbk"),
        (JAPANESE, "shift-jis"),
        (WESTERN, "cp1252"),
        (WESTERN, "utf-16-le"),
        (["plain words"], "utf-16-be"),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.cross_section
def test_encodings_and_line_ends(lines, encoding, ending):
    assert read(write("a.txt", ending.join(lines).encode(encoding))) == lines


def test_a_doubtful_guess_is_refused_and_encoding_settles_it():
    path = write("a.txt", "困难\n".encode("gbk"))
    assert "--encoding" in refusal(path)
    assert read(path, encoding="gbk") == ["困难"]
    assert read(path, encoding="big5") == ["困难".encode("gbk").decode("big5")]


def test_gbk_stands_for_gb18030():
    assert read(write("a.txt", "𠀀€\n".encode("gb18030")), encoding="gbk") == ["𠀀€"]


def test_a_guess_looks_past_the_end_of_a_read():
    plain = "x" * (decoding.READ_BYTES - 6)
    path = write("a.txt", f"{plain}\n你好\n{TEXT}".encode("gbk"))
    assert read(path)[1:] == ["你好", *LINES]


def test_lines_are_numbered_across_reads():
    path = write("a.txt", "今天\n".encode() * 500_000 + b"\xff\n")
    assert "a.txt, line 500001: not valid" in refusal(path)


def test_ascii_for_megabytes_and_then_gbk():
    assert read(write("a.txt", ("just plain text\n" * 300_000 + TEXT).encode("gbk")))[-60:] == LINES


@pytest.mark.parametrize("encoding", ["utf-8", "gbk"])
def test_a_lost_byte_costs_one_line(encoding):
    lines = [line.encode(encoding) for line in LINES]
    lines[40] = lines[40][:-1]
    path = write("a.txt", b"\n".join(lines))
    assert "a.txt, line 41: not valid" in refusal(path)
    assert read(path, errors="skip") == LINES[:40] + LINES[41:]
    assert "lines with bad bytes: 1" in knflow_command("build", path, "--errors", "skip").stderr
    scores = knflow_command("score", path, "--errors", "skip").stdout.split()
    assert [number for number, score in enumerate(scores) if score == "nan"] == [40]
    assert len(scores) == 60
    explained = knflow_command("score", path, "--errors", "skip", "--explain").stdout.splitlines()
    assert [line.split()[1] for line in explained if line.startswith("total")].index("nan") == 40


def test_half_a_surrogate_in_utf16():
    path = write("a.txt", "一\n二\ud800\n三\n".encode("utf-16", "surrogatepass"))
    assert "line 2" in refusal(path)
    assert read(path, errors="skip") == ["一", "三"]


def test_score_gives_one_result_per_line(sample_folder, sample_model):
    lines = ["今天\u2028天气", "", "a\fb\vc\x85\x1c", "\0", "\u3000", "𠀀\ufeff好"]
    scores = knflow_command("score", "-m", sample_folder, input="\r\n".join(lines).encode()).stdout
    assert list(map(float, scores.split())) == pytest.approx(
        [sample_model.score(line) for line in lines]
    )
    assert sample_model.score(lines[0]) == sample_model.score("今天天气")


def sogou(contents, root=False):
    documents = "".join(
        f"<doc>\n<url>http://a?b&c</url>\n<contenttitle>标题</contenttitle>\n<content>{content}</content>\n</doc>\n"
        for content in contents
    )
    return f'<?xml version="1.0"?>\n<docs>\n{documents}</docs>' if root else documents


@pytest.mark.parametrize("root", [False, True])
def test_sogou_dumps(root):
    path = write(
        "news.dat",
        sogou([f"{LINES[0]}\ue40c{LINES[1]}", "", "AT&T &amp; &copy", *LINES], root).encode(
            "gb18030"
        ),
    )
    assert read(path) == [f"{LINES[0]}\n{LINES[1]}", "", "AT&T & &copy", *LINES]
    assert "line 4: this <content> is never closed" in refusal(
        write("cut.dat", sogou(["abc"])[:-20])
    )


def as_table(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


@pytest.mark.cross_section
def test_the_same_text_gives_the_same_model_in_every_form():
    records = ["\n".join(LINES[at : at + 2]) for at in range(0, 60, 2)]
    required("pyarrow")
    import pandas as pd

    pd.DataFrame({"id": range(30), "Text": records}).to_parquet("f")
    forms = [
        "f",
        write(
            "a", "".join(json.dumps({"id": 1, "text": r, "content": "x"}) + "\n\n" for r in records)
        ),
        write(
            "b",
            json.dumps([{"content": r} for r in records], indent=2, ensure_ascii=False).encode(
                "utf-16"
            ),
        ),
        write("c", json.dumps(records)),
        write(
            "d.csv",
            as_table(
                [["Our text"], [], ["ID", " TEXT "], *enumerate(records), ["", ""]],
                delimiter=";",
            ),
        ),
        write(
            "e",
            gzip.compress(
                as_table([["content", "n"], *((r, 1) for r in records)], delimiter="\t").encode(
                    "gbk"
                )
            ),
        ),
        write("g", sogou(r.replace("\n", "\ue40c") for r in records)),
    ]
    for form in forms:
        knflow_command("build", form, "--no-sqlite")
        assert knflow.Model("output").to_frame().equals(knflow.train(LINES).to_frame()), form


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "title\nid;body\n1;x\n2;y\n", "The columns are: 'id', 'body'"),
        ("a.csv", "id,text\n1,a,b\n", "line 2: 3 cells under 2 headings"),
        ("a.csv", 'id,text\n1,"a\n2,b\n', "quotation mark"),
        ("a.jsonl", '{"body": "x"}\n', "The fields are: 'body'"),
        ("a.jsonl", '{"text": "x"}\n{"text": \n', "line 2: not valid JSON"),
        ("a.jsonl", '{"text": 5}\n', "not a string"),
        ("a.jsonl", '{"text": "\\ud800"}\n', "surrogate"),
        ("a.json", '[{"text": "x"},\n{"text": "y"', "line 2: not valid JSON"),
        ("a.json", '[{"text": "x"}\n{"text": "y"}]', "line 2: not valid JSON (expected , or ])"),
        ("a.parquet", "PAR1\x15\0\0", "cut off"),
    ],
)
def test_what_cannot_be_read_says_why(name, text, message):
    assert message in refusal(write(name, text))


def test_options_settle_the_format():
    assert read(write("a.csv", "id,Body\n1,x\n"), text_field="body") == ["x"]
    assert read("a.csv", format="text") == ["id,Body", "1,x"]
    assert read(write("b", '{"text": "x"}\n{oops\n{"text": "y"}\n'), errors="skip") == ["x", "y"]
    assert read(write("c.txt", "[1] a citation\n{braces}\n")) == ["[1] a citation", "{braces}"]


records = st.lists(
    st.text(st.sampled_from('a中𠀀 ,;"\\\t\n[]{}<>&/\u2028'), max_size=12), min_size=1, max_size=8
)


@given(
    records,
    st.integers(1, 40),
    st.sampled_from(["utf-8", "utf-16", "gb18030"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
@pytest.mark.cross_section
def test_every_parser_gives_back_what_was_written(monkeypatch, texts, piece, encoding, ending):
    monkeypatch.setattr(decoding, "READ_BYTES", piece)
    forms = {
        "text": "".join(text.replace("\n", "") + "\n" for text in texts),
        "jsonl": "".join(json.dumps({"text": text}, ensure_ascii=False) + "\n" for text in texts),
        "json": json.dumps(
            [{"a": [1, {}], "text": text} for text in texts], indent=1, ensure_ascii=False
        ),
        "csv": as_table([["id", "text"], *enumerate(texts)], lineterminator="\n"),
        "sogou": sogou(map(escape, texts)),
    }
    for format, content in forms.items():
        path = write("file", content.replace("\n", ending).encode(encoding))
        expected = [text.replace("\n", "") for text in texts] if format == "text" else texts
        assert read(path, format=format, encoding=encoding) == expected


@given(
    st.sampled_from(
        [
            b"",
            b'{"text":',
            b'[{"text":',
            b"id,text\n",
            b"<doc><content>",
            b"\x1f\x8b\x08",
            b"PK\x03\x04",
            b"\xff\xfe",
        ]
    ),
    st.binary(),
)
def test_any_bytes_are_read_or_refused(start, rest):
    try:
        assert all(line.encode() is not None for line in read(write("file", start + rest)))
    except knflow.InputError as error:
        assert "file" in str(error)
