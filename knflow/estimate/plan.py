"""Plan the partitions, which decide which n-grams are processed together."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from knflow.estimate.tables import Successors
from knflow.runtime.arrays import Array, Floats, Ids, Integers
from knflow.runtime.kernels import kernel
from knflow.runtime.thresholds import threshold
from knflow.text.specials import END

Table = TypeVar("Table", bound=Successors)
_TABLE_BITS = threshold(14, 2)
_DEPTH = 7  # The most tokens of a context that choose its partition.


@kernel
def find_cuts(contexts: Ids, starts: Ids, cuts: Integers) -> None:
    """Write to `cuts[p]` how many contexts come before the start of partition p.

    `contexts` is (contexts, width), oldest token first, and in table order. `starts` is
    (partitions, depth), newest token first. A short context is compared as if padded with zeros.
    """
    width = contexts.shape[1]
    for partition in range(len(starts)):
        low, high = 0, len(contexts)
        while low < high:
            middle, difference = (low + high) // 2, 0
            for depth in range(starts.shape[1]):
                if difference == 0:
                    token = contexts[middle, width - 1 - depth] if depth < width else 0
                    difference = token - starts[partition, depth]
            low, high = (middle + 1, high) if difference < 0 else (low, middle)
        cuts[partition] = low


@kernel
def find_partitions(contexts: Ids, starts: Ids, lowest: Ids, shift: int, partitions: Ids) -> None:
    """Write to `partitions` the last partition whose start is not after each context.

    `contexts` is (rows, width) and `starts` is (partitions, depth), both newest token first. The
    rows need not be sorted. lowest[i] is the answer for the one token `i << shift`, so a search
    runs only between two neighbouring cells of it.
    """
    for row in range(len(contexts)):
        cell = np.uint64(min(contexts[row, 0] >> shift, len(lowest) - 2))
        low, high = lowest[cell], lowest[cell + np.uint64(1)]
        while low < high:
            middle, difference = (low + high + 1) // 2, 0
            for depth in range(starts.shape[1]):
                if difference == 0:
                    token = contexts[row, depth] if depth < contexts.shape[1] else 0
                    difference = token - starts[middle, depth]
            low, high = (low, middle - 1) if difference < 0 else (middle, high)
        partitions[row] = low


def _starts(shares: Floats, partitions: int) -> Iterator[tuple[int, ...]]:
    """Yield the starts of the partitions but the first. A start may be yielded more than once.

    The contexts with the same newest tokens are cut by their next older token, which is assumed to
    follow the unigram distribution `shares`.
    """
    through, frequent = np.cumsum(shares), np.flatnonzero(shares > 1 / partitions).tolist()

    def within(prefix: tuple[int, ...], weight: float) -> Iterator[tuple[int, ...]]:
        cuts = (np.arange(1, int(weight + 1e-9) + 1) - 1e-9) / weight
        yield from ((*prefix, token) for token in (np.searchsorted(through, cuts) + 1).tolist())
        for token in frequent:
            if shares[token] * weight > 1 + 1e-9:
                yield from ((*prefix, token), (*prefix, token + 1))
                if len(prefix) + 1 < _DEPTH:
                    yield from within((*prefix, token), shares[token] * weight)

    return within((), partitions)


@dataclass(frozen=True)
class Plan:
    """A plan cuts the sorted contexts into ranges of about equal frequency, the partitions.

    Most are ranges of the n-gram's second-to-last token. A token too frequent for one partition
    gets a *family* of them, cut by the token before it, and so on. A context too short to choose
    within its family lives in the first of them, which is their *home* for that order.
    """

    starts: Ids  # Each partition's lowest context, newest token first, padded with zeros.

    @classmethod
    def balanced(cls, counts: Array, partitions: int) -> Self:
        """Return a plan of about so many partitions, given how often each token occurs."""
        weights = counts.astype(np.float64)
        weights[END] = 0  # Nothing follows it.
        weights /= weights.sum() or 1
        found = [(), *_starts(weights, partitions)]
        padded = {start + (0,) * (_DEPTH - len(start)) for start in found}
        return cls(np.array(sorted(s for s in padded if max(s) < len(counts)), np.int32))

    def __len__(self) -> int:
        return len(self.starts)

    def start_of(self, partition: int) -> list[int]:
        """Return a partition's lowest context, without the zeros that pad it."""
        return np.trim_zeros(self.starts[partition], "b").tolist()

    @cached_property
    def _homes(self) -> Integers:
        """Return the table of each partition's home, indexed by context length and partition."""
        homes = np.zeros((_DEPTH + 1, len(self)), np.int64)
        for length in range(1, _DEPTH + 1):
            own = ~self.starts[:, length:].any(axis=1)
            homes[length] = np.maximum.accumulate(np.where(own, np.arange(len(self)), 0))
        return homes

    def home(self, partition: int, n: int) -> int:
        """Return the partition that holds the suffixes of length `n` of this partition's n-grams.

        Outside a family, that is the partition itself.
        """
        return int(self._homes[min(n - 1, _DEPTH), partition])

    def homes(self, n: int) -> list[int]:
        """Return the partitions that can hold n-grams of order `n`, in ascending order."""
        return list(dict.fromkeys(self._homes[min(n - 1, _DEPTH)].tolist()))

    def family(self, home: int, n: int) -> list[int]:
        """Return the partitions that have this home for order `n`."""
        return [
            int(partition) for partition in np.flatnonzero(self._homes[min(n - 1, _DEPTH)] == home)
        ]

    @cached_property
    def _lowest(self) -> tuple[Ids, int]:
        """Return the table `lowest` of `find_partitions`, which fits the cache, and its shift."""
        first_tokens = self.starts[:, 0] + self.starts[:, 1:].any(axis=1)
        shift = max(int(first_tokens[-1]).bit_length() - _TABLE_BITS, 0)
        tokens = np.arange((first_tokens[-1] >> shift) + 2) << shift
        return np.searchsorted(first_tokens, tokens, "right").astype(np.int32) - 1, shift

    def partitions_of(self, contexts: Ids) -> Ids:
        """Return the partition of each context. The rows are newest token first, in any order."""
        partitions = np.empty(len(contexts), np.int32)
        find_partitions(np.ascontiguousarray(contexts), self.starts, *self._lowest, partitions)
        return partitions

    def split(self, table: Table) -> Iterator[tuple[int, Table]]:
        """Yield (partition, its part of a sorted table) for each partition that has a context."""
        cuts = np.full(len(self) + 1, len(table.sizes))
        find_cuts(table.contexts, self.starts, cuts)
        for partition in np.flatnonzero(np.diff(cuts)).tolist():
            yield partition, table.slice(cuts[partition], cuts[partition + 1])
