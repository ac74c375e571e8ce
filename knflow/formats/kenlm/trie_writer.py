"""Write KenLM's reversed trie, one partition at a time.

Its records are sorted from the newest word to the oldest, which is the order of knflow's contexts.
So each n-gram goes through a shuffle as a context, with its two values. The orders are taken from
the top down, and each tells the one below how many children its records have, in rows that have a
successor and so sort just after the record's own.
"""

from functools import partial
from typing import IO

import numpy as np

from knflow.estimate.partitioned import token_weights
from knflow.estimate.plan import Plan
from knflow.estimate.shuffle import CONTEXT, Shuffle, rows_of
from knflow.estimate.tables import Level
from knflow.formats.backoff_view import BackoffView, Entries
from knflow.formats.kenlm.layout import Layout
from knflow.formats.knm.container import Column
from knflow.formats.quantising import Bins, nearest_bins
from knflow.runtime.arrays import Array, Bytes, Ids, Integers, Log10s, offsets_of
from knflow.runtime.intrinsics import load, store
from knflow.runtime.kernels import kernel
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.spool import Spool

_UNIGRAM = np.dtype([("log10", "<f4"), ("backoff", "<f4"), ("next", "<u8")])


@kernel
def pack_records(fields: Integers, widths: Integers, at: int, out: Bytes) -> None:
    """Pack records into `out` with no gaps, from the bit `at`, least significant bit first.

    `fields` is (fields, records), and `widths` is (fields,), each at most 57 bits. A value loses
    its bits above its width. `out` must be zero from `at` on, and have 8 bytes to spare.
    """
    for record in range(fields.shape[1]):
        for field in range(len(fields)):
            address, value = out.ctypes.data + (at >> 3), fields[field, record]
            store(address, load(address) | (value & (1 << widths[field]) - 1) << (at & 7))
            at += widths[field]


class _BlockWriter:
    """This writes one order above the unigrams, as its records arrive in order."""

    def __init__(self, file: IO[bytes], layout: Layout, n: int, bins: Bins | None) -> None:
        """Start the order. If it is quantised, write its `bins`."""
        self._file, self._layout, self._block = file, layout, layout.blocks[n]
        self._is_top, self._records, self._children, self._last_byte = n == layout.order, 0, 0, 0
        self._array = np.zeros(self._block.array_size, "<u8")
        if self._block.array_size:
            file.seek(self._block.offset - 8 * self._block.array_size - 15)
            file.write(bytes([0, layout.array_bits]))
        if bins:
            self._bins = bins.probabilities[n]
            self._weights = bins.backoffs.get(n, np.zeros(1, np.float32))
            file.seek(self._block.bins_offset)
            file.write(self._bins.data)
            file.write(b"" if self._is_top else np.r_[-0.0, 0, self._weights].astype("<f4").data)

    def _values(self, log10s: Log10s, backoffs: Log10s) -> list[tuple[Array, int]]:
        """Return the fields between a record's word and its pointer, each with its width."""
        if not self._layout.is_quantized:
            unsigned = (log10s.view(np.int32), 31)  # The sign is left out.
            return [unsigned] if self._is_top else [unsigned, (backoffs.view(np.int32), 32)]
        zero_codes = np.where(np.signbit(backoffs), 0, 1)  # The first two bins are -0.0 and +0.0.
        codes = np.where(backoffs == 0, zero_codes, nearest_bins(self._weights, backoffs) + 2)
        probabilities = (nearest_bins(self._bins, log10s), self._layout.probability_bits)
        weights = (codes, self._layout.backoff_bits)
        return [probabilities] if self._is_top else [weights, probabilities]

    def add(self, words: Ids, log10s: Log10s, backoffs: Log10s, children: Integers) -> None:
        """Append records. `children` says how many children each one has."""
        block, pointers = self._block, self._children + offsets_of(children)
        columns = [(words, block.word_bits), *self._values(log10s, backoffs)]
        fields, widths = zip(*columns, (pointers[:-1], block.next_bits), strict=True)
        start, skipped = divmod(self._records * block.record_bits, 8)
        whole = (skipped + len(words) * block.record_bits) // 8
        out = np.zeros(whole + 9, np.uint8)
        out[0] = self._last_byte
        pack_records(np.array(fields, np.int64), np.array(widths), skipped, out)
        self._file.seek(block.offset + start)
        self._file.write(out[: whole + 1].data)
        tops = pointers[:-1] >> block.next_bits  # Entry j counts the records with a top below j.
        self._array += np.searchsorted(tops, np.arange(len(self._array))).astype("<u8")
        self._records += len(words)
        self._children, self._last_byte = int(pointers[-1]), int(out[whole])

    def finish(self) -> None:
        """Below the top order, write the record that ends the last children, and the array."""
        if not self._is_top:
            nothing = np.zeros(1, np.float32)
            self.add(np.zeros(1, np.int32), nothing, nothing, np.zeros(1, np.int64))
            self._file.seek(self._block.array_offset)
            self._file.write(self._array.data)


def _plan(view: BackoffView, word_of: Integers, budget: Budget) -> Plan:
    """Cut the file's ids into partitions of about equal weight that fit in the budget."""
    trie = view.trie
    counts = trie.integers(1, Column.COUNTS) if trie.has(1, Column.COUNTS) else None
    weights = token_weights(Level.of_unigrams(view.unigrams.log10_probabilities, counts))
    return Plan.balanced(weights[word_of], budget.pieces(2 * max(view.counts), len(view.counts)))


def write_trie(
    view: BackoffView,
    hashes: Integers,
    layout: Layout,
    file: IO[bytes],
    budget: Budget,
    spool: Spool,
    bins: Bins | None,
) -> Integers:
    """Write the vocabulary's sorted hashes and the n-grams. `hashes` has the hash of each word.

    A quantised file needs the `bins` that hold the model's values.
    Returns knflow's id for each of the file's ids, which after <unk> are in the order of hashes.
    """
    word_of = np.append(0, np.argsort(hashes[1:].view(np.uint64)) + 1)
    id_of = np.empty(len(hashes), np.int32)
    id_of[word_of] = np.arange(len(hashes))
    file.seek(len(layout.header))
    file.write(np.append(len(hashes) - 1, hashes[word_of[1:]]).data)
    if layout.is_quantized:
        file.seek(layout.search_offset)
        file.write(bytes([2, layout.probability_bits, layout.backoff_bits]))
    plan = _plan(view, word_of, budget)
    shuffle, bigrams_of = Shuffle(plan, len(hashes), spool), np.zeros(len(hashes), np.int64)

    def distribute(n: int, entries: Entries) -> None:
        values = np.array([entries.log10_probabilities, entries.signed_backoffs])
        shuffle.send(n + 1, rows_of(id_of.take(entries.ngrams), True, *values))

    def records(n: int, partition: int) -> tuple[Ids, Integers]:
        """Return a partition's n-grams as sorted rows, and how many children each has.

        It also tells the order below how many children its records have here.
        """
        rows = shuffle.receive_sorted(partition, n + 1, n + 3)
        is_own = rows[:, n] == CONTEXT
        owner = np.cumsum(is_own)[~is_own] - 1
        children = np.bincount(owner, rows[~is_own, n + 1], np.count_nonzero(is_own))
        rows = rows.compress(is_own, axis=0)
        if n > 2 and len(rows):
            starts = np.flatnonzero(np.append(True, (rows[1:, 1:n] != rows[:-1, 1:n]).any(axis=1)))
            parents, sizes = rows[starts, 1 : n + 1], np.diff(starts, append=len(rows)).astype("i4")
            shuffle.send(n, rows_of(parents, False, sizes, sizes))
        return rows, children.astype(np.int64)

    for n in range(layout.order, 1, -1):
        list(view.each(n, partial(distribute, n), budget.workers))
        writer = _BlockWriter(file, layout, n, bins)
        for rows, children in ordered_map(partial(records, n), range(len(plan)), budget.workers):
            log10s, backoffs = rows[:, n + 1 :].T.copy().view(np.float32)
            writer.add(rows[:, 0], log10s, backoffs, children)
            if n == 2:
                np.add.at(bigrams_of, rows[:, 1], 1)
        writer.finish()
    unigrams = np.zeros(len(hashes) + 1, _UNIGRAM)
    unigrams["log10"][id_of] = view.unigrams.log10_probabilities
    unigrams["backoff"][id_of] = view.unigrams.signed_backoffs
    unigrams["next"] = offsets_of(bigrams_of)
    file.seek(layout.unigrams_offset)
    file.write(unigrams.tobytes())
    return word_of
