"""The steps that the trie's kernels share, for both layouts.

`trie` is `Trie.layout`, and `level` is the order less 1. Every index that comes out of the file is
clamped before it is used, so a damaged file gives wrong numbers at worst.
"""

import numpy as np

from knflow.formats.knm import Column
from knflow.formats.trie import BLOCK
from knflow.runtime.arrays import Int, Integers
from knflow.runtime.intrinsics import (
    equal_among_16_bits,
    equal_among_32_bits,
    load,
    lowest_bit,
    prefetch,
)
from knflow.runtime.kernels import inlined

LANES = 32  # Tokens that one vector instruction compares. A file's directory pads the last ones.
ABSENT = -1
Place = tuple[int, int, int, int]
Links = tuple[Place, Place, Place, Place]  # From a level's nodes to the tokens of their children.
ADDRESS, WIDTH, MASK, LENGTH = range(4)
TOKENS = int(Column.TOKENS)
LOG10S = int(Column.LOG10S)
BACKOFFS = int(Column.BACKOFFS)
CHILDREN = int(Column.CHILDREN)
BASES = int(Column.CHILD_BASES)
PLACES = int(Column.CHILD_PLACES)
COUNTS, TO_BINS = int(Column.COUNTS), Column.LOG10_BINS - Column.LOG10S


@inlined
def place_of(trie: Integers, level: int, column: int) -> Place:
    """A column's facts as plain values, which stay in registers through a loop."""
    facts = trie[level, column]
    return facts[ADDRESS], facts[WIDTH], facts[MASK], facts[LENGTH]


@inlined
def _bits(address: int, position: int, mask: int) -> Int:
    return np.int64(load(address + (position >> 3)) >> (position & 7)) & mask


@inlined
def read(place: Place, index: int) -> int:
    return _bits(place[ADDRESS], index * place[WIDTH], place[MASK])


@inlined
def expect(place: Place, index: int) -> None:
    prefetch(place[ADDRESS] + (index * place[WIDTH] >> 3))


@inlined
def integer_at(trie: Integers, level: int, column: int, index: int) -> int:
    return read(place_of(trie, level, column), index)


@inlined
def float_at(trie: Integers, level: int, column: int, node: int) -> float:
    value = integer_at(trie, level, column, node)
    if trie[level, column + TO_BINS, LENGTH]:
        value = integer_at(trie, level, column + TO_BINS, value)
    return np.float64(np.uint32(value).view(np.float32))


@inlined
def links_of(trie: Integers, level: int) -> Links:
    children, bases = place_of(trie, level, CHILDREN), place_of(trie, level, BASES)
    return children, bases, place_of(trie, level, PLACES), place_of(trie, level + 1, TOKENS)


@inlined
def _first_child(links: Links, node: int) -> int:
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
    stop = min(_first_child(links, node + 1), links[3][LENGTH])
    return min(_first_child(links, node), stop), stop


@inlined
def children_of(trie: Integers, level: int, node: int) -> tuple[int, int]:
    return run_of(links_of(trie, level), node)


@inlined
def compared_at_once(tokens: Place) -> int:
    return LANES if tokens[WIDTH] == 16 else LANES // 2 if tokens[WIDTH] == 32 else 1


@inlined
def compare(tokens: Place, start: int, size: int, token: int) -> int:
    """The end of a search: `size` is at most `compared_at_once`."""
    if tokens[WIDTH] == 16:
        found = equal_among_16_bits(tokens[ADDRESS] + 2 * start, token)
    elif tokens[WIDTH] == 32:
        found = equal_among_32_bits(tokens[ADDRESS] + 4 * start, token)
    else:
        found = np.int64(size > 0 and read(tokens, start) == token)
    found &= (1 << size) - 1
    return (start + lowest_bit(found)) | ((found - 1) >> 63)


@inlined
def search(tokens: Place, start: int, stop: int, token: int) -> int:
    """The node of `token` among the nodes from `start` to `stop`, or ABSENT."""
    size, at_once = stop - start, compared_at_once(tokens)
    while size > at_once:
        half = size >> 1
        start += half & ((read(tokens, start + half) - token - 1) >> 63)
        size -= half
    return compare(tokens, start, size, token)


@inlined
def child_of(trie: Integers, level: int, node: int, token: int) -> int:
    start, stop = children_of(trie, level, node)
    return search(place_of(trie, level + 1, TOKENS), start, stop, token)
