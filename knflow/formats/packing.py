"""Pack a block's columns of integers into few bits, and widen them again.

Ids take the bits that the highest needs. Most counts are 0, 1 or 2, so each gets two bits. The
others follow with a byte each, and the few that need more follow the bytes.
"""

import numpy as np
from numpy import uint64

from knflow.runtime.arrays import Bytes, Ids, Int, Integers
from knflow.runtime.intrinsics import copy, load, lowest_bit, match_mask_8, store
from knflow.runtime.kernels import inlined, kernel

_ESCAPE = 255  # In the place of a count that follows the bytes.
_PAIR_ESCAPE = 3  # In the place of a count that follows the pairs of bits.
_LOW_BITS = 0x5555555555555555  # Of each pair.
_PAIRS = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3  # The four counts in each byte.


@kernel
def _pack_ids(ids: Ids, bits: int, packed: Bytes) -> None:
    """Write each id to `packed` in so many `bits`, up to 31, from the lowest bit of the first byte.

    `packed` has `packed_size` bytes, which leaves room for the last store of 64 bits.
    """
    at, used = packed.ctypes.data, 0
    waiting: Int = 0
    for each in ids:
        waiting |= np.int64(each) << used
        store(at, waiting)
        used += bits
        at, waiting, used = at + (used >> 3), waiting >> (used & 56), used & 7


@kernel
def _unpack_ids(packed: Bytes, bits: int, ids: Ids) -> None:
    """Undo `_pack_ids`."""
    mask = (1 << bits) - 1
    for at in range(len(ids)):
        ids[at] = load(packed.ctypes.data + (at * bits >> 3)) >> (at * bits & 7) & mask


def packed_size(count: int, bits: int) -> int:
    """Return the bytes of so many packed values: whole 64-bit words, and one to spare."""
    return (count * bits // 64 + 2) * 8


def pack_ids(ids: Ids, bits: int) -> Bytes:
    """Return ids, none negative, in so many bits each."""
    packed = np.empty(packed_size(len(ids), bits), np.uint8)
    packed[-16:] = 0
    _pack_ids(ids, bits, packed)
    return packed


def unpack_ids(packed: Bytes, bits: int, count: int) -> Ids:
    """Undo `pack_ids`. Raises ValueError if `packed` cannot be its result."""
    if not 0 < bits < 32 or len(packed) != packed_size(count, bits):
        raise ValueError("packed ids have the wrong size")
    _unpack_ids(packed, bits, ids := np.empty(count, np.int32))
    return ids


@kernel
def _split_pairs(values: Integers, words: Integers, rest: Integers) -> int:
    """Write two bits per value to `words`, and return how many values also went to `rest`.

    A value outside 0 to 2 becomes _PAIR_ESCAPE, and the k-th escape stands for rest[k]. `rest` is
    as long as `values`, and `words` has a cell for each 32 of them.
    """
    size = 0
    for start in range(0, len(values), 32):
        word = uint64(0)
        if start + 32 <= len(values):  # With a fixed length, this loop takes a few instructions.
            for at in range(32):
                pair = min(uint64(values[uint64(start + at)]), uint64(_PAIR_ESCAPE))
                word |= pair << uint64(2 * at)
        else:
            for at in range(len(values) - start):
                word |= min(uint64(values[start + at]), uint64(_PAIR_ESCAPE)) << uint64(2 * at)
        words[start >> 5] = np.int64(word)
        found = words[start >> 5] & words[start >> 5] >> 1 & _LOW_BITS
        while found:
            rest[uint64(size)] = values[uint64(start + (lowest_bit(found) >> 1))]
            size, found = size + 1, found & found - 1
    return size


@kernel
def _join_pairs(words: Integers, rest: Integers, pairs: Integers, values: Integers) -> None:
    """Undo `_split_pairs`. `pairs` is _PAIRS, and `values` has 32 cells for each of `words`.

    `rest` is never read past its end.
    """
    size = 0
    for index in range(len(words)):
        word, out = words[index], values.ctypes.data + 256 * index
        for byte in range(8):
            copy(out + 32 * byte, pairs.ctypes.data + 32 * (word >> 8 * byte & 255), 32)
        found = word & word >> 1 & _LOW_BITS
        while found and size < len(rest):
            values[uint64(32 * index + (lowest_bit(found) >> 1))] = rest[uint64(size)]
            size, found = size + 1, found & found - 1


@inlined
def _escapes(small: Bytes, start: int) -> int:
    """Return a 64-bit mask in which bit i is set if small[start + i] exists and is _ESCAPE."""
    if start + 64 <= len(small):
        return match_mask_8(small.ctypes.data + start, _ESCAPE)
    found = 0
    for at in range(start, len(small)):
        found |= (small[at] == _ESCAPE) << at - start
    return found


@kernel
def _split_bytes(values: Integers, small: Bytes, large: Integers) -> int:
    """Write a byte per value to `small`, and return how many values also went to `large`.

    All three arrays are (values,). A value outside 0 to 254 becomes _ESCAPE in `small`, and the
    k-th escape stands for large[k].
    """
    size = 0
    for at in range(len(values)):
        small[at] = min(uint64(values[at]), uint64(_ESCAPE))
    for start in range(0, len(values), 64):
        found = _escapes(small, start)
        while found:
            large[size] = values[start + lowest_bit(found)]
            size, found = size + 1, found & found - 1
    return size


@kernel
def _join_bytes(small: Bytes, large: Integers, values: Integers) -> None:
    """Undo `_split_bytes`. `values` is as long as `small`. `large` is never read past its end."""
    size = 0
    for at in range(len(values)):
        values[at] = small[at]
    for start in range(0, len(values), 64):
        found = _escapes(small, start)
        while found and size < len(large):
            values[start + lowest_bit(found)] = large[size]
            size, found = size + 1, found & found - 1


def pack_counts(counts: Integers) -> tuple[Integers, Bytes, Integers]:
    """Return any integers as words of two bits each, the bytes of those over 2, and the rest."""
    words, rest = np.empty(-(-len(counts) // 32), np.int64), np.empty(len(counts), np.int64)
    rest = rest[: _split_pairs(counts, words, rest)]
    small, large = np.empty(len(rest), np.uint8), np.empty(len(rest), np.int64)
    return words, small, large[: _split_bytes(rest, small, large)]


def unpack_bytes(small: Bytes, large: Integers) -> Integers:
    """Return counts that have a byte each, given those too large for one."""
    _join_bytes(small, large, counts := np.empty(len(small), np.int64))
    return counts


def unpack_counts(words: Integers, small: Bytes, large: Integers, count: int) -> Integers:
    """Undo `pack_counts`."""
    counts = np.empty(32 * len(words), np.int64)
    _join_pairs(words, unpack_bytes(small, large), _PAIRS, counts)
    return counts[:count]
