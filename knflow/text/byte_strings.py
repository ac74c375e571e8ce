"""Kernels that hash, sort and join byte strings.

Many strings are held as one array of bytes, `data`, with the place where each starts and stops.
"""

import numpy as np
from numpy import uint64

from knflow.runtime.arrays import Array, Bytes, Int, Integers, offsets_of
from knflow.runtime.intrinsics import copy, folded_product, load, prefetch, swap_bytes
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold

_STEP = 7  # The bytes of a string that one sort key holds. The eighth tells how many are left.
_FEW = threshold(12, 2)  # A run of up to this many strings is sorted by insertion.
_MULTIPLIER = 0x1E3779B97F4A7C15  # From the golden ratio. Files store hashes, so it cannot change.


@inlined
def word_at(data: Bytes, start: int, stop: int) -> Int:
    """Return the first eight bytes of data[start:stop] as a little-endian word, padded with zeros.

    It reads nothing beyond the end of `data`.
    """
    size = min(stop - start, 8)
    if start + 8 <= len(data):
        half = 4 * size  # A shift by 64 is undefined, so it takes two steps.
        return load(data.ctypes.data + start) & ~(-1 << half << half)
    word: Int = 0
    for byte in range(size):
        word |= np.int64(data[start + byte]) << 8 * byte
    return word


@inlined
def hash_of(data: Bytes, start: int, stop: int) -> Int:
    """Return the 64-bit hash of data[start:stop] that docs/formats.md defines."""
    code = folded_product(stop - start + 1, _MULTIPLIER)
    while start < stop:
        code = folded_product(code ^ word_at(data, start, stop), _MULTIPLIER)
        start += 8
    return code


@kernel
def _hash_each(data: Bytes, offsets: Integers, hashes: Integers) -> None:
    """Write the hash of data[offsets[i]:offsets[i + 1]] to hashes[i].

    `hashes` is (strings,), and `offsets` is (strings + 1,).
    """
    for index in range(len(hashes)):
        hashes[index] = hash_of(data, offsets[index], offsets[index + 1])


def hashes_of(data: Bytes, offsets: Integers) -> Integers:
    """Return the hash of each string between consecutive offsets."""
    _hash_each(data, offsets, hashes := np.empty(len(offsets) - 1, np.int64))
    return hashes


def sum_of_hashes(data: Bytes, offsets: Integers) -> int:
    """Return the sum of `hashes_of`, modulo 2^64, as a signed number."""
    return int(hashes_of(data, offsets).sum())


@inlined
def _sort_key(data: Bytes, start: int, stop: int) -> Int:
    """Return an integer that orders strings by their first _STEP bytes, and then by length.

    Its low byte is the length, capped at _STEP + 1, which means that the string goes on.
    """
    key = swap_bytes(word_at(data, start, stop)) & ~255 | min(stop - start, _STEP + 1)
    return key ^ (-1 << 63)  # So that signed comparison gives the order of unsigned bytes.


@inlined
def _sort_by_insertion(keys: Integers, order: Integers, low: int, high: int) -> None:
    """Sort keys[low:high] in place, stably, and move order[low:high] with them."""
    for place in range(low + 1, high):
        key, index = keys[uint64(place)], order[uint64(place)]
        while place > low and keys[uint64(place - 1)] > key:
            keys[uint64(place)] = keys[uint64(place - 1)]
            order[uint64(place)] = order[uint64(place - 1)]
            place -= 1
        keys[uint64(place)], order[uint64(place)] = key, index


@inlined
def _partition(
    keys: Integers, order: Integers, low: int, high: int, spare: Integers
) -> tuple[int, int]:
    """Rearrange keys[low:high] stably: those below a pivot, those equal to it, and the rest.

    `order` moves with `keys`, and `spare` is (3, strings) scratch. Returns where the equal keys
    start and stop. Each key is written to all three parts and counted in one, because a branch here
    would often be mispredicted.
    """
    middle = low + (folded_product(low + high, _MULTIPLIER) & (1 << 62) - 1) % (high - low)
    first, second, third = keys[low], keys[middle], keys[high - 1]
    pivot = max(min(first, second), min(max(first, second), third))
    below, equal, above = low, 0, 0
    for place in range(low, high):
        key, index = keys[uint64(place)], order[uint64(place)]
        keys[uint64(below)], order[uint64(below)] = key, index
        spare[0, uint64(equal)] = index
        spare[1, uint64(above)], spare[2, uint64(above)] = key, index
        below, equal, above = below + (key < pivot), equal + (key == pivot), above + (key > pivot)
    for place in range(equal):
        keys[uint64(below + place)], order[uint64(below + place)] = pivot, spare[0, place]
    for place in range(above):
        at = uint64(below + equal + place)
        keys[at], order[at] = spare[1, place], spare[2, place]
    return below, below + equal


@inlined
def _push(stack: Integers, size: int, low: int, high: int, depth: int, has_keys: bool) -> int:
    """Write a run to stack[size], and return the new size, which omits a run too short to sort."""
    stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3] = low, high, depth, has_keys
    return size + (high - low > 1)


@kernel
def _sort_strings(
    data: Bytes,
    starts: Integers,
    stops: Integers,
    order: Integers,
    keys: Integers,
    spare: Integers,
    stack: Integers,
) -> None:
    """Sort `order` in place, stably, by the strings data[starts[i]:stops[i]] that it indexes.

    This is multikey quicksort (Bentley and Sedgewick, 1997, "Fast Algorithms for Sorting and
    Searching Strings"), with _STEP bytes for a character.

    `starts`, `stops` and `order` are (strings,). The scratch arrays are `keys` (strings,), `spare`
    (3, strings) and `stack` (strings // 2 + 2, 4). A row of `stack` is a run of `order` that is
    left to sort: (low, high, depth, has_keys). The run's strings agree in their first `depth`
    bytes, and with `has_keys`, `keys` already holds their next ones.
    """
    size = _push(stack, 0, 0, len(order), 0, False)
    while size:
        size -= 1
        low, high, depth = stack[size, 0], stack[size, 1], stack[size, 2]
        if not stack[size, 3]:
            for place in range(low, high):
                index = uint64(order[uint64(place)])
                keys[uint64(place)] = _sort_key(data, starts[index] + depth, stops[index])
        if high - low > _FEW:
            below, equal = _partition(keys, order, low, high, spare)
            size = _push(stack, size, equal, high, depth, True)
            if keys[below] & 255 > _STEP:
                size = _push(stack, size, below, equal, depth + _STEP, False)
            size = _push(stack, size, low, below, depth, True)
            continue
        _sort_by_insertion(keys, order, low, high)
        for place in range(low + 1, high + 1):
            if place == high or keys[place] != keys[low]:
                if keys[low] & 255 > _STEP:
                    size = _push(stack, size, low, place, depth + _STEP, False)
                low = place


def byte_order(data: Bytes, starts: Integers, stops: Integers) -> Integers:
    """Return the indices that sort the strings by their bytes. Equal strings keep their order."""
    count = len(starts)
    order, keys = np.arange(count), np.empty(count, np.int64)
    spare, stack = np.empty((3, count), np.int64), np.empty((count // 2 + 2, 4), np.int64)
    _sort_strings(data, starts, stops, order, keys, spare, stack)
    return order


@inlined
def compare(data: Bytes, start: int, stop: int, other: Bytes, first: int, last: int) -> int:
    """Return -1, 0 or 1 as data[start:stop] sorts before, with or after other[first:last]."""
    while True:
        ours, theirs = _sort_key(data, start, stop), _sort_key(other, first, last)
        if ours != theirs or ours & 255 <= _STEP:
            return np.int64(ours > theirs) - np.int64(ours < theirs)  # type: ignore[return-value]
        start, first = start + _STEP, first + _STEP


@kernel
def _compare_neighbours(data: Bytes, starts: Integers, stops: Integers, signs: Array) -> None:
    """Write to `signs`, which is (strings - 1,), how each string compares with the next."""
    for at in range(len(signs)):
        signs[at] = compare(data, starts[at], stops[at], data, starts[at + 1], stops[at + 1])


def compare_neighbours(data: Bytes, starts: Integers, stops: Integers) -> Array:
    """Return what `compare` gives for each string and the next."""
    _compare_neighbours(data, starts, stops, signs := np.empty(len(starts[1:]), np.int8))
    return signs


@kernel
def _count_preceding(
    data: Bytes,
    starts: Integers,
    stops: Integers,
    borders: Bytes,
    offsets: Integers,
    first_keys: Integers,
    ranks: Integers,
) -> None:
    """Write to ranks[i] how many borders sort at or before data[starts[i]:stops[i]].

    `starts`, `stops` and `ranks` are (strings,). The borders are sorted strings in `borders`, cut
    at `offsets` (borders + 1,). `first_keys` (borders,) is scratch for their first sort keys.
    """
    for border in range(len(first_keys)):
        first_keys[border] = _sort_key(borders, offsets[border], offsets[border + 1])
    for index in range(len(starts)):
        start, stop = starts[index], stops[index]
        first, low, size = _sort_key(data, start, stop), 0, len(first_keys) + 1
        while size > 1:
            border, depth = low + (size >> 1) - 1, 0
            ours, theirs = first, first_keys[border]
            while ours == theirs and ours & 255 > _STEP:
                depth += _STEP
                ours = _sort_key(data, start + depth, stop)
                theirs = _sort_key(borders, offsets[border] + depth, offsets[border + 1])
            low, size = low + (size >> 1) * (theirs <= ours), size - (size >> 1)
        ranks[index] = low


def ranges_of(data: Bytes, starts: Integers, stops: Integers, borders: list[bytes]) -> Integers:
    """Return, for each string, how many of the sorted `borders` are at or before it."""
    offsets, ranks = offsets_of(np.array(list(map(len, borders)))), np.empty(len(starts), np.int64)
    joined = np.frombuffer(bytearray(b"".join(borders)), np.uint8)
    _count_preceding(data, starts, stops, joined, offsets, np.empty(len(borders), np.int64), ranks)
    return ranks


@kernel
def _join_strings(data: Bytes, starts: Integers, offsets: Integers, out: Bytes) -> None:
    """Copy string i from `data`, at starts[i], to out[offsets[i]:offsets[i + 1]].

    `starts` is (strings,), and `offsets` is (strings + 1,). No bounds are checked.
    """
    for index in range(len(starts)):
        prefetch(data.ctypes.data + starts[min(index + 8, len(starts) - 1)])
        size = offsets[index + 1] - offsets[index]
        copy(out.ctypes.data + offsets[index], data.ctypes.data + starts[index], size)


def joined_strings(data: Bytes, starts: Integers, sizes: Array) -> tuple[Bytes, Integers]:
    """Copy the strings one after another. Returns their bytes, and the offsets between them."""
    offsets = offsets_of(sizes)
    out = np.empty(offsets[-1], np.uint8)
    _join_strings(data, starts, offsets, out)
    return out, offsets
