"""Send rows of n-grams to their partitions, and take each partition's rows back in order.

A row of order n is 32-bit words: the n - 1 tokens of a context, then a successor or CONTEXT, and
then any values that travel with it.
"""

import numpy as np
from numpy import uint64

from knflow.estimate.keys import row_order
from knflow.estimate.plan import Plan
from knflow.options import MAX_ORDER
from knflow.runtime.arrays import Array, Ids, Integers
from knflow.runtime.kernels import kernel
from knflow.runtime.spool import Fetch, Spool

CONTEXT = 0  # In the place of a successor, which is stored plus 1: the row is about the context.


@kernel
def scatter_rows(rows: Ids, partitions: Ids, places: Integers, out: Ids) -> None:
    """Copy rows to `out`, grouped by partition. `places` is zeroed, and gets their ends."""
    for row in range(len(rows)):
        places[uint64(partitions[row])] += 1
    total = 0
    for partition in range(len(places)):
        total, places[partition] = total + places[partition], total
    for row in range(len(rows)):
        place = uint64(places[uint64(partitions[row])])
        places[uint64(partitions[row])] += 1
        for column in range(rows.shape[1]):
            out[place, column] = rows[row, column]


def rows_of(tokens: Ids, as_contexts: bool, *values: Array) -> Ids:
    """Make rows of n-grams, or of contexts. Each array of values has items of 32 or 64 bits."""
    count, width = tokens.shape
    widths = np.cumsum([width + as_contexts, *(column.itemsize // 4 for column in values)])
    rows = np.empty((count, widths[-1]), np.int32)
    rows[:, :width] = tokens
    if as_contexts:
        rows[:, width] = CONTEXT
    else:
        rows[:, width - 1] += 1
    for column, start, stop in zip(values, widths, widths[1:], strict=False):
        rows[:, start:stop].view(column.dtype)[:, 0] = column
    return rows


class Bins:
    """Holds rows of 32-bit words in so many bins. Any thread may use it."""

    def __init__(self, count: int, spool: Spool) -> None:
        self._spool = spool
        self._held: list[list[Fetch]] = [[] for _ in range(count)]

    def add(self, rows: Ids, bins: Ids) -> None:
        stops, out = np.zeros(len(self._held), np.int64), np.empty_like(rows)
        scatter_rows(rows, bins, stops, out)
        fetches = self._spool.hold_cut(out, stops.tolist())
        for index in np.flatnonzero(np.diff(stops, prepend=0)).tolist():
            self._held[index].append(fetches[index])

    def take(self, index: int, width: int) -> Ids:
        """Take out a bin's rows, which have so many words, in any order."""
        fetches, self._held[index] = self._held[index], []
        return np.concatenate([np.empty((0, width), np.int32), *(fetch() for fetch in fetches)])


class Shuffle:
    """Holds rows by order and partition. Any thread may use it."""

    def __init__(self, plan: Plan, vocabulary_size: int, spool: Spool) -> None:
        self._plan, self._highest = plan, vocabulary_size
        self._bins = {n: Bins(len(plan), spool) for n in range(2, MAX_ORDER + 2)}

    def send(self, n: int, rows: Ids) -> None:
        self._bins[n].add(rows, self._plan.partitions_of(rows[:, n - 2 :: -1]))

    def receive(self, partition: int, n: int, width: int) -> Ids:
        return self._bins[n].take(partition, width)

    def order_of(self, rows: Ids, n: int) -> Integers:
        """Return the order of tables. A context's own rows come before those of its n-grams."""
        return row_order(rows, [*range(n - 2, -1, -1), n - 1], self._highest)

    def receive_sorted(self, partition: int, n: int, width: int) -> Ids:
        rows = self.receive(partition, n, width)
        return rows.take(self.order_of(rows, n), axis=0)
