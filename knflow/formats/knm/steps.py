"""These steps read a trie in either layout, for the kernels. None of them writes to an array.

`trie` is `Trie.layout`. It is (orders, columns, 4), and holds each column's address, width in bits,
mask and length; those four are a `Place`. `level` is the order less 1. A *node* is an n-gram's
index within its level, and its children are a *run* of the next level, sorted by token.

Every index that comes out of the file is clamped before it is used, so a damaged file gives wrong
numbers at worst.
"""

import numpy as np

from knflow.formats.knm.child_table import EMPTY, REGION, SLOTS, WIDE, home_bucket
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import BLOCK
from knflow.runtime.arrays import Int, Integers
from knflow.runtime.intrinsics import (
    load,
    lowest_bit,
    match_mask_16,
    match_mask_32,
    prefetch,
)
from knflow.runtime.kernels import inlined

LANES = 32  # The 16-bit tokens in one vector comparison. A file's directory pads the last ones.
ABSENT = -1
Place = tuple[int, int, int, int]
Links = tuple[Place, Place, Place, Place]  # From a level's nodes to the tokens of their children.
CHILD_TOKENS = 3  # Which of the Links has those tokens.
ADDRESS, WIDTH, MASK, LENGTH = range(4)
TOKENS = int(Column.TOKENS)
LOG10S = int(Column.LOG10S)
BACKOFFS = int(Column.BACKOFFS)
CHILDREN = int(Column.CHILDREN)
BASES = int(Column.CHILD_BASES)
PLACES = int(Column.CHILD_PLACES)
REGIONS, HASHED = int(Column.CHILD_REGIONS), int(Column.CHILD_SLOTS)
COUNTS, ENDS = int(Column.COUNTS), int(Column.ENDS)
TO_BINS = Column.LOG10_BINS - Column.LOG10S


@inlined
def place_of(trie: Integers, level: int, column: int) -> Place:
    """Return a column's `Place`, as plain values that stay in registers through a loop."""
    facts = trie[level, column]
    return facts[ADDRESS], facts[WIDTH], facts[MASK], facts[LENGTH]


@inlined
def _bits(address: int, position: int, mask: int) -> Int:
    """Return the bits under `mask` that start `position` bits after `address`."""
    return np.int64(load(address + (position >> 3)) >> (position & 7)) & mask


@inlined
def read(place: Place, index: int) -> int:
    """Return the integer at `index` of a bit-packed column. The index is not checked."""
    return _bits(place[ADDRESS], index * place[WIDTH], place[MASK])


@inlined
def prefetch_cell(place: Place, index: int) -> None:
    """Start fetching a column's cell into the processor's cache. Any index is safe."""
    prefetch(place[ADDRESS] + (index * place[WIDTH] >> 3))


@inlined
def integer_at(trie: Integers, level: int, column: int, index: int) -> int:
    """Return the integer at `index` of one of a level's columns."""
    return read(place_of(trie, level, column), index)


@inlined
def float_at(trie: Integers, level: int, column: int, node: int) -> float:
    """Return a node's log10 probability or back-off weight, from its bin if it is quantised."""
    value = integer_at(trie, level, column, node)
    if trie[level, column + TO_BINS, LENGTH]:
        value = integer_at(trie, level, column + TO_BINS, value)
    return np.float64(np.uint32(value).view(np.float32))


@inlined
def links_of(trie: Integers, level: int) -> Links:
    """Return the columns that lead from a level's nodes to the tokens of their children."""
    children, bases = place_of(trie, level, CHILDREN), place_of(trie, level, BASES)
    return children, bases, place_of(trie, level, PLACES), place_of(trie, level + 1, TOKENS)


@inlined
def _first_child(links: Links, node: int) -> int:
    """Return where a node's children start in the next level.

    The fast layout stores that as it is. The small layout stores a base for each BLOCK of nodes,
    and for each node a remainder, in a width that is chosen per block.
    """
    children, bases, places, _ = links
    if not bases[LENGTH]:
        return read(children, node)
    block, within = node // BLOCK, node % BLOCK
    place = read(places, block)
    width = (read(places, block + 1) - place) & 63
    position = min(place * BLOCK + within * width, children[LENGTH] * 8)
    rest = _bits(children[ADDRESS], position, (1 << width) - 1)
    return max(read(bases, block) + rest + within - BLOCK, 0)


@inlined
def run_of(links: Links, node: int) -> tuple[int, int]:
    """Return the (start, stop) of a node's children, with start <= stop <= the level's length."""
    stop = min(_first_child(links, node + 1), links[CHILD_TOKENS][LENGTH])
    return min(_first_child(links, node), stop), stop


@inlined
def children_of(trie: Integers, level: int, node: int) -> tuple[int, int]:
    """Return the (start, stop) of a node's children in the next level."""
    return run_of(links_of(trie, level), node)


@inlined
def compared_at_once(tokens: Place) -> int:
    """Return how many tokens of this column one comparison covers: 32, 16 or 1."""
    return LANES if tokens[WIDTH] == 16 else LANES // 2 if tokens[WIDTH] == 32 else 1


@inlined
def compare(tokens: Place, start: int, size: int, token: int) -> int:
    """Return the node of `token` among the `size` nodes from `start`, or ABSENT.

    It makes one comparison, so `size` must be at most `compared_at_once`.
    """
    lanes = compared_at_once(tokens)
    # A run that lies in one cache line is compared from the line's start, so as to touch no other.
    before = start & lanes - 1 if (start & lanes - 1) + size <= lanes else 0
    if tokens[WIDTH] == 16:
        found = match_mask_16(tokens[ADDRESS] + 2 * (start - before), token)
    elif tokens[WIDTH] == 32:
        found = match_mask_32(tokens[ADDRESS] + 4 * (start - before), token)
    else:
        found = np.int64(size > 0 and read(tokens, start) == token)
    found = found >> before & (1 << size) - 1
    return (start + lowest_bit(found)) | ((found - 1) >> 63)


@inlined
def search(tokens: Place, start: int, stop: int, token: int) -> int:
    """Return the node of `token` in the sorted run from `start` up to `stop`, or ABSENT.

    It bisects without branches until `compare` can finish.
    """
    size, at_once = stop - start, compared_at_once(tokens)
    while size > at_once:
        half = size >> 1
        start += half & ((read(tokens, start + half) - token - 1) >> 63)
        size -= half
    return compare(tokens, start, size, token)


@inlined
def buckets_of(trie: Integers, level: int, node: int) -> tuple[int, int]:
    """Return the first bucket of a node's region in the hash table, and the number of buckets."""
    regions = place_of(trie, level, REGIONS)
    stop = min(read(regions, node // REGION + 1), trie[level, HASHED, LENGTH] // SLOTS)
    first = min(read(regions, node // REGION), stop)
    return first, stop - first


@inlined
def is_hashed(trie: Integers, level: int, start: int, stop: int) -> bool:
    """Return whether a run of children is in the hash table, as only those of wide nodes are."""
    return (stop - start > WIDE) & (trie[level, HASHED, LENGTH] > 0)


@inlined
def prefetch_hashed(trie: Integers, level: int, node: int, token: int) -> None:
    """Start fetching the bucket that `find_hashed` will read first."""
    first, buckets = buckets_of(trie, level, node)
    prefetch_cell(
        place_of(trie, level, HASHED), SLOTS * (first + home_bucket(node, token, buckets))
    )


@inlined
def find_hashed(trie: Integers, level: int, node: int, start: int, stop: int, token: int) -> int:
    """Return the child of a wide node for `token`, or ABSENT, by probing the hash table.

    A slot holds a token and a child, but not the parent. So a hit counts only if the child is in
    the node's run, from `start` up to `stop`. A bucket whose last slot is empty ends the probe.
    """
    first, buckets = buckets_of(trie, level, node)
    bucket = home_bucket(node, token, buckets)
    for _ in range(buckets):
        address = trie[level, HASHED, ADDRESS] + 8 * SLOTS * (first + bucket)
        found = match_mask_32(address, token) & 0x5555  # The other lanes hold nodes.
        while found:
            child = load(address + 4 * lowest_bit(found)) >> 32
            if start <= child < stop:
                return child
            found &= found - 1
        if load(address + 8 * (SLOTS - 1)) == EMPTY:
            break
        bucket = bucket + 1 if bucket + 1 < buckets else 0
    return ABSENT


@inlined
def child_of(trie: Integers, level: int, node: int, token: int) -> int:
    """Return the node in the next level that extends `node` by `token`, or ABSENT."""
    start, stop = children_of(trie, level, node)
    if is_hashed(trie, level, start, stop):
        return find_hashed(trie, level, node, start, stop, token)
    return search(place_of(trie, level + 1, TOKENS), start, stop, token)
