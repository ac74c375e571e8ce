"""Name the array types that kernels exchange, and work on arrays of consecutive groups."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from knflow.errors import OptionError

Int = Any  # In a kernel, Python's integers and NumPy's are the same machine word.
Array = NDArray[Any]
Bytes = NDArray[np.uint8]
Ids = NDArray[np.int32]
Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Log10s = NDArray[np.float32]
Mask = NDArray[np.bool_]
_scratch = threading.local()


def as_bytes(data: bytes | memoryview) -> Bytes:
    """Return `data` as an array of bytes, without copying it."""
    return np.frombuffer(data, np.uint8)


def reused(purpose: str, size: int, dtype: Any) -> Array:
    """Return this thread's scratch array for a purpose. It starts as zeros, and keeps its content.

    That spares clearing an array as long as the vocabulary for each partition.
    """
    name = f"{purpose} {np.dtype(dtype)}"
    held: Array | None = getattr(_scratch, name, None)
    if held is None or len(held) < size:
        setattr(_scratch, name, held := np.zeros(size + size // 8, dtype))
    return held[:size]


def offsets_of(sizes: Array) -> Integers:
    """Return where each group of the given sizes starts, followed by where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def group_sums(values: Array, offsets: Integers) -> Array:
    """Return the sum of each group `values[offsets[i] : offsets[i + 1]]`, or 0 if it is empty.

    The last offset must be `len(values)`.
    """
    dtype = np.float64 if values.dtype.kind == "f" else np.int64
    filled = offsets[1:] > offsets[:-1]
    sums = np.zeros(len(offsets) - 1, dtype)
    if len(values):
        sums[filled] = np.add.reduceat(values, offsets[:-1][filled], dtype=dtype)
    return sums


def ranges(starts: Integers, sizes: Integers) -> Integers:
    """Return the integers of every `range(start, start + size)`, one range after another."""
    offsets = offsets_of(sizes)
    indices = np.repeat(starts - offsets[:-1], sizes)
    indices += np.arange(len(indices))
    return indices


def batches(costs: Array, limit: int) -> Iterator[tuple[int, int]]:
    """Yield (start, stop) for consecutive runs of items that together cost at most `limit`.

    An item that costs more than `limit` is a run by itself.
    """
    totals, start = offsets_of(costs), 0
    while start < len(costs):
        stop = max(int(np.searchsorted(totals, totals[start] + limit, "right")) - 1, start + 1)
        yield start, stop
        start = stop


def random_generator(seed: int | None) -> "np.random.Generator":
    """Return NumPy's generator for a seed. Raises OptionError if it is not a valid one."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(f"seed cannot be {seed!r}. Give a whole number from 0 up.") from None
