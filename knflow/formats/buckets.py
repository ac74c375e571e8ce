"""Sort a model's n-grams by their oldest token, in bounded memory, as both of its files have them.

Shards group n-grams by their newest context token. So this is one more shuffle: each shard's
records are cut into buckets by first token, and then each bucket is sorted.
"""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from knflow.estimate.keys import row_order
from knflow.estimate.partitioned import plan_from
from knflow.estimate.plan import Plan
from knflow.estimate.tables import Level
from knflow.formats.context_records import (
    HEAD,
    Records,
    columns_of,
    find_records,
    read_records,
    records_by_bucket,
)
from knflow.formats.parts import ModelParts
from knflow.runtime.arrays import Ids
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.progress import Tally
from knflow.runtime.spool import Fetch, Spool


class _Piece(NamedTuple):
    """The records that one shard has for one bucket and order."""

    contexts: int
    ngrams: int
    fetch: Fetch


def plan_and_spool(parts: ModelParts, budget: Budget, scratch: Path | None) -> tuple[Plan, Spool]:
    """Return the plan of a model's buckets, and a spool with all the memory that threads leave."""
    ngrams, order = parts.info.ngrams, parts.info.order
    plan = plan_from(parts.unigrams, budget.pieces(sum(ngrams), order))
    # A partition may be twice the average. A thread holds one of its orders, or a whole bucket.
    rows = max(2 * max(ngrams) // len(parts.levels.plan), sum(ngrams) // len(plan))
    return plan, Spool(budget.spare_beside(rows, order), scratch)


class Buckets:
    """A model's records above order 1, in buckets that `plan` cuts by the contexts' oldest tokens.

    `head` is that of the records. After `fill`, `highest` has each order's greatest count and
    greatest continuation count.
    """

    def __init__(self, parts: ModelParts, plan: Plan, spool: Spool, head: int = HEAD) -> None:
        self.plan, self._parts, self._spool, self._head = plan, parts, spool, head
        self._held: dict[tuple[int, int], list[_Piece]] = defaultdict(list)
        self._forgotten = 0
        self.highest = np.zeros((parts.info.order + 1, 2), np.int64)

    def _pieces(self, level: Level) -> dict[int, _Piece]:
        buckets = self.plan.partitions_of(level.contexts)
        words, totals = records_by_bucket(level, buckets, len(self.plan), self._head)
        fetches = self._spool.hold_cut(words, totals[:, 2].tolist())
        return {
            bucket: _Piece(contexts, ngrams, fetches[bucket])
            for bucket, (contexts, ngrams, _) in enumerate(totals.tolist())
            if contexts
        }

    def fill(self, workers: int, tally: Tally) -> None:
        """Put the records of all shards into the buckets, and count their n-grams in `tally`."""
        model = self._parts.levels
        tally.add(len(model.unigrams))  # They are in order as they are.
        places = [(p, n) for n in range(2, model.order + 1) for p in model.plan.homes(n)]

        def distribute(place: tuple[int, int]) -> tuple[list[int], dict[int, _Piece]]:
            level = model.load(*place)
            tally.add(len(level))
            counts = (level.counts, level.continuations)
            return [0 if c is None else int(c.max(initial=0)) for c in counts], self._pieces(level)

        found = ordered_map(distribute, places, workers, ahead=len(places))
        for (_, n), (highest, pieces) in zip(places, found, strict=True):
            self.highest[n] = np.maximum(self.highest[n], highest)
            for bucket, piece in pieces.items():
                self._held[bucket, n].append(piece)

    def forget_before(self, bucket: int) -> None:
        """Free the earlier buckets, so that the system can use their room for the new file."""
        for earlier in range(self._forgotten, bucket):
            for n in range(2, self._parts.info.order + 1):
                for piece in self._held.pop((earlier, n), []):
                    piece.fetch.discard()
        self._forgotten = bucket

    def _words(self, pieces: list[_Piece]) -> Ids:
        return np.concatenate([np.empty(0, np.int32), *(piece.fetch() for piece in pieces)])

    def level(self, bucket: int, n: int) -> Level:
        """Return a bucket's n-grams of one order, sorted from the oldest token to the newest."""
        words = self._words(pieces := self._held[bucket, n])
        contexts, rows = sum(each.contexts for each in pieces), sum(each.ngrams for each in pieces)
        starts, tokens = np.empty(contexts, np.int64), np.empty((contexts, n - 1), np.int32)
        find_records(words, 0, n - 1, HEAD, starts, tokens)
        if n > 2:  # Contexts that differ only in their newest token are in order already.
            starts = starts.take(row_order(tokens, range(n - 2), len(self._parts.unigrams)))
        level = Level(
            tokens,
            np.empty(contexts, np.int64),
            np.empty(rows, np.int32),
            np.empty(rows, np.float32),
            np.empty(contexts, np.float32),
            counts=np.empty(rows, np.int64),
            continuations=np.empty(rows, np.int64),
        )
        read_records(words, starts, columns_of(level))
        return level

    def records(self, bucket: int) -> Records:
        """Return a bucket's records of all orders, each context before those that extend it."""
        orders = range(2, self._parts.info.order + 1)
        words = self._words([piece for n in orders for piece in self._held[bucket, n]])
        sizes = [sum(piece.contexts for piece in self._held[bucket, n]) for n in orders]
        widths = np.arange(1, len(orders) + 1, dtype=np.uint8).repeat(sizes)
        starts, keys = (
            np.empty(len(widths), np.int64),
            np.empty((len(widths), len(orders)), np.int32),
        )
        at = first = 0
        for width, size in enumerate(sizes, 1):
            rows, first = slice(first, first + size), first + size
            at = find_records(words, at, width, self._head, starts[rows], keys[rows])
        order = row_order(keys, range(len(orders)), len(self._parts.unigrams))
        return Records(words, starts.take(order), widths.take(order), self._head)
