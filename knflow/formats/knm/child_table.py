"""Build a hash table of the children of wide nodes, for models with a large vocabulary.

Bisecting thousands of children misses the cache at nearly every step, and a hash table misses it
once. Each REGION of consecutive parents has buckets of its own, so the table is built a piece at a
time. A bucket is one cache line, with eight slots of a token and its node. It need not name the
parent, since a parent's children are one run of nodes.
"""

from collections.abc import Iterator

import numpy as np
from numpy import uint64

from knflow.formats.knm.container import Column, KnmWriter
from knflow.runtime.arrays import Array, Int, Integers, batches, offsets_of
from knflow.runtime.intrinsics import high_product
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.parallel import ordered_map
from knflow.runtime.thresholds import threshold

WIDE = 16  # A node with more children than this is wide.
REGION = 256
SLOTS = 8  # Per bucket.
EMPTY = -1
FEWEST_TOKENS = threshold(1 << 16, 12)  # With fewer, bisection stays in the cache, so no table.
MOST_CHILDREN = threshold(1 << 31, 1000)  # Of one order. A slot has 31 bits for a child.
_USED_SLOTS = 5  # Per bucket, on average.
_PIECE = threshold(1 << 19, 300)
_MULTIPLIER = 0x1E3779B97F4A7C15  # Files store the table, so this cannot change.


@inlined
def home_bucket(parent: Int, token: Int, buckets: Int) -> Int:
    """Return the first bucket to look in, of the `buckets` in the parent's region.

    docs/formats.md gives the hash, in its section on .knm.
    """
    return high_product((parent % REGION << 32 | token) * _MULTIPLIER, buckets)


@kernel
def enter_children(children: Integers, tokens: Array, regions: Integers, slots: Integers) -> None:
    """Enter the children of wide parents in `slots`, which are all EMPTY, by linear probing.

    The parents are some whole regions. `children` is (parents + 1,) and `regions` is (regions +
    1,), both cut from the file's columns. `tokens` is (children,), from the first child. `slots` is
    (buckets * SLOTS,), from the first bucket. Probing wraps round inside a region, so each region
    must have more slots than entries.
    """
    for parent in range(len(children) - 1):
        start, stop = children[parent], children[parent + 1]
        if stop - start <= WIDE:
            continue
        first, end = (
            regions[parent // REGION] - regions[0],
            regions[parent // REGION + 1] - regions[0],
        )
        for node in range(start, stop):
            token = np.int64(tokens[uint64(node - children[0])])
            slot = SLOTS * (first + home_bucket(parent, token, end - first))
            while slots[uint64(slot)] != EMPTY:
                slot = slot + 1 if slot + 1 < SLOTS * end else SLOTS * first
            slots[uint64(slot)] = node << 32 | token


def _slots(children: Array, tokens: Array, regions: Integers) -> Integers:
    slots = np.full(SLOTS * (regions[-1] - regions[0]), EMPTY)
    enter_children(children.astype(np.int64), tokens, regions, slots)
    return slots


class ChildTable:
    """This counts the wide nodes of one order as they are written, and then adds their table."""

    def __init__(self, n: int, parents: int) -> None:
        self._n, self._entries = n, np.zeros(parents // REGION + 1, np.int64)

    def count(self, parents: Integers, sizes: Integers) -> None:
        """Note that the nodes `parents` have `sizes` children, to size the table."""
        wide = np.flatnonzero(sizes > WIDE)
        np.add.at(self._entries, parents[wide] // REGION, sizes[wide])

    def write(self, writer: KnmWriter, workers: int) -> None:
        """Add the table to the file, whose CHILDREN and next order's TOKENS must be complete."""
        n, buckets = self._n, -(-self._entries // _USED_SLOTS)
        writer.add(n, Column.CHILD_REGIONS, regions := offsets_of(buckets))
        writer.reserve(n, Column.CHILD_SLOTS, 64, SLOTS * int(regions[-1]))

        def pieces() -> Iterator[tuple[Array, Array, Integers]]:
            for first, stop in batches(self._entries + REGION, _PIECE):
                children = writer.read(n, Column.CHILDREN, first * REGION, stop * REGION + 1)
                tokens = writer.read(n + 1, Column.TOKENS, int(children[0]), int(children[-1]))
                yield children, tokens, regions[first : stop + 1]

        for slots in ordered_map(lambda piece: _slots(*piece), pieces(), workers):
            writer.append(n, Column.CHILD_SLOTS, slots)
