"""List a trie's contexts as records, each before those that extend it. They need no sorting."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from numpy import uint64

from knflow.estimate.plan import Plan
from knflow.formats.context_records import HEAD, LONG, Records, put_successor
from knflow.formats.knm.container import Column
from knflow.formats.knm.steps import (
    BACKOFFS,
    CHILDREN,
    COUNTS,
    ENDS,
    LENGTH,
    LOG10S,
    TOKENS,
    integer_at,
)
from knflow.formats.knm.trie import Trie
from knflow.runtime.arrays import Bytes, Ids, Int, Integers
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold

_BATCH = threshold(1 << 19, 40)  # Words.


@inlined
def _count_at(layout: Integers, level: int, column: int, node: Int) -> Int:
    """Return a node's count of either kind, or 0 if its level lacks that column."""
    return integer_at(layout, level, column, node) if layout[level, column, LENGTH] else 0


@kernel
def walk_contexts(
    layout: Integers, nodes: Integers, stops: Integers, out: tuple[Ids, Integers, Bytes], path: Ids
) -> int:
    """Write the records of the next nodes that have children, depth first, and return how many.

    `nodes` has each level's next node, and moves on towards `stops`. `out` has the columns of a
    `Records`. It returns early after _BATCH words, and `out` has room for one record beyond those.
    `path` is scratch for a context's tokens.
    """
    words, starts, widths = out
    level, left, at, records = len(nodes) - 1, 0, 0, 0
    for each in range(len(nodes)):
        left += stops[each] - nodes[each]
        path[each] = (
            integer_at(layout, each, TOKENS, max(nodes[each] - 1, 0)) if each else nodes[0] - 1
        )
    while left and at < _BATCH:
        while level and nodes[level] >= integer_at(layout, level - 1, CHILDREN, nodes[level - 1]):
            level -= 1
        node, left = nodes[level], left - 1
        nodes[level], path[level] = (
            node + 1,
            integer_at(layout, level, TOKENS, node) if level else node,
        )
        first, stop = (
            integer_at(layout, level, CHILDREN, node),
            integer_at(layout, level, CHILDREN, node + 1),
        )
        if first < stop:
            starts[records], widths[records], records = at, level + 1, records + 1
            for each in range(level + 1):
                words[uint64(at + each)] = path[each]
            at = successors = at + level + 1 + HEAD
            for child in range(first, stop):
                at = put_successor(
                    words,
                    at,
                    integer_at(layout, level + 1, TOKENS, child),
                    np.int32(integer_at(layout, level + 1, LOG10S, child)),
                    _count_at(layout, level + 1, COUNTS, child),
                    _count_at(layout, level + 1, ENDS, child),
                )
            words[uint64(successors - 2)] = np.int32(integer_at(layout, level, BACKOFFS, node))
            words[uint64(successors - 1)] = at - successors
            level = min(level + 1, len(nodes) - 1)
    return records


def _nodes_before(trie: Trie, path: list[int]) -> Integers:
    """Return, for each order below the top, how many nodes sort before an n-gram."""
    counts, first, stop = [], 0, trie.info.ngrams[0]
    for n in range(1, trie.info.order):
        node, is_prefix = first, False
        if path and n == 1:
            node, is_prefix = path[0], len(path) > 1
        elif path:
            tokens = trie.integers(n, Column.TOKENS, first, stop)
            at = bisect_left(tokens, path[0])
            node, is_prefix = first + at, len(path) > 1 and path[0] in tokens[at : at + 1]
        counts.append(node + is_prefix)
        first, *end = trie.integers(n, Column.CHILDREN, node, node + 2).tolist()
        path, stop = (path[1:], end[0]) if is_prefix else ([], first)
    return np.array(counts, np.int64)


def records_in(trie: Trie, plan: Plan, bucket: int) -> Iterator[Records]:
    """Yield the records of a bucket in batches, each of which overwrites the one before.

    The trie must be verified, in the fast layout, and have no context without successors.
    """
    nodes, stops = _nodes_before(trie, plan.start_of(bucket)), np.array(trie.info.ngrams[:-1])
    if bucket + 1 < len(plan):
        stops = _nodes_before(trie, plan.start_of(bucket + 1))
    words = np.empty(_BATCH + len(nodes) + HEAD + LONG * trie.info.ngrams[0], np.int32)
    starts, widths = np.empty(_BATCH, np.int64), np.empty(_BATCH, np.uint8)
    path = np.empty(len(nodes), np.int32)
    while (nodes < stops).any():
        count = walk_contexts(trie.layout, nodes, stops, (words, starts, widths), path)
        yield Records(words, starts[:count], widths[:count])
    trie.release()
