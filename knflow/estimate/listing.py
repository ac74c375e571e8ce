"""Turn plain lists of n-grams, as an ARPA file has them, into levels; and look levels up."""

from dataclasses import dataclass, replace

import numpy as np

from knflow.estimate.joins import find_contexts, find_rows, gather
from knflow.estimate.keys import newest_first_order, sorted_order
from knflow.estimate.tables import Level, Successors, rounded, stored_log10
from knflow.runtime.arrays import Floats, Ids, Integers, Log10s, group_sums


@dataclass(frozen=True)
class Listing:
    """N-grams of one order, in any order, each with its back-off weight as a context."""

    ngrams: Ids
    log10_probabilities: Log10s
    log10_backoffs: Log10s
    counts: Integers | None = None
    ends: Integers | None = None

    def with_blanks(self, ngrams: Ids) -> "Listing":
        """With further n-grams, whose probability is left open as NaN."""
        if not len(ngrams):
            return self
        blank = np.full(len(ngrams), np.nan, np.float32)
        return Listing(
            np.concatenate([self.ngrams, ngrams]),
            np.concatenate([self.log10_probabilities, blank]),
            np.concatenate([self.log10_backoffs, np.zeros_like(blank)]),
        )


def distinct_rows(rows: Ids) -> tuple[Ids, Integers]:
    """The distinct rows in the order of contexts, and for each row its index among them."""
    order = newest_first_order(rows)
    rows = rows.take(order, axis=0)
    new = np.ones(len(rows), np.bool_)
    new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    index = np.empty(len(rows), np.int64)
    index[order] = np.cumsum(new) - 1
    return rows[new], index


def _level(listing: Listing, contexts: Ids, context_of: Ids, backoffs: Log10s) -> Level:
    order = sorted_order([context_of, listing.ngrams[:, -1]])
    counts, ends = (None if c is None else c[order] for c in (listing.counts, listing.ends))
    sizes = np.bincount(context_of, minlength=len(contexts))
    tokens, log10s = listing.ngrams[order, -1], listing.log10_probabilities[order]
    return Level(contexts, sizes, tokens, log10s, backoffs, counts, ends)


def assemble(listings: list[Listing], unseen_backoff: float = 0) -> list[Level]:
    """Levels from one listing per order. The unigrams must cover the vocabulary.

    Pruning may have removed the prefix or the suffix of an n-gram. Such an n-gram is put back with
    the probability that backing off gives it, which changes no score.
    """
    levels: list[Level] = []
    listing = listings[-1]
    suffixes = np.empty((0, len(listings) - 1), np.int32)
    for shorter in reversed(listings[:-1]):
        sources = [listing.ngrams[:, :-1], suffixes, shorter.ngrams, listing.ngrams[:, 1:]]
        contexts, index = distinct_rows(np.concatenate(sources))
        context_of, as_suffix, as_listed, _ = np.split(
            index, np.cumsum(list(map(len, sources[:3])))
        )
        backoffs = np.full(len(contexts), unseen_backoff, np.float32)
        backoffs[as_listed] = shorter.log10_backoffs
        needed = backoffs != np.float32(unseen_backoff)
        missing = np.ones(len(contexts), np.bool_)
        needed[context_of] = needed[as_suffix] = True
        missing[as_listed] = False
        renumbered = (np.cumsum(needed) - 1).astype(np.int32)[context_of]
        levels.insert(0, _level(listing, contexts[needed], renumbered, backoffs[needed]))
        listing = shorter.with_blanks(contexts[missing])
        suffixes = contexts[needed, 1:]
    root = np.zeros(len(listing.ngrams), np.int32)
    levels.insert(0, _level(listing, np.empty((1, 0), np.int32), root, np.zeros(1, np.float32)))
    for n, level in enumerate(levels[1:], 1):
        if (blank := np.isnan(level.log10_probabilities)).any():
            backed_off = look_up(levels[:n], level) + level.spread(level.log10_backoffs)
            level.log10_probabilities[blank] = rounded(backed_off[blank])
    return levels


def look_up(levels: list[Level], table: Successors) -> Floats:
    """The log10 probability that the back-off model `levels` gives each n-gram of `table`."""
    unigrams = levels[0]
    rows = np.searchsorted(unigrams.tokens, table.tokens)  # Pruning may have left gaps in the ids.
    values = unigrams.log10_probabilities[rows].astype(np.float64)
    for level in levels[1 : table.n]:
        rows = find_rows(table, level)
        backoffs = gather(level.log10_backoffs, find_contexts(table.contexts, level.contexts))
        values = np.where(
            rows < 0, values + table.spread(backoffs), gather(level.log10_probabilities, rows)
        )
    return values


def rows_of_contexts(contexts: Ids, lower: Level) -> Integers:
    """For each context, the row of `lower` that lists it as an n-gram."""
    order = newest_first_order(contexts[:, :-1]) if lower.n > 1 else np.arange(len(contexts))
    as_ngrams = Successors(contexts[order, :-1], np.ones(len(order), np.int64), contexts[order, -1])
    rows = np.empty(len(order), np.int64)
    rows[order] = find_rows(as_ngrams, lower)
    return rows


def linear(log10s: Log10s | Floats) -> Floats:
    return np.exp(np.multiply(log10s, np.log(10), dtype=np.float64))


def renormalise(levels: list[Level]) -> list[Level]:
    """The same n-grams, with the back-off weights that make each context sum to one."""
    done = levels[:1]
    for level in levels[1:]:
        left = 1 - group_sums(linear(level.log10_probabilities), level.offsets)
        left_below = 1 - group_sums(linear(look_up(done, level)), level.offsets)
        # Where next to nothing is left, the two differences are only rounding error.
        sure = (left > 1e-6) & (left_below > 1e-6)
        weights = stored_log10(np.where(sure, left, 1) / np.where(sure, left_below, 1))
        done.append(replace(level, log10_backoffs=np.where(sure, weights, level.log10_backoffs)))
    return done
