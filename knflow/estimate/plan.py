"""The partition plan: which n-grams are processed together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from knflow.arrays import Ids, Integers
from knflow.estimate.tables import Successors
from knflow.text.vocabulary import END

Table = TypeVar("Table", bound=Successors)


def pair_keys(major: Ids, minor: Ids | int) -> Integers:
    return (major.astype(np.int64) << 32) | minor


@dataclass(frozen=True)
class Plan:
    """Partitions are ranges of an n-gram's second-to-last token, of about equal frequency.

    A token too frequent for one partition gets a family of them, split by the token before it.
    Its bigrams, which have no token before, live in the family's first partition: their home.
    """

    starts: Integers  # Each partition's lowest pair key.

    @classmethod
    def balanced(cls, counts: Integers, size: int) -> Self:
        """Partitions that each hold about `size` of the corpus's tokens, given the token counts."""
        weights = counts.astype(np.float64)
        weights[END] = 0  # Nothing follows it.
        before = np.cumsum(weights) - weights
        heavy = np.flatnonzero(weights > size)
        cuts = np.flatnonzero(np.diff(before // size)) + 1
        starts = [np.zeros(1, np.int64), cuts << 32, heavy << 32, (heavy + 1) << 32]
        for token in heavy.tolist():
            pieces = np.ceil(weights[token] / size)
            minors = np.flatnonzero(np.diff(before * pieces // weights.sum())) + 1
            starts.append((token << 32) | minors)
        keys = np.unique(np.concatenate(starts))
        return cls(keys[keys >> 32 < len(counts)])

    def __len__(self) -> int:
        return len(self.starts)

    def home(self, partition: int) -> int:
        return self.family(partition).start

    def family(self, partition: int) -> range:
        """The partitions that share their bigrams with this one, itself included."""
        token = int(self.starts[partition]) >> 32
        return range(*np.searchsorted(self.starts, [token << 32, (token + 1) << 32]).tolist())

    def cut(self, table: Table, keys: Integers) -> Iterator[tuple[int, Table]]:
        """The parts of a table whose contexts have these sorted pair keys, by partition."""
        cuts = np.append(np.searchsorted(keys, self.starts), len(keys))
        for partition in np.flatnonzero(np.diff(cuts)).tolist():
            yield partition, table.slice(cuts[partition], cuts[partition + 1])

    def split(self, table: Table) -> Iterator[tuple[int, Table]]:
        """The parts of a table of bigrams or longer n-grams, by partition."""
        before = table.contexts[:, -2] if table.n > 2 else 0
        return self.cut(table, pair_keys(table.contexts[:, -1], before))
