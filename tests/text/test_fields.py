"""The text of records and tables is found by its field."""

import json

import pytest
from pytest import approx
from support import (
    SAMPLE_LINES,
    knflow_command,
    lines_read,
    required,
    write,
    write_lines,
)

import knflow

A, B, C = "The boat is late.", "We wait on the quay.", "Nobody minds at all."


@pytest.mark.parametrize(
    ("record", "field"),
    [
        ({"m": [{"role": "a", "content": A}, {"content": None}, {"content": B}]}, "m.content"),
        ({"a.b": [A, B], "a": {"b": "no"}}, "a.b"),
        ({"a": {"b.c": [[A], [B]]}}, "A.b.c"),
        ({"2": [A, B]}, "2"),
        ([7, [A, B]], "2"),
    ],
)
def test_a_field_is_found_by_its_path(record, field):
    assert lines_read("a.jsonl", json.dumps(record), text_field=field, format="jsonl") == [A, B]


def test_the_likeliest_field_is_proposed_and_skipping_is_not():
    rows = [{"url": "https://example.org/" * 3, "data": {"body": A}}] * 3
    arrow = required("pyarrow")
    required("pyarrow.parquet").write_table(table := arrow.Table.from_pylist(rows), "a.parquet")
    required("pyarrow.feather").write_feather(table, "a.feather")
    for name in (write_lines("a.jsonl", map(json.dumps, rows)), "a.parquet", "a.feather"):
        for errors in ("strict", "skip"):
            with pytest.raises(knflow.InputError, match=r"--text-field data\.body") as raised:
                lines_read(name, errors=errors)
            assert "--errors" not in str(raised.value)
        assert lines_read(name, text_field="data.body") == [A] * 3


def test_tables_without_a_header():
    assert lines_read("a.tsv", f"{A}\t1\n{B}\t0\n", text_field="1") == [A, B]
    assert lines_read("a.txt", f"2\t{A}\n3\t{B}\n", text_field="2") == [A, B]
    assert lines_read("a.csv", f",0,1\n0,{A},x\n1,{B},y\n", text_field="0") == [A, B]
    assert lines_read("a.csv", f"label,text\n0,{A}\n1,{B}\n", text_field="2") == [A, B]
    with pytest.raises(knflow.InputError, match="--text-field 2"):
        lines_read("a.csv", f"content,{A}\nsad,{B}\n")


def test_quotation_marks_in_tsv():
    texts = ['"Open, and never closed', '"Whole."', '"Yes," she said "no"', 'closed"']
    assert lines_read(write_lines("a.tsv", ["n\ttext", *(f"1\t{each}" for each in texts)])) == texts
    texts = ['He said "no".', "a\tb", '"Whole."']
    required("pandas").DataFrame({"text": texts, "n": 1}).to_csv("b.tsv", sep="\t")
    assert lines_read("b.tsv") == texts


def test_a_workbook():
    book = required("openpyxl").Workbook()
    book.active.append(["Notes on the survey"])
    for title, rows in (
        ("a", [["Survey"], [], ["n", "Text"], [1, A], [2]]),
        ("b", [["text"], [B]]),
    ):
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("a.xlsx")
    assert lines_read("a.xlsx") == [A, B]
    assert "a.xlsx:Sheet" in knflow_command("build", "a.xlsx", "--no-sqlite").stderr


def test_a_json_array_on_one_line_is_streamed(monkeypatch):
    monkeypatch.setattr("knflow.text.decoding.READ_BYTES", 500)
    monkeypatch.setattr("knflow.text.decoding.MAX_LINE_BYTES", 2000)
    text = json.dumps(
        [{"n": [1, 2], "text": f"a,{line}"} for line in SAMPLE_LINES], ensure_ascii=False
    )
    for encoding in ("utf-8", "gb18030", "utf-16"):
        assert lines_read("a", text.encode(encoding)) == [f"a,{line}" for line in SAMPLE_LINES]


def test_scores_keep_their_records_fields(sample_folder, sample_model):
    record = {"id": 2**63 + 1, "text": "你好", "more": {"a": [1.5, None]}}
    write_lines("a.jsonl", [json.dumps(record), "broken"])
    write("b.csv", "n,text\n007,你好\n")
    write("text", "utt1 你好\n")
    flags = ["-m", sample_folder, "--json", "--errors", "skip"]
    printed = knflow_command("score", "a.jsonl", "b.csv", "text", *flags).stdout
    score = {"log10_probability": approx(sample_model.score("你好"))}
    assert list(map(json.loads, printed.splitlines())) == [
        record | score,
        {"log10_probability": None},
        {"n": "007", "text": "你好"} | score,
        {"id": "utt1"} | score,
    ]
    kept = knflow_command("filter", "text", "-m", sample_folder, "--percentile", 100).stdout
    assert kept == "utt1 你好\n"


def test_a_field_without_a_name_is_not_the_text():
    assert lines_read("a.jsonl", json.dumps({"": "row 1", "content": A})) == [A]
    assert lines_read("a.csv", f",text\nrow 1,{A}\n") == [A]
    table = required("pyarrow").table({"": ["row 1"], "text": [A]})
    required("pyarrow.parquet").write_table(table, "a.parquet")
    assert lines_read("a.parquet") == [A]


@pytest.mark.parametrize("end", [b"", b"\n"])
@pytest.mark.parametrize(("records", "bad"), [(50, 20), (40_000, 20_000), (40_000, 39_999)])
def test_bad_bytes_never_take_other_records_of_an_array_with_them(records, bad, end):
    items = [f'{{"text": "第{at}句话，我们今天去学校读书。"}}'.encode() for at in range(records)]
    items[bad] = items[bad].replace("话".encode(), b"\xff")
    with pytest.raises(knflow.InputError, match=r"(?s)line 1: not valid UTF-8.*iconv -c"):
        lines_read("a.json", b"[" + b",".join(items) + b"]" + end, errors="skip")
    by_lines = b"[\n" + b",\n".join([*items, b'"last"']) + b"\n]" + end
    assert len(lines_read("b.json", by_lines, errors="skip")) == records


def test_a_workbooks_escapes_and_errors():
    """The strings are shared, as Excel stores them. The last is the very text _x000D_."""
    book = required("openpyxl").Workbook()
    for cell in ("text", "one_x000D_\ntwo", "#N/A", "_xD83D__xDE00_", "a_x005F_x000D_b", "#1"):
        book.active.append([cell])
    book.save("a.xlsx")
    assert lines_read("a.xlsx") == ["one", "two", "😀", "a_x000D_b", "#1"]


@pytest.mark.parametrize("kind", ["binary", "large_binary"])
def test_text_in_a_column_of_bytes(kind):
    arrow, parquet = required("pyarrow"), required("pyarrow.parquet")
    texts = arrow.array([A.encode(), None, b"\xff", "你好".encode()], getattr(arrow, kind)())
    parquet.write_table(arrow.table({"body": texts}), "a.parquet")
    assert lines_read("a.parquet", text_field="body", errors="skip") == [A, "你好"]
    with pytest.raises(knflow.InputError, match=r"(?s)line 3: the text has bad bytes.*errors skip"):
        lines_read("a.parquet", text_field="body")
    parquet.write_table(arrow.table({"text": [["你好".encode("gbk")]]}), "b.parquet")
    assert lines_read("b.parquet", encoding="gbk") == ["你好"]


def test_an_arrow_file_is_read_by_its_footer():
    """arrow-rs pads the magic number to 64 bytes, and Polars starts with no valid stream."""
    arrow = required("pyarrow")
    table, sink = arrow.table({"text": [A, B]}), arrow.BufferOutputStream()
    with arrow.ipc.new_file(sink, table.schema) as writer:
        writer.write(table)
    whole = sink.getvalue().to_pybytes()
    assert lines_read("a.arrow", whole[:8] + bytes(8) + whole[16:]) == [A, B]
    with pytest.raises(knflow.InputError, match="cut off"):
        lines_read("a.arrow", whole[:-20])
    with pytest.raises(knflow.InputError, match="after the end of its stream"):
        lines_read("a.arrow", whole[8:])
