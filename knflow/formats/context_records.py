"""Hold each context with its successors as one *record* of 32-bit words, which moves in one piece.

A record has the context's tokens, its back-off weight, and the number of words that its successors
take. In a pruned model that is bound for a database, the context's eight sums follow, in two words
each. Then each successor has its token and its log10 probability. Most counts are small, and use
the token's six spare bits. Other counts follow in three more words.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import uint64

from knflow.estimate.tables import Level
from knflow.runtime.arrays import Bytes, Ids, Int, Integers
from knflow.runtime.intrinsics import copy, load, prefetch, store
from knflow.runtime.kernels import inlined, kernel

HEAD, HEAD_WITH_SUMS = 2, 18  # The words between a record's context and its successors.
SHORT, LONG = 2, 5  # The words of a successor.
_TOKEN_BITS = 26  # Enough for MAX_VOCABULARY.
_ESCAPE = 63  # In the place of counts that follow.
_AHEAD = 12


@dataclass(frozen=True)
class Records:
    """Records of any orders. Record i starts at words[starts[i]], with widths[i] context tokens."""

    words: Ids
    starts: Integers
    widths: Bytes
    head: int = HEAD


@inlined
def _is_long(count: Int, continuations: Int) -> Int:
    return (uint64(count) >= uint64(7)) | (uint64(continuations) >= uint64(8))


@inlined
def put_successor(words: Ids, at: int, token: Int, log10: Int, count: Int, ends: Int) -> int:
    """Write a successor at words[at], and return where it stops. `log10` is a float's bits."""
    words[uint64(at + 1)] = log10
    if not _is_long(count, ends):
        words[uint64(at)] = np.int32(token | (count << 3 | ends) << _TOKEN_BITS)
        return at + SHORT
    words[uint64(at)], words[uint64(at + 4)] = np.int32(token | _ESCAPE << _TOKEN_BITS), ends
    store(words.ctypes.data + 4 * at + 8, count)
    return at + LONG


@inlined
def successor_at(words: Ids, at: int) -> tuple[Int, Int, Int, int]:
    """Return the token, count and continuation count at words[at], and where the next starts."""
    word = np.int64(words[uint64(at)])
    token, code = word & (1 << _TOKEN_BITS) - 1, word >> _TOKEN_BITS & _ESCAPE
    if code != _ESCAPE:
        return token, code >> 3, code & 7, at + SHORT
    count = np.int64(load(words.ctypes.data + 4 * at + 8))
    return token, count, np.int64(words[uint64(at + 4)]), at + LONG


@kernel
def measure_records(level: Any, buckets: Ids, longs: Ids, totals: Integers) -> None:
    """Add up each bucket's contexts, successors and long successors in a zeroed `totals`.

    `level` comes from `columns_of`, `buckets` is (contexts,), and `totals` is (buckets, 3). `longs`
    is scratch with a cell for each n-gram, and one more.
    """
    _, sizes, _, _, _, counts, continuations = level
    longs[0] = total = row = 0
    for at in range(len(longs) - 1):
        count = counts[at] if len(counts) else 0
        total += _is_long(count, continuations[at] if len(continuations) else 0)
        longs[at + 1] = total
    for context in range(len(sizes)):
        bucket, stop = uint64(buckets[context]), row + sizes[context]
        totals[bucket, 0] += 1
        totals[bucket, 1] += sizes[context]
        totals[bucket, 2] += longs[uint64(stop)] - longs[uint64(row)]
        row = stop


@kernel
def write_records(level: Any, sums: Integers, buckets: Ids, places: Integers, out: Ids) -> None:
    """Write a level's records to `out`, grouped by bucket and otherwise in their order.

    `sums` is (contexts, 8), or (0, 0) for records without them. `places` says where each bucket
    starts in `out`, and gets where it stops.
    """
    contexts, sizes, backoffs, tokens, log10s, counts, continuations = level
    width, row = contexts.shape[1], 0
    for context in range(len(sizes)):
        start = places[uint64(buckets[context])]
        for column in range(width):
            out[uint64(start + column)] = contexts[context, column]
        at = first = start + width + HEAD + 2 * sums.shape[1]
        if sums.shape[1]:
            copy(out.ctypes.data + 4 * first - 64, sums.ctypes.data + 64 * context, 64)
        for _ in range(sizes[context]):
            count = counts[uint64(row)] if len(counts) else 0
            ends = continuations[uint64(row)] if len(continuations) else 0
            at = put_successor(out, at, tokens[uint64(row)], log10s[uint64(row)], count, ends)
            row += 1
        out[uint64(start + width)], out[uint64(start + width + 1)] = backoffs[context], at - first
        places[uint64(buckets[context])] = at


@kernel
def find_records(words: Ids, at: int, width: int, head: int, starts: Integers, keys: Ids) -> int:
    """Write where each record from words[at] on starts to `starts`, and its context to `keys`.

    The records have `width` context tokens. `keys` is (records, width or more), and gets each token
    plus 1, and then zeros, so that a context sorts before those that extend it. Returns where
    the last record stops.
    """
    for record in range(len(starts)):
        starts[record] = at
        for column in range(keys.shape[1]):
            keys[record, column] = words[uint64(at + column)] + 1 if column < width else 0
        at += width + head + words[uint64(at + width + 1)]
    return at


@kernel
def read_records(words: Ids, starts: Integers, level: Any) -> None:
    """Fill the columns of a level from the records at `starts` in `words`, in that order.

    `level` comes from `columns_of`, and must have both columns of counts, and room for every
    successor of these records, which have no sums.
    """
    contexts, sizes, backoffs, tokens, log10s, counts, continuations = level
    width, row = contexts.shape[1], 0
    for context in range(len(starts)):
        ahead = words.ctypes.data + 4 * starts[min(context + _AHEAD, len(starts) - 1)]
        prefetch(ahead)
        prefetch(ahead + 4 * (width + HEAD + SHORT))
        at, first = starts[context], row
        for column in range(width):
            contexts[context, column] = words[uint64(at + column)]
        backoffs[context], at = words[uint64(at + width)], at + width + HEAD
        stop = at + words[uint64(at - 1)]
        while at < stop:
            log10s[uint64(row)] = words[uint64(at + 1)]
            tokens[uint64(row)], count, ends, at = successor_at(words, at)
            counts[uint64(row)], continuations[uint64(row)], row = count, ends, row + 1
        sizes[context] = row - first


def columns_of(level: Level) -> tuple[Any, ...]:
    """Return a level's columns for the kernels: floats as their bits, and absent counts empty.

    The contexts are (contexts, n - 1), the next two are (contexts,), and the rest are (n-grams,).
    """
    nothing = np.empty(0, np.int64)
    return (
        np.ascontiguousarray(level.contexts),
        level.sizes,
        level.log10_backoffs.view(np.int32),
        np.ascontiguousarray(level.tokens),
        level.log10_probabilities.view(np.int32),
        *(nothing if column is None else column for column in (level.counts, level.continuations)),
    )


def records_by_bucket(level: Level, buckets: Ids, count: int, head: int) -> tuple[Ids, Integers]:
    """Return a level's records, grouped by `buckets`, which names one of `count` for each context.

    The second array has a row for each bucket: its contexts, its n-grams, and where it stops.
    """
    columns, totals = columns_of(level), np.zeros((count, 3), np.int64)
    measure_records(columns, buckets, np.empty(len(level) + 1, np.int32), totals)
    sizes = totals @ np.array([level.n - 1 + head, SHORT, LONG - SHORT])
    totals[:, 2], words = sizes.cumsum(), np.empty(sizes.sum(), np.int32)
    sums = np.zeros((len(buckets), 8) if head == HEAD_WITH_SUMS else (0, 0), np.int64)
    for at, part in ((0, level.starts), (4, level.middles)):
        if part is not None and sums.size:
            sums[:, at : at + 4] = part
    write_records(columns, sums, buckets, totals[:, 2] - sizes, words)
    return words, totals


def root_record(unigrams: Level, head: int) -> Records:
    """Return the record of the empty context."""
    words, _ = records_by_bucket(unigrams, np.zeros(1, np.int32), 1, head)
    return Records(words, np.zeros(1, np.int64), np.zeros(1, np.uint8), head)
