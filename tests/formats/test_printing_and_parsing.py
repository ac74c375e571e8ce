"""The kernels that print and parse numbers, against Python."""

import json
from itertools import takewhile

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from knflow.estimate.tables import Level
from knflow.formats.arpa.sections import find_backslash, split_lines
from knflow.formats.arpa.writer import ArpaWriter
from knflow.formats.backoff_view import Entries
from knflow.formats.info import ModelInfo
from knflow.formats.knm.small import packed
from knflow.formats.parsing import split_json_numbers
from knflow.formats.printing import INTEGER, ITEMS, MARK, TOKEN, render
from knflow.options import TextOptions
from knflow.runtime.arrays import as_bytes
from knflow.text.vocabulary import Vocabulary


@given(
    st.lists(
        st.tuples(st.integers(-(10**17), 10**17), st.integers(0, 3)),
        min_size=1,
    )
)
def test_printing(rows):
    vocabulary = Vocabulary.of(["很长".encode() * 30])
    integers, small = map(np.array, zip(*rows, strict=True))
    template = MARK + b" ".join([INTEGER, TOKEN, b"[%s]" % ITEMS]) + MARK
    printed = render(template, [integers, small, small], vocabulary, INTEGER, [small.repeat(small)])
    for (start, stop), (integer, size) in zip(printed.marks, rows, strict=True):
        first, token, items = printed.text[start:stop].tobytes().decode().split(" ")
        assert (int(first), token) == (integer, vocabulary.tokens[size])
        assert json.loads(items) == [size] * size


LOG10S = st.floats(-99, 9, width=32)


@given(st.lists(st.tuples(LOG10S, st.integers(0, 3), st.integers(0, 3), LOG10S)), st.integers(2, 3))
def test_printing_arpa_lines(rows, order):
    vocabulary = Vocabulary.of(["很长".encode() * 30])
    info, unigrams = ModelInfo([4] * order, TextOptions()), Level.of_unigrams(np.zeros(4, "f4"))
    table = np.array(rows).reshape(-1, 4)
    entries = Entries(table[:, 1:3].astype(np.int32), table[:, 0], table[:, 3], None)
    lines = bytes(ArpaWriter(info, vocabulary, unigrams).lines(entries)).decode().splitlines()
    for line, (log10, first, second, backoff) in zip(lines, rows, strict=True):
        fields = line.split("\t")
        assert fields.pop(1) == f"{vocabulary.tokens[first]} {vocabulary.tokens[second]}"
        assert list(map(float, fields)) == approx([log10, backoff][: order - 1], abs=5.1e-8)


@given(st.lists(st.floats(-1e30, 1e30) | st.integers(0, 2**50) | st.none()))
def test_parsing_json_numbers(values):
    numbers, ends = np.empty(len(values) + 1), np.empty(1, np.int64)
    split_json_numbers(as_bytes(json.dumps([[], values]).encode() + b"\n"), numbers, ends)
    expected = [np.nan if value is None else value for value in values]
    assert numbers[: ends[0]].tolist() == approx(expected, rel=1e-14, abs=1e-280, nan_ok=True)


@given(
    st.lists(
        st.sampled_from(["-1.5", "1e-2", "-inf", "+3", "a", "-", "1e", "1.2.3", ".5", "中"]),
        max_size=5,
    ),
    st.sampled_from([" ", "\t", " \t "]),
)
def test_parsing_arpa_lines(fields, space):
    try:
        expected = (
            [float(fields[0]), float(fields[3]) if len(fields) == 4 else 0]
            if len(fields) in (3, 4)
            else None
        )
    except ValueError:
        expected = None
    line = space.join(fields).encode() + b"\n"
    numbers = np.empty((2, 2))
    words = np.empty(99, np.uint8)
    room = np.empty((2, 2), np.bool_), np.empty(2, np.int32), np.zeros(2, np.int64)
    rows, size, bad = split_lines(as_bytes(line), numbers, words, *room)
    assert (rows, bad) == ((1, -1) if expected else (0, 0 if fields else -1))
    if expected:
        assert numbers[:, 0].tolist() == approx(expected)
        assert words[:size].tobytes().decode().split() == fields[1:3]


@given(st.lists(st.sampled_from([b"", b"a\\", b"b" * 70, b" \t\\", b"\\x", b" c"])))
def test_finding_headings(lines):
    before = list(takewhile(lambda line: not line.lstrip().startswith(b"\\"), lines))
    found = find_backslash(as_bytes(b"\n".join([*lines, b""])), 0)
    assert found == (sum(map(len, before)) + len(before), len(before))


@given(st.integers(1, 40), st.lists(st.integers(0, 2**40)))
def test_bit_packing(width, values):
    values = [value % (1 << width) for value in values]
    expected = sum(value << (index * width) for index, value in enumerate(values))
    assert packed(np.array(values, np.int64), width).tobytes() == expected.to_bytes(
        (len(values) * width + 7) // 8, "little"
    )
