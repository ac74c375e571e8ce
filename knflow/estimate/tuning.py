"""Fit a smoother's free parameters to held-out text.

For each held-out token, `observe` gathers the training counts that its probability depends on.
After that, trying a set of parameters is arithmetic on those few arrays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from knflow.estimate.counting import ngram_lengths
from knflow.estimate.joins import find_contexts, find_rows, gather
from knflow.estimate.keys import newest_first_order
from knflow.estimate.probabilities import CountTables
from knflow.estimate.smoothers import Parameters, Smoother
from knflow.estimate.smoothers.jelinek_mercer import BUCKETS, JelinekMercer
from knflow.estimate.tables import ContextCounts, Successors
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.text.specials import BEGIN, END, UNK

_SWEEPS, _SEARCH_STEPS, _EM_STEPS = 4, 24, 40


@dataclass(frozen=True)
class _HeldOutNgrams(Successors):
    """This table holds held-out n-grams, each under its own copy of its context.

    `positions` says which held-out token each n-gram ends with.
    """

    positions: Integers

    PER_NGRAM = ("tokens", "positions")


class HeldOut:
    """This holds, for each held-out token and order, the training counts of the n-gram it ends.

    Call `observe` with every partition of every order before asking for probabilities. `counts` is
    (order, tokens), and `contexts` is (order, tokens, 4), with the columns of `ContextCounts`.
    """

    def __init__(self, ids: Ids, smoother: Smoother, boundaries: bool) -> None:
        self.smoother, order = smoother, smoother.options.order
        ids = np.concatenate([np.full(order, END, np.int32), ids])
        lengths = np.empty(len(ids), np.uint8)
        ngram_lengths(ids, order, boundaries, lengths)
        predicted = np.flatnonzero(lengths[order:]) + order
        self.lengths = lengths[predicted]
        self._uniform = np.full(len(predicted), 1 / smoother.vocabulary_size)
        is_shared = smoother.options.interpolate_unigrams
        self._below_unigrams = self._uniform if is_shared else (ids[predicted] == UNK).astype(float)
        history = np.where(ids == END, BEGIN, ids).astype(np.int32)
        self._ngrams = []
        for n in range(1, order + 1):
            asked = np.flatnonzero(self.lengths >= n)
            contexts = history[predicted[asked, None] - np.arange(n - 1, 0, -1)]
            table = _HeldOutNgrams(
                contexts, np.ones(len(asked), np.int64), ids[predicted[asked]], asked
            )
            self._ngrams.append(table.take(newest_first_order(contexts)) if n > 1 else table)
        self._shares: dict[int, tuple[Parameters, tuple[Floats, Floats]]] = {}
        self.counts = np.zeros((order, len(predicted)), np.int64)
        self.contexts = np.zeros((order, len(predicted), 4), np.int64)

    def observe(self, counted: CountTables) -> None:
        """Record the counts that one partition of one order has for the held-out n-grams."""
        n = counted.counts.n
        asked = self._ngrams[n - 1]
        counts, contexts = counted.used(self.smoother.uses_continuations(n))
        self.counts[n - 1, asked.positions] += gather(counts, find_rows(asked, counted.counts))
        found = find_contexts(asked.contexts, counted.counts.contexts)
        self.contexts[n - 1, asked.positions] += gather(contexts.columns, found)

    def context_counts(self, n: int) -> ContextCounts:
        """Return the training sums of each held-out token's context at order `n`."""
        return ContextCounts(self.contexts[n - 1])

    def shares(self, n: int, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return, per token, what its n-gram of order `n` keeps, and its context's leftover."""
        if n not in self._shares or self._shares[n][0] != parameters:  # A search moves one order.
            self._shares[n] = list(parameters), self._work_out_shares(n, parameters)
        return self._shares[n][1]

    def _work_out_shares(self, n: int, parameters: Parameters) -> tuple[Floats, Floats]:
        contexts, smoother = self.context_counts(n), self.smoother
        with np.errstate(divide="ignore", invalid="ignore"):
            kept = smoother.discounted(parameters, self.counts[n - 1])
            kept = kept * smoother.scale(parameters, contexts)
            leftover = smoother.leftover(parameters, contexts)
        assert leftover is not None
        seen = contexts.totals > 0
        return np.where(seen, kept, 0), np.where(seen, leftover, 1)

    def probabilities_by_order(self, parameters: list[Parameters]) -> list[Floats]:
        """Return each token's probability below the unigrams, and then at order 1, 2, and so on.

        This is the interpolated recursion of `knflow.estimate.probabilities`. A token whose history
        is too short for an order keeps the probability of the order below.
        """
        steps = [self._below_unigrams]
        for n, values in enumerate(parameters, 1):
            kept, leftover = self.shares(n, values)
            mixed = kept + leftover * (self._uniform if self.smoother.flat and n > 1 else steps[-1])
            steps.append(np.where(self.lengths >= n, mixed, steps[-1]))
        return steps

    def log_likelihood(self, parameters: list[Parameters]) -> float:
        """Return the natural log of the held-out text's probability, given each order's values."""
        return float(np.log(np.maximum(self.probabilities_by_order(parameters)[-1], 1e-300)).sum())


def _maximise(objective: Callable[[float], float], low: float, high: float, start: float) -> float:
    """Return the value from `low` to `high` that maximises `objective`, or `start` if no worse.

    It uses golden-section search (Kiefer, 1953) on a logarithmic scale, so the maximum may be
    local.
    """
    a, b, ratio = math.log(low), math.log(high), (math.sqrt(5) - 1) / 2
    left, right = b - ratio * (b - a), a + ratio * (b - a)
    at_left = objective(math.exp(left))
    at_right = objective(math.exp(right))
    for _ in range(_SEARCH_STEPS):
        if at_left > at_right:
            b, right, at_right = right, left, at_left
            at_left = objective(math.exp(left := b - ratio * (b - a)))
        else:
            a, left, at_left = left, right, at_right
            at_right = objective(math.exp(right := a + ratio * (b - a)))
    return math.exp(left) if at_left > objective(start) else start


def _search(held_out: HeldOut, parameters: list[Parameters]) -> list[Parameters]:
    """Tune one parameter at a time, with the others fixed, in place, and return them all."""

    def likelihood(values: Parameters, index: int, value: float) -> float:
        values[index] = value
        return held_out.log_likelihood(parameters)

    for _ in range(_SWEEPS):
        for values in parameters:
            for index, (low, high) in enumerate(held_out.smoother.bounds()):
                values[index] = _maximise(
                    partial(likelihood, values, index), low, high, values[index]
                )
    return parameters


def _expectation_maximisation(held_out: HeldOut, parameters: list[Parameters]) -> list[Parameters]:
    """Fit Jelinek-Mercer's λs by EM, in place, and return them.

    Of the tokens that are expected to reach an order in one bucket, λ becomes the share that this
    order explains (Jelinek and Mercer, 1980; Chen and Goodman, 1998, section 2.3).
    """
    for _ in range(_EM_STEPS):
        steps = held_out.probabilities_by_order(parameters)
        # The product of the leftovers above, over the whole probability.
        weight = 1 / np.maximum(steps[-1], 1e-300)
        for n in range(len(parameters), 0, -1):
            contexts = held_out.context_counts(n)
            kept, leftover = held_out.shares(n, parameters[n - 1])
            buckets, seen = JelinekMercer.buckets(contexts), contexts.totals > 0
            explained = np.bincount(buckets, weight * kept, BUCKETS)
            reached = np.bincount(buckets, np.where(seen, weight * steps[n], 0), BUCKETS)
            # Half a token each way keeps λ off 0 and 1, and at 0.5 where nothing arrived.
            parameters[n - 1] = ((explained + 0.5) / (reached + 1)).tolist()
            weight = weight * leftover
    return parameters


def tune(held_out: HeldOut, start: list[Parameters]) -> list[Parameters]:
    """Return each order's parameters, moved from `start` to make the held-out text more likely.

    Jelinek-Mercer is fitted by EM, and any other smoother by a search within its `bounds`.
    """
    fit = _expectation_maximisation if isinstance(held_out.smoother, JelinekMercer) else _search
    return fit(held_out, [list(values) for values in start])
