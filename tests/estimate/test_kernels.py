"""The kernels that sort, count and join, each against its slow twin."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from knflow.estimate import counting, suffixes
from knflow.estimate.classes import induce_classes
from knflow.estimate.joins import find_rows, merge_counts
from knflow.estimate.keys import sorted_order
from knflow.estimate.plan import Plan
from knflow.estimate.tables import stored_log10
from knflow.estimate.unigrams import Unigrams, add_unigrams
from knflow.formats import blocks
from knflow.runtime.arrays import as_bytes
from knflow.runtime.interpreted import interpreted
from knflow.runtime.intrinsics import (
    bit_length,
    copy,
    folded_product,
    high_product,
    load,
    lowest_bit,
    match_mask_8,
    match_mask_16,
    match_mask_32,
    store,
    swap_bytes,
)
from knflow.runtime.kernels import kernel
from knflow.text.specials import BEGIN, END
from knflow.text.vocabulary import MAX_VOCABULARY, Vocabulary

streams = st.lists(st.sampled_from([END, 3, 3, 4, 5, 70_000, 2**31 - 1]), min_size=1, max_size=80)
small_streams = st.lists(st.sampled_from([END, 3, 3, 3, 3, 4, 5, 6]), min_size=8, max_size=200)


def as_dict(table):
    contexts = table.spread(table.contexts).tolist()
    rows = zip(contexts, table.tokens.tolist(), table.counts.tolist(), strict=True)
    return {(*context, token): count for context, token, count in rows}


def top_counts(ids, order):
    tables = counting.count_ngrams(np.array([END] * 7 + ids, np.int32), 7, order, True)
    return counting.add_counts([table for table in tables if table.n == order], order)


@given(streams, streams, st.integers(2, 5))
def test_merging_two_sorted_tables_adds_them_up(first, second, order):
    tables = [top_counts(ids, order) for ids in (first, second)]
    merged = merge_counts(*tables)
    expected = Counter(as_dict(tables[0])) + Counter(as_dict(tables[1]))
    in_table_order = sorted(expected, key=lambda g: (g[-2::-1], g[-1]))
    assert list(as_dict(merged).items()) == [(g, expected[g]) for g in in_table_order]
    assert merged.ngrams.tolist() == list(map(list, in_table_order))
    assert len(merged.sizes) == len({g[:-1] for g in expected})
    after_bos = counting.bos_counts_of_counts(merged)
    assert dict(zip(after_bos.counts, after_bos.frequencies, strict=True)) == Counter(
        count for g, count in expected.items() if g[0] == BEGIN
    )


WORDS = st.lists(st.sampled_from([b"\x01", b"<", b"a" * 6, b"\xff"]), min_size=1).map(b"".join)


@given(st.lists(st.lists(st.tuples(WORDS, st.integers(0, 9)), max_size=30), max_size=9))
def test_adding_unigrams_in_any_order_and_with_repeats(parts):
    tables, expected = [], Counter()
    for part in parts:
        words, counts = zip((b"<unk>", 1), (b"<s>", 2), (b"</s>", 2), *part, strict=True)
        tables.append(Unigrams(as_bytes(b"\n".join([*words, b""])), np.array(counts)))
        for word, count in zip(words, counts, strict=True):
            expected[word] += count
    total = add_unigrams(tables)
    assert total.vocabulary == Vocabulary.of(expected)
    assert total.counts.tolist() == [expected[word] for word in total.vocabulary.words]


@given(st.lists(st.tuples(*[st.integers(0, 2**31 - 1) | st.integers(0, 2)] * 4), min_size=1))
def test_sorting_by_packed_keys_is_a_stable_sort(rows):
    order = sorted_order(list(np.array(rows, np.int32).T))
    assert order.tolist() == sorted(range(len(rows)), key=rows.__getitem__)


@pytest.mark.parametrize("bits", [4, 8, 15, 30])  # One pass, two, NumPy's sort, and two words.
def test_each_way_to_sort_is_stable(bits):
    random = np.random.default_rng(bits)
    columns = random.choice(random.integers(0, 1 << bits, 9, np.int32), (3, 5000))
    assert sorted_order(list(columns)).tolist() == np.lexsort(columns[::-1]).tolist()


@given(streams, st.integers(2, 8), st.booleans())
@pytest.mark.cross_section
def test_counting(ids, order, boundaries):
    expected, history = Counter(), [BEGIN] * boundaries
    for token in ids:
        if history and (boundaries or token != END):
            expected[(*history[1 - order :], token)] += 1
        history = [BEGIN] * boundaries if token == END else [*history, token]
    found = {}
    for table in counting.count_ngrams(np.array([END] * 7 + ids, np.int32), 7, order, boundaries):
        found |= as_dict(table)
        assert list(as_dict(table)) == sorted(as_dict(table), key=lambda g: (g[-2::-1], g[-1]))
    assert found == expected


@given(streams, st.integers(2, 5), st.sampled_from([1, 2**40]))
@example([3, 63, 4, 64, 5, 2048, 6, 4095, 3, 4096, 4, 4095, 5, 8191], 2, 1)  # The bitmaps' edges.
def test_sums_over_tables(ids, order, factor):
    table = top_counts([min(token, MAX_VOCABULARY) for token in ids], order)
    table.counts[:] *= factor
    counts, sums, distinct = as_dict(table), Counter(), Counter()
    for g, count in counts.items():
        sums[g[1:]] += count
        distinct[g[1:]] += 1
    assert as_dict(suffixes.sum_over_oldest(table)) == sums
    assert as_dict(suffixes.continuation_counts(table)) == distinct
    assert as_dict(counting.add_counts([table] * 5, order, room=1)) == {
        g: 5 * c for g, c in counts.items()
    }
    counts_of_counts = counting.counts_of_counts(table.counts)
    assert dict(zip(counts_of_counts.counts, counts_of_counts.frequencies, strict=True)) == Counter(
        counts.values()
    )
    for context, columns in zip(
        table.contexts.tolist(),
        counting.context_counts(table.sizes, table.counts).columns,
        strict=True,
    ):
        after = [count for g, count in counts.items() if list(g[:-1]) == context]
        assert columns.tolist() == [
            sum(after),
            after.count(1),
            after.count(2),
            sum(c > 2 for c in after),
        ]
    assert as_dict(blocks.decode(b"".join(blocks.encode(table)))) == counts


def test_the_spectrum_of_every_count():
    counts_of_counts = counting.counts_of_counts(np.arange(70_000).repeat(2))
    assert counts_of_counts.counts.tolist() == list(range(1, 70_000))
    assert set(counts_of_counts.frequencies) == {2}


@given(small_streams, small_streams, st.integers(2, 3), st.integers(0, 1))
def test_joins(first, second, order, longer):
    wanted, table = top_counts(first, order + longer), top_counts(second, order)
    rows = {g: row for row, g in enumerate(as_dict(table))}
    assert find_rows(wanted, table).tolist() == [rows.get(g[longer:], -1) for g in as_dict(wanted)]


@given(small_streams, st.integers(3, 6), st.integers(1, 60))
def test_every_suffix_is_in_its_partitions_home(ids, order, partitions):
    plan, table = Plan.balanced(np.bincount(ids, minlength=7), partitions), top_counts(ids, order)
    lower = {p: as_dict(part) for p, part in plan.split(suffixes.sum_over_oldest(table))}
    parts = dict(plan.split(table))
    assert sum(map(len, parts.values())) == len(table)
    for partition, part in parts.items():
        home = plan.home(partition, order - 1)
        assert all(g[1:] in lower[home] for g in as_dict(part))
        assert partition in plan.family(home, order - 1)


@given(small_streams, st.integers(2, 6), st.integers(1, 60))
def test_unsorted_contexts_find_the_same_partitions(ids, order, partitions):
    plan, table = Plan.balanced(np.bincount(ids, minlength=7), partitions), top_counts(ids, order)
    expected = [p for p, part in plan.split(table) for _ in part.sizes]
    assert plan.partitions_of(table.contexts[::-1, ::-1].copy()).tolist() == expected[::-1]


@given(st.lists(st.floats(1e-300, 1e300) | st.floats(0.5, 2) | st.just(0.0)))
def test_logarithms(values):
    expected = [round(math.log10(value), 7) if value else -math.inf for value in values]
    assert stored_log10(np.array(values)).tolist() == np.float32(expected).tolist()


def test_a_dominant_token_is_spread_over_partitions():
    random = np.random.default_rng(0)
    ids = np.where(random.random(100_000) < 0.6, 3, random.integers(4, 500, 100_000))
    table = top_counts(ids.tolist(), 5)
    sizes = [len(part) for _, part in Plan.balanced(np.bincount(ids), 50).split(table)]
    assert max(sizes) < 2 * len(ids) / 50


@given(st.lists(st.integers(END, 10), min_size=10, max_size=120))
def test_no_single_move_improves_the_classes(ids):
    bigrams = top_counts(ids, 2)

    def likelihood(class_of):
        pairs, firsts, seconds = Counter(), Counter(), Counter()
        for (a, b), count in as_dict(bigrams).items():
            pairs[class_of[a], class_of[b]] += count
            firsts[class_of[a]] += count
            seconds[class_of[b]] += count
        joint, left, right = (
            sum(x * np.log(x) for x in c.values()) for c in (pairs, firsts, seconds)
        )
        return joint - left - right

    found = induce_classes(np.bincount(ids, minlength=11), bigrams, 3).tolist()
    assert found[:3] == [0, 1, 2]
    for token in range(3, 11):
        for other in set(found[3:]):
            assert (
                likelihood([*found[:token], other, *found[token + 1 :]]) <= likelihood(found) + 1e-5
            )


@kernel
def _run_each_instruction(words, out):
    first, second, address = words[0], words[1], words.ctypes.data
    out[0], out[1], out[2] = lowest_bit(first), bit_length(first), swap_bytes(first)
    out[3], out[4] = folded_product(first, second), high_product(first, second)
    out[5], out[6] = match_mask_8(address, second & 0xFF), match_mask_16(address, second & 0xFFFF)
    out[7], out[8] = match_mask_32(address, second & 0xFFFFFFFF), load(address + 3)
    store(out.ctypes.data + 72, first)
    copy(out.ctypes.data + 80, address + 1, 7)


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=8, max_size=8))
def test_each_instruction_equals_its_python_twin(words):
    compiled, in_python = np.zeros((2, 11), np.int64)
    _run_each_instruction(np.array(words), compiled)
    interpreted(_run_each_instruction, False)(np.array(words), in_python)
    assert compiled.tolist() == in_python.tolist()
