"""Score a stream of tokens in a trie.

From each token, a *walk* follows the text down the trie for as long as the model has the n-gram.
Each node that it reaches is a *match* for the token that led there, and where it finds no child,
that token backs off. A trie has the suffix of each of its n-grams, so the nodes where walks fail
are exactly the contexts whose back-off weights the token needs.

The time goes into waiting for memory. So walks that start from the same token go together, since
they stay in one subtree; and a batch of walks takes each step together, so that their cache misses
overlap. Unsigned indices spare Numba's test for negative ones.

The steps share two parts of the scratch array. `matches` has a cell per token, with its longest
match so far. `lists` holds the state of a batch, in the sections that are named below.
"""

import numpy as np
from numpy import uint64

from knflow.formats.knm.steps import (
    ABSENT,
    ADDRESS,
    BACKOFFS,
    CHILD_TOKENS,
    CHILDREN,
    HASHED,
    LENGTH,
    LOG10S,
    TOKENS,
    WIDTH,
    Links,
    Place,
    compare,
    compared_at_once,
    find_hashed,
    float_at,
    links_of,
    place_of,
    prefetch_cell,
    prefetch_hashed,
    read,
    run_of,
)
from knflow.runtime.arrays import Array, Floats, Ids, Int, Integers
from knflow.runtime.intrinsics import prefetch
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold
from knflow.text.specials import BEGIN

SPAN = threshold(1 << 16, 13)  # Walks that are sorted together.
BATCH = threshold(256, 4)
_BUCKETS = threshold(1 << 12, 4)
_AHEAD = 16  # How far a loop prefetches.
# These are the offsets of the sections of `lists`. Per walk, _AT has the position of its next
# token, _NODE its node, and _WANTED that token. _START and _SIZE are the run of children to search,
# and _FOUND is a child from the hash table. _WIDE lists the walks with long runs. _FAILED_AT and
# _FAILED_NODE list where walks found no child. _BUCKET has a cell per bucket, for sorting.
_AT, _NODE, _WANTED, _START, _SIZE, _WIDE, _FOUND, _FAILED_AT, _FAILED_NODE, _BUCKET = (
    k * (BATCH + _AHEAD) for k in range(10)
)
_LISTS_END = _BUCKET + _BUCKETS
_NODE_BITS = 56  # A match is a node, with its level in the bits above.
_NODE_MASK = (1 << _NODE_BITS) - 1


def scratch_for(tokens: int) -> Integers:
    """Return the scratch array that `score_tokens` needs for up to this many tokens."""
    return np.empty(_LISTS_END + tokens + min(tokens, SPAN), np.int64)


@inlined
def matched_length(scratch: Integers, at: int) -> int:
    """Return the length of the n-gram that `score_tokens` matched for the token at `at`."""
    return (scratch[_LISTS_END + at] >> _NODE_BITS) + 1


def matched_lengths(scratch: Integers, tokens: int) -> Ids:
    """Return the length of the n-gram that `score_tokens` matched for each token."""
    return (scratch[_LISTS_END : _LISTS_END + tokens] >> _NODE_BITS).astype(np.int32) + 1


@inlined
def _sort_walks(ids: Ids, first: int, walks: Integers, lists: Integers) -> None:
    """Fill `walks` with the positions from `first` on, grouped by the token before each.

    It is a counting sort by that id modulo _BUCKETS, which overwrites the _BUCKET section of
    `lists`. A single batch is left in order.
    """
    if len(walks) <= BATCH:
        for j in range(len(walks)):
            walks[j] = first + j
        return
    places = lists[_BUCKET:_LISTS_END]
    for bucket in range(_BUCKETS):
        places[bucket] = 0
    for at in range(first, first + len(walks)):
        places[ids[max(at - 1, 0)] % _BUCKETS] += 1
    for bucket in range(1, _BUCKETS):
        places[bucket] += places[bucket - 1]
    for at in range(first, first + len(walks)):
        bucket = ids[max(at - 1, 0)] % _BUCKETS
        places[bucket] -= 1
        walks[uint64(places[bucket])] = at


@inlined
def _begin(
    ids: Ids, bos: bool, separator: int, batch: Integers, lists: Integers, matches: Integers
) -> int:
    """Start a walk from the unigram before each position of `batch`, and return how many start.

    It writes _AT and _NODE. A sentence's first token gets a walk, from <s>, only with `bos`.
    """
    size = 0
    for at in batch:
        before = ids[uint64(at - 1)] if at else separator
        lists[uint64(_AT + size)] = at
        lists[uint64(_NODE + size)] = BEGIN if before == separator else max(before, 0)
        size += bos | (before != separator)
        prefetch(matches.ctypes.data + 8 * (at + 1))
    return size


@inlined
def _find_runs(links: Links, ids: Ids, size: int, lists: Integers) -> int:
    """Write _START, _SIZE and _WANTED for each of `size` walks.

    It lists in _WIDE the walks whose runs are too long for one comparison, and returns their
    number.
    """
    tokens, at_once, wide = links[CHILD_TOKENS], compared_at_once(links[CHILD_TOKENS]), 0
    for j in range(size):
        start, stop = run_of(links, lists[_NODE + j])
        lists[_START + j], lists[_SIZE + j] = start, stop - start
        lists[_WANTED + j] = max(ids[uint64(lists[_AT + j])], 0)
        lists[uint64(_WIDE + wide)] = j  # It stays only if it is counted: that needs no branch.
        wide += stop - start > at_once
        prefetch_cell(tokens, start if stop - start <= at_once else 0)
    return wide


@inlined
def _bisect(tokens: Place, wide: int, lists: Integers) -> None:
    """Halve the run of each of the `wide` listed walks, until one comparison can end its search.

    It rewrites _START, _SIZE and _WIDE. If a run has the wanted token, the kept half has it too.
    """
    at_once = compared_at_once(tokens)
    for k in range(wide):
        j = lists[_WIDE + k] % BATCH
        prefetch_cell(tokens, lists[_START + j] + (lists[_SIZE + j] >> 1))
    while wide:
        still_wide = 0
        for k in range(wide):
            j = lists[_WIDE + k] % BATCH
            start, half = lists[_START + j], lists[_SIZE + j] >> 1
            start += half & ((read(tokens, start + half) - lists[_WANTED + j] - 1) >> 63)
            rest = lists[_SIZE + j] - half
            lists[_START + j], lists[_SIZE + j] = start, rest
            lists[uint64(_WIDE + still_wide)] = j
            still_wide += rest > at_once
            prefetch_cell(tokens, start + (rest >> 1))
        wide = still_wide


@inlined
def _look_up(trie: Integers, level: int, wide: int, lists: Integers) -> None:
    """Find the child of each of the `wide` listed walks in the hash table, in place of `_bisect`.

    It writes the child, or ABSENT, to _FOUND, and empties the run so that no comparison finds one.
    """
    for k in range(wide):
        j = lists[_WIDE + k] % BATCH
        prefetch_hashed(trie, level, lists[_NODE + j], lists[_WANTED + j])
    for k in range(wide):
        j = lists[_WIDE + k] % BATCH
        start, stop = lists[_START + j], lists[_START + j] + lists[_SIZE + j]
        node = find_hashed(trie, level, lists[_NODE + j], start, stop, lists[_WANTED + j])
        lists[_FOUND + j], lists[_START + j], lists[_SIZE + j] = node, 0, 0


@inlined
def _descend(
    links: Links,
    trie: Integers,
    level: int,
    ids: Ids,
    separator: int,
    sizes: tuple[int, int],
    lists: Integers,
    matches: Integers,
) -> tuple[int, int]:
    """Take each walk to its child at `level`, and record that child in `matches`.

    `sizes` has the number of live walks, and the number that have failed so far. It returns both
    for the next level. The walks that go on are packed at the front of _AT and _NODE, and those
    that find no child are appended to _FAILED_AT and _FAILED_NODE.
    """
    (size, failed), tokens, going = sizes, links[CHILD_TOKENS], 0
    needed_next = place_of(trie, level, CHILDREN if level < len(trie) - 1 else LOG10S)
    wide = _find_runs(links, ids, size, lists)
    for j in range(size):
        lists[_FOUND + j] = ABSENT
    if tokens[WIDTH] == 32 and trie[level - 1, HASHED, LENGTH]:
        _look_up(trie, level - 1, wide, lists)
    else:
        _bisect(tokens, wide, lists)
    for j in range(size):
        prefetch_cell(tokens, lists[_START + j + _AHEAD] + lists[_SIZE + j + _AHEAD] - 1)
        at, token = lists[_AT + j], lists[_WANTED + j]
        node = max(compare(tokens, lists[_START + j], lists[_SIZE + j], token), lists[_FOUND + j])
        matches[uint64(at)] = max(matches[uint64(at)], node | level << _NODE_BITS)
        lists[uint64(_FAILED_AT + failed)] = at
        lists[uint64(_FAILED_NODE + failed)] = lists[_NODE + j] | level - 1 << _NODE_BITS
        lists[uint64(_AT + going)], lists[uint64(_NODE + going)] = at + 1, node
        failed += node == ABSENT
        going += (node != ABSENT) & (token != separator) & (at + 1 < len(ids))
        prefetch_cell(needed_next, node)
    for j in range(sizes[1], failed):
        prefetch_cell(place_of(trie, level - 1, BACKOFFS), lists[_FAILED_NODE + j] & _NODE_MASK)
    return going, failed


def usual_tokens(trie: Integers) -> Array:
    """Return an empty array whose type tells `score_tokens` how wide a trie's columns are.

    The kernel is compiled once for each type, with those widths as constants. Tokens of 16 or 32
    bits go with pointers of 32, and bytes stand for any other layout.
    """
    widths = {
        (trie[level + 1, TOKENS, WIDTH], trie[level, CHILDREN, WIDTH])
        for level in range(len(trie) - 1)
    }
    return np.empty(0, "u2" if widths == {(16, 32)} else "u4" if widths == {(32, 32)} else "u1")


@inlined
def _usual_links(trie: Integers, level: int, usual: Array) -> Links:
    """Return `links_of`, with constant widths if the type of `usual` allows. See `usual_tokens`."""
    children, _, _, tokens = links = links_of(trie, level)
    bits = np.int64(np.iinfo(usual.dtype).bits)
    if bits == 8:
        return links
    children = (children[ADDRESS], 32, 0xFFFFFFFF, children[LENGTH])
    tokens = (tokens[ADDRESS], bits, (1 << bits) - 1, tokens[LENGTH])  # type: ignore[assignment]
    return children, (0, 0, 0, 0), (0, 0, 0, 0), tokens


@inlined
def _history_length(ids: Ids, at: int, bos: bool, separator: int, top: int) -> int:
    """Return the length of the context of the token at `at`, counting <s>, and at most `top`."""
    length = 0
    while length < min(at, top) and ids[at - length - 1] != separator:
        length += 1
    return min(length + bos, top)


@kernel
def score_tokens(
    trie: Integers,
    usual: Array,
    ids: Ids,
    bos: bool,
    separator: int,
    unseen_backoff: float,
    uniform: float,
    scratch: Integers,
    log10s: Floats,
) -> float:
    """Write each token's log10 probability after those before it, and return their sum.

    A token gets the probability of its longest match, times the back-off weight of each longer
    context (Chen and Goodman, 1998, section 2.8). `unseen_backoff` is the log10 weight of a context
    that the trie lacks. `uniform` is NaN unless the model is *flat*: then a token that the longest
    context has not seen backs off to that log10 probability, and not to a shorter context.

    `ids` is (tokens,), and `log10s` is at least as long. The history starts afresh after each
    `separator`, with <s> if `bos`. `usual` comes from `usual_tokens`. `scratch` comes from
    `scratch_for`, and is left holding the matches for `matched_lengths`.
    """
    top, flat = len(trie) - 1, uniform == uniform
    lists, matches = scratch, scratch[_LISTS_END : _LISTS_END + len(ids)]
    for at in range(len(ids)):
        matches[at], log10s[at] = max(ids[at], 0), 0.0
    for first in range(0, len(ids), SPAN):
        walks = scratch[_LISTS_END + len(ids) :][: min(len(ids) - first, SPAN)]
        _sort_walks(ids, first, walks, lists)
        for batch in range(0, len(walks), BATCH):
            size = _begin(ids, bos, separator, walks[batch : batch + BATCH], lists, matches)
            sizes: tuple[Int, Int] = (size, np.int64(0))
            for level in range(1, top + 1):
                links = _usual_links(trie, level - 1, usual)
                sizes = _descend(links, trie, level, ids, separator, sizes, lists, matches)
            for j in range(sizes[1]):
                owing, context = lists[_FAILED_AT + j], lists[_FAILED_NODE + j]
                level = context >> _NODE_BITS
                if not flat or _history_length(ids, owing, bos, separator, top) == level + 1:
                    backoff = float_at(trie, level, BACKOFFS, context & _NODE_MASK)
                    log10s[uint64(owing)] += backoff - unseen_backoff  # It is added below.
    total = 0.0
    history: Int = np.int64(bos)
    for at in range(len(ids)):
        ahead = matches[min(at + _AHEAD, len(ids) - 1)]
        prefetch_cell(place_of(trie, ahead >> _NODE_BITS, LOG10S), ahead & _NODE_MASK)
        match = matches[at]
        level, node = match >> _NODE_BITS, match & _NODE_MASK
        missed = min(history, top) - level
        if flat and missed:
            log10s[at] += unseen_backoff + uniform
        else:
            log10s[at] += unseen_backoff * missed + float_at(trie, level, LOG10S, node)
        total += log10s[at]
        history = np.int64(bos) if ids[at] == separator else history + 1
    return total
