"""Define the cache model, which expects the n-grams of the recent text to come again."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from knflow.errors import OptionError
from knflow.estimate.keys import distinct_rows
from knflow.options import MAX_ORDER
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.runtime.kernels import kernel

_REMEMBERED_HALF_LIVES = 40  # What is older weighs less than a million-millionth.


@kernel
def decayed_counts(
    groups: Integers, rate: float, totals: Floats, times: Integers, out: Floats
) -> None:
    """Write to `out[i]` the sum of exp(-rate (i - j)) over the earlier positions j in i's group.

    `groups` and `out` are (positions,). `totals` and `times` have a cell per group, start as zeros,
    and are written too: `totals[g]` is always g's decayed count at `times[g]`, its latest position.
    """
    for at in range(len(groups)):
        group = groups[at]
        out[at] = totals[group] * np.exp(rate * (times[group] - at))
        totals[group], times[group] = out[at] + 1, at


@dataclass(frozen=True)
class Cache:
    """A cache is a component for `mix` that predicts from the n-grams of the text so far.

    `order` is the length of those n-grams, from 1 to 20. Each occurrence counts half as much after
    `half_life` more tokens, from 1 to 1,000,000. Other values raise OptionError. The exponential
    decay follows Clarkson and Robinson (1997).

    With m the decayed count of the context, the cache's weight in a mixture is scaled by a
    *confidence* of m / (m + 1). So a cache that has not seen the context has no effect.

    >>> import knflow
    >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
    >>> cache = knflow.Cache(order=1, half_life=50)
    >>> mixed = knflow.mix([model], weights=[0.8, 0.2], cache=[cache])
    >>> mixed.probability("dog", "dog dog") > model.probability("dog", "dog dog")
    True
    """

    order: int = 1
    half_life: float = 200.0  # In tokens.

    def __post_init__(self) -> None:
        is_order = isinstance(self.order, Integral) and self.order in range(1, MAX_ORDER + 1)
        if not (is_order and isinstance(self.half_life, Real) and 1 <= self.half_life <= 1e6):
            raise OptionError(
                f"a cache cannot have order {self.order} and half-life {self.half_life}. "
                f"Give an order from 1 to {MAX_ORDER}, and from 1 to 1,000,000 tokens."
            )

    def __str__(self) -> str:
        return f"cache {self.order}:{self.half_life:g}"

    @property
    def _rate(self) -> float:
        return math.log(2) / self.half_life

    def _remembered(self, ids: Ids) -> Ids:
        """Return the end of a stream, leaving out what has decayed to nearly nothing."""
        return ids[-int(_REMEMBERED_HALF_LIVES * self.half_life) - self.order :]

    def _windows(self, ids: Ids) -> Ids:
        """Return the n-gram that ends at each token, as ids plus 1, with zeros before the start."""
        padded = np.append(np.full(self.order - 1, -1, np.int32), ids) + 1
        return np.lib.stride_tricks.sliding_window_view(padded, self.order)

    def _decayed(self, rows: Ids) -> Floats:
        """Return, for each row, the decayed count of the equal rows before it."""
        groups = distinct_rows(rows)[1] if rows.shape[1] else np.zeros(len(rows), np.int64)
        out = np.empty(len(rows))
        decayed_counts(groups, self._rate, np.zeros(len(rows)), np.zeros(len(rows), np.int64), out)
        return out

    def _session(self) -> Callable[[Ids], tuple[Floats, Floats]]:
        """Return a function that scores the successive pieces of one document.

        For each token, it returns the probability times the confidence, and the confidence.
        """
        past: Ids = np.empty(0, np.int32)

        def score(ids: Ids) -> tuple[Floats, Floats]:
            nonlocal past
            if not len(ids):
                return np.empty(0), np.empty(0)
            stream = np.append(past, ids)
            windows = self._windows(stream)
            start = len(past)
            past = self._remembered(stream)
            hits = self._decayed(windows)[start:]
            mass = self._decayed(windows[:, :-1])[start:]
            return hits / (mass + 1), mass / (mass + 1)

        return score

    def _distribution(self, ids: Ids, size: int) -> tuple[Floats, float]:
        """Return the distribution after `ids`, times the confidence, and that confidence."""
        ids = self._remembered(ids)
        windows = self._windows(np.append(ids, np.int32(0)))
        alike = np.flatnonzero((windows[:-1, :-1] == windows[-1, :-1]).all(axis=1))
        hits = np.bincount(ids[alike], np.exp(self._rate * (alike - len(ids))), size)
        return hits / (hits.sum() + 1), hits.sum() / (hits.sum() + 1)


STANDARD_CACHES = (
    *(Cache(1, half_life) for half_life in (10, 50, 250, 1500)),
    *(Cache(2, half_life) for half_life in (100, 1500)),
    Cache(3, 1000),
    Cache(5, 1000),
)
