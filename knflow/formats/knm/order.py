"""Bring a model's n-grams into the order of the trie, in bounded memory.

Shards group n-grams by their newest context token, and the trie by their oldest. So this is one
more shuffle: each shard is cut into buckets by first token, and then each bucket is sorted.

On the way, a context travels with its successors as one *record* of 32-bit words, so that it is
moved in one piece: its tokens, its back-off weight, its number of successors, and for each of those
its token, its log10 probability, and two words that its two counts share.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from knflow.errors import ModelError
from knflow.estimate.keys import sorted_order
from knflow.estimate.plan import Plan
from knflow.estimate.tables import Level
from knflow.formats.parts import Shard
from knflow.runtime.arrays import Ids, Integers
from knflow.runtime.intrinsics import load, prefetch, store
from knflow.runtime.kernels import kernel
from knflow.runtime.spool import Spool

_HEAD, _SUCCESSOR = 2, 4  # The words of a record beside its tokens, and per successor.
# A continuation count is less than the size of the vocabulary. It shares a signed 64-bit integer
# with the raw count, which must therefore be less than 2^37.
CONTINUATION_BITS = 26
_AHEAD = 12


@kernel
def write_records(level: Any, buckets: Ids, places: Integers, rows: Integers, out: Ids) -> None:
    """Write a level's records to `out`, grouped by bucket and otherwise in their order.

    `level` comes from `_columns`, and `buckets` is (contexts,). `out` has room for exactly these
    records. `places` and `rows` are (buckets,), and start as zeros. They get where each bucket ends
    in `out`, and its number of contexts.
    """
    contexts, sizes, backoffs, tokens, log10s, counts, continuations = level
    width, total, row = contexts.shape[1], 0, 0
    for context in range(len(sizes)):
        places[uint64(buckets[context])] += width + _HEAD + _SUCCESSOR * sizes[context]
        rows[uint64(buckets[context])] += 1
    for bucket in range(len(places)):
        total, places[bucket] = total + places[bucket], total
    for context in range(len(sizes)):
        at = places[uint64(buckets[context])]
        for column in range(width):
            out[uint64(at + column)] = contexts[context, column]
        out[uint64(at + width)], out[uint64(at + width + 1)] = backoffs[context], sizes[context]
        at += width + _HEAD
        for _ in range(sizes[context]):
            out[uint64(at)], out[uint64(at + 1)] = tokens[uint64(row)], log10s[uint64(row)]
            both = counts[uint64(row)] << CONTINUATION_BITS if len(counts) else 0
            store(
                out.ctypes.data + 4 * at + 8,
                both | continuations[uint64(row)] if len(continuations) else both,
            )
            at, row = at + _SUCCESSOR, row + 1
        places[uint64(buckets[context])] = at


@kernel
def find_records(words: Ids, starts: Integers, columns: Ids) -> None:
    """Write where each record starts in `words` to `starts`, and its context to `columns`.

    `starts` is (records,), and `columns` is (n - 1, records). `words` holds whole records only.
    """
    at = 0
    for record in range(len(starts)):
        starts[record] = at
        for column in range(len(columns)):
            columns[column, record] = words[uint64(at + column)]
        at += len(columns) + _HEAD + _SUCCESSOR * words[uint64(at + len(columns) + 1)]


@kernel
def read_records(words: Ids, starts: Integers, level: Any) -> None:
    """Fill the columns of a level from the records at `starts` in `words`, in that order.

    `starts` is (contexts,). `level` comes from `_columns`, and must have both columns of counts,
    and room for every successor of these records.
    """
    contexts, sizes, backoffs, tokens, log10s, counts, continuations = level
    width, row = contexts.shape[1], 0
    for context in range(len(starts)):
        ahead = words.ctypes.data + 4 * starts[min(context + _AHEAD, len(starts) - 1)]
        prefetch(ahead)
        prefetch(ahead + 4 * (width + _HEAD + _SUCCESSOR))
        at = starts[context]
        for column in range(width):
            contexts[context, column] = words[uint64(at + column)]
        backoffs[context], sizes[context] = words[uint64(at + width)], words[uint64(at + width + 1)]
        at += width + _HEAD
        for _ in range(sizes[context]):
            tokens[uint64(row)], log10s[uint64(row)] = words[uint64(at)], words[uint64(at + 1)]
            both = load(words.ctypes.data + 4 * at + 8)
            counts[uint64(row)] = uint64(both) >> uint64(CONTINUATION_BITS)
            continuations[uint64(row)] = both & (1 << CONTINUATION_BITS) - 1
            at, row = at + _SUCCESSOR, row + 1


def _columns(level: Level) -> tuple[Any, ...]:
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


class Piece(NamedTuple):
    """A piece stands for the records that one shard has for one bucket and order.

    `contexts` is their number, and `fetch` gets them from the spool.
    """

    bucket: int
    n: int
    contexts: int
    fetch: Callable[[], Any]
    highest: tuple[int, int]  # No count, and no continuation count, is above these.


class Buckets:
    """This holds a model's records in buckets, which `plan` cuts by the contexts' oldest tokens."""

    def __init__(self, plan: Plan, spool: Spool) -> None:
        self.plan, self._spool = plan, spool
        self._held: dict[tuple[int, int], list[Piece]] = defaultdict(list)
        self.highest: dict[int, tuple[int, ...]] = defaultdict(lambda: (0, 0))  # By order.

    def distribute(self, shard: Shard) -> list[Piece]:
        """Put a shard's records in the spool, and return the pieces for `add`.

        Any thread may call it. Raises ModelError for a count that a record cannot hold.
        """
        pieces = []
        for level in shard.owned():
            columns = _columns(level)
            highest = (int(columns[-2].max(initial=0)), int(columns[-1].max(initial=0)))
            if highest[0] >> 63 - CONTINUATION_BITS:
                raise ModelError(
                    f"an n-gram of order {level.n} has the count {highest[0]:,}, and model.knm "
                    "holds only counts below 2^37. Pass --dedupe, or leave out some of the corpus."
                )
            stops, rows = np.zeros((2, len(self.plan)), np.int64)
            size = (level.n - 1 + _HEAD) * len(level.sizes) + _SUCCESSOR * len(level)
            words = np.empty(size, np.int32)
            write_records(columns, self.plan.partitions_of(columns[0]), stops, rows, words)
            fetches = self._spool.hold_cut(words, stops.tolist())
            for bucket in np.flatnonzero(rows).tolist():
                pieces.append(Piece(bucket, level.n, int(rows[bucket]), fetches[bucket], highest))
        return pieces

    def add(self, pieces: list[Piece]) -> None:
        """Take in a shard's pieces. The shards must come in their order."""
        for piece in pieces:
            self._held[piece.bucket, piece.n].append(piece)
            self.highest[piece.n] = tuple(map(max, self.highest[piece.n], piece.highest))

    def level(self, bucket: int, n: int) -> Level:
        """Return a bucket's n-grams of one order, sorted from the oldest token to the newest."""
        pieces = self._held[bucket, n]
        words = np.concatenate([np.empty(0, np.int32), *(piece.fetch() for piece in pieces)])
        contexts = sum(piece.contexts for piece in pieces)
        starts, tokens = np.empty(contexts, np.int64), np.empty((n - 1, contexts), np.int32)
        find_records(words, starts, tokens)
        if n > 2:  # Contexts that differ only in their newest token are in order already.
            starts = starts.take(sorted_order(list(tokens[:-1])))
        rows = (len(words) - (n - 1 + _HEAD) * contexts) // _SUCCESSOR
        level = Level(
            np.empty((contexts, n - 1), np.int32),
            np.empty(contexts, np.int64),
            np.empty(rows, np.int32),
            np.empty(rows, np.float32),
            np.empty(contexts, np.float32),
            counts=np.empty(rows, np.int64),
            continuations=np.empty(rows, np.int64),
        )
        read_records(words, starts, _columns(level))
        return level
