"""The ways in which arrays reach the disk and come back, against plain lists and bytes."""

import io
from itertools import pairwise, product

import numpy as np
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from knflow.estimate.shuffle import Bins
from knflow.estimate.tables import CountsOfCounts, Rows
from knflow.formats import blocks
from knflow.formats.arpa.sections import fill_in_repeats, split_lines
from knflow.runtime import digests, pages
from knflow.runtime.arrays import as_bytes
from knflow.runtime.spool import Spool
from knflow.text.characters import is_utf8

COUNTS = st.integers(0, 3) | st.integers(0, 300) | st.sampled_from([254, 255, 256, -1, 2**63 - 1])


@given(st.integers(1, 32), st.integers(0, 99), st.integers(0, 999))
def test_a_block_keeps_ids_of_any_width(bits, count, seed):
    rows = np.random.default_rng(seed).integers(0, 1 << bits, (count, 3)).astype(np.int32)
    data = b"".join(blocks.encode(Rows(rows)))
    assert blocks.decode(data).rows.tolist() == rows.tolist()
    assert len(data) < 128 + rows.size * max(bits, 16) / 8


@given(st.lists(st.integers(0, 3 << 19), max_size=5), st.integers(0, 2 << 20))
def test_a_file_hashed_as_it_is_written_has_the_sum_of_its_pieces(sizes, before):
    data = np.random.default_rng(before).integers(0, 256, before + sum(sizes), np.uint8)
    hasher = digests.StretchHasher(before)
    for piece in np.split(data[before:], np.cumsum(sizes, dtype=int)):
        hasher.add(piece)
    pieces = enumerate(data[at : at + (1 << 20)].data for at in range(0, len(data), 1 << 20))
    expected = sum(xxhash.xxh3_64_intdigest(piece, at) for at, piece in pieces) % 2**64
    assert digests.sum_of_pieces(io.BytesIO(data), len(data)) == expected
    first, stop, _ = hasher.stretch
    assert stop - first == max((len(data) >> 20) + (-before >> 20), 0)
    data[first << 20 : stop << 20] = 0  # Those pieces are not read again.
    assert digests.sum_of_pieces(io.BytesIO(data), len(data), [hasher.stretch]) == expected


@pytest.mark.parametrize("room", [0, 1 << 30])
def test_discarding_a_slice_leaves_the_later_ones_whole(room):
    rows, stops = np.arange(3_000_000), [700_001, 1_500_003, 3_000_000]
    with Spool(room) as spool:
        before, fetches = spool.hold([b"before"]), spool.hold_cut(rows.copy(), stops)
        after = spool.hold([b"after"])
        for stop, fetch, following in zip(stops, fetches, fetches[1:], strict=False):
            fetch.discard()
            found = following()
            assert np.array_equal(found, rows[stop : stop + len(found)])
        fetches[-1].discard()
        assert before().tobytes() + after().tobytes() == b"beforeafter"


@given(st.lists(COUNTS, max_size=200), st.integers(1, 4))
def test_a_block_keeps_counts_of_any_size(values, repeats):
    column = np.array(values * repeats, np.int64)
    table = blocks.decode(b"".join(blocks.encode(CountsOfCounts(column, column[::2]))))
    assert (table.counts.tolist(), table.frequencies.tolist()) == (
        column.tolist(),
        column[::2].tolist(),
    )


@given(st.integers(0, 40), st.lists(st.binary(max_size=50), min_size=1))
def test_a_stretch_is_written_in_whole_pages(start, pieces):
    ends = []

    class Watched(io.BytesIO):
        def write(self, data):
            super().write(data)
            ends.append(self.tell())

    file, stop = Watched(), start + sum(map(len, pieces))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pages, "HUGE_PAGE", 16)
        writer = pages.StretchWriter(file, start, stop)
        for piece in pieces:
            writer.append(as_bytes(piece))
    assert writer.is_full
    assert file.getvalue()[start:] == b"".join(pieces)
    assert all(end % 16 == 0 or end == stop for end in ends)


@given(st.lists(st.lists(st.integers(0, 4))), st.sampled_from([0, 64, 1 << 20]))
def test_bins_give_back_their_rows(batches, room):
    bins, expected = Bins(5, Spool(room)), [[] for _ in range(5)]
    for number, chosen in enumerate(batches):
        rows = [[number, place] for place in range(len(chosen))]
        bins.add(np.array(rows, np.int32).reshape(-1, 2), np.array(chosen, np.int32))
        for row, index in zip(rows, chosen, strict=True):
            expected[index].append(row)
    assert [bins.take(index, 2).tolist() for index in range(5)] == expected


WORDS = st.sampled_from([b"a", b"a\0", b"abcdefg", b"abcdefgh", b"abcdefgi", b"\xff" * 30, b"-1"])


@given(st.lists(st.tuples(WORDS, WORDS), min_size=1), st.sampled_from([b" ", b"\t", b" \t "]))
def test_arpa_lines_are_split_as_python_splits_them(rows, space):
    text = b"".join(space.join([b"-%d.5" % k, *row, b"\r\n"]) for k, row in enumerate(rows))
    numbers, words = np.empty((2, len(rows) + 1)), np.empty(len(text) + 16, np.uint8)
    is_new, lines = np.empty((len(rows) + 1, 2), np.bool_), np.empty(len(rows) + 1, np.int32)
    found = split_lines(as_bytes(text), numbers, words, is_new, lines, np.zeros(2, np.int64))
    new = words[: found[1]].tobytes().split(b"\n")[:-1]
    ngrams = np.empty((found[0], 2), np.int32)
    fill_in_repeats(np.arange(len(new), dtype=np.int32), is_new[:-1], ngrams)
    assert [(new[a], new[b]) for a, b in ngrams] == rows
    assert all(a - b == 1 for a, b in pairwise(numbers[0, :-1]))


EDGES = [0x41, 0x80, 0x8F, 0x90, 0x9F, 0xA0, 0xBF, 0xC1, 0xC2, 0xE0, 0xE4, 0xED, 0xF0, 0xF4, 0xF5]


def test_utf8_is_told_as_python_tells_it():
    for edges in product(EDGES, repeat=4):
        text = bytes(edges) + b"\n"
        assert is_utf8(text) == (text.decode(errors="ignore").encode() == text), text


@pytest.mark.parametrize("version", [1, 2])
def test_stored_blocks_give_the_same_tables(version):
    """Each file was written by the code of its version, and never changes."""
    folder = ROOT / "tests" / "stored"
    level = blocks.decode((folder / f"{version}-level.block").read_bytes())
    assert (level.contexts.tolist(), level.tokens.tolist()) == ([[3]], [4, 70000])
    assert (level.counts.tolist(), level.continuations.tolist()) == ([1, 5_000_000_000], [1, 255])
    table = blocks.decode((folder / f"{version}-counts-of-counts.block").read_bytes())
    assert (table.counts.tolist(), table.frequencies.tolist()) == ([1, 300], [7, 1])
