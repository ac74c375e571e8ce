"""Look-ups in a trie, for both layouts. `trie` is `Trie.layout`, and `level` is the order less 1.

Every index that comes out of the file is clamped before it is used, so a damaged file gives
wrong numbers at worst.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from knflow.arrays import Floats, Ids, Int, Integers
from knflow.formats.knm import Column
from knflow.formats.trie import BLOCK
from knflow.jit import inlined, kernel
from knflow.text.vocabulary import BEGIN, FIRST_TOKEN

BATCH = 256  # Tokens that go through each order together, so that their cache misses overlap.
LANES = 32  # Tokens that one vector instruction compares. A file's directory pads the last ones.
ABSENT = -1
Place = tuple[int, int, int, int]
Links = tuple[Place, Place, Place, Place]  # From a level's nodes to the tokens of their children.
ADDRESS, WIDTH, MASK, LENGTH = range(4)
TOKENS = int(Column.TOKENS)
LOG10S = int(Column.LOG10S)
BACKOFFS = int(Column.BACKOFFS)
CHILDREN = int(Column.CHILDREN)
BASES = int(Column.CHILD_BASES)
PLACES = int(Column.CHILD_PLACES)
COUNTS, TO_BINS = int(Column.COUNTS), Column.LOG10_BINS - Column.LOG10S


def scratch_shape(order: int) -> tuple[int, int]:
    return order + 3, BATCH + 1


def _define_load(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        return builder.load(builder.inttoptr(arguments[0], word.as_pointer()), align=1, typ=word)

    return types.int64(types.int64), generate


def _define_prefetch(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        call = builder.module.declare_intrinsic("llvm.prefetch", [pointer], prototype)
        builder.call(call, [builder.inttoptr(arguments[0], pointer), flag(0), flag(3), flag(1)])

    return types.void(types.int64), generate


def _define_matches(context: Any, address: Any, token: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lane, index = ir.IntType(16), ir.IntType(32)
        vector = ir.VectorType(lane, LANES)
        held = builder.load(
            builder.inttoptr(arguments[0], vector.as_pointer()), align=1, typ=vector
        )
        first = builder.insert_element(vector(None), builder.trunc(arguments[1], lane), index(0))
        wanted = builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))
        equal = builder.bitcast(builder.icmp_unsigned("==", held, wanted), ir.IntType(LANES))
        return builder.zext(equal, ir.IntType(64))

    return types.int64(types.int64, types.int64), generate


_load: Any = intrinsic(_define_load)  # The 64 bits at an address.
_prefetch: Any = intrinsic(_define_prefetch)  # Start fetching an address into the cache.
_lowest_bit: Any = trailing_zeros
_matches: Any = intrinsic(_define_matches)  # A bit for each of LANES 16-bit values that is `token`.


@inlined
def _place(trie: Integers, level: int, column: int) -> Place:
    """A column's facts as plain values, which stay in registers through a loop."""
    facts = trie[level, column]
    return facts[ADDRESS], facts[WIDTH], facts[MASK], facts[LENGTH]


@inlined
def _bits(address: int, position: int, mask: int) -> Int:
    return np.int64(_load(address + (position >> 3)) >> (position & 7)) & mask


@inlined
def _read(place: Place, index: int) -> int:
    return _bits(place[ADDRESS], index * place[WIDTH], place[MASK])


@inlined
def _expect(place: Place, index: int) -> None:
    _prefetch(place[ADDRESS] + (index * place[WIDTH] >> 3))


@inlined
def _get(trie: Integers, level: int, column: int, index: int) -> int:
    return _read(_place(trie, level, column), index)


@inlined
def _float(trie: Integers, level: int, column: int, node: int) -> float:
    value = _get(trie, level, column, node)
    if trie[level, column + TO_BINS, LENGTH]:
        value = _get(trie, level, column + TO_BINS, value)
    return np.float64(np.uint32(value).view(np.float32))


@inlined
def _links(trie: Integers, level: int) -> Links:
    children, bases = _place(trie, level, CHILDREN), _place(trie, level, BASES)
    return children, bases, _place(trie, level, PLACES), _place(trie, level + 1, TOKENS)


@inlined
def _first_child(links: Links, node: int) -> int:
    children, bases, places, _ = links
    if not bases[LENGTH]:
        return _read(children, node)
    block, within = node // BLOCK, node % BLOCK
    place = _read(places, block)
    width = (_read(places, block + 1) - place) & 63
    position = min(place * BLOCK + within * width, children[LENGTH] * 8)
    rest = _bits(children[ADDRESS], position, (1 << width) - 1)
    return max(_read(bases, block) + rest + within - BLOCK, 0)


@inlined
def _run(links: Links, node: int) -> tuple[int, int]:
    stop = min(_first_child(links, node + 1), links[3][LENGTH])
    return min(_first_child(links, node), stop), stop


@inlined
def _children(trie: Integers, level: int, node: int) -> tuple[int, int]:
    return _run(_links(trie, level), node)


@inlined
def _search(tokens: Place, start: int, stop: int, token: int) -> int:
    """The node of `token` among the nodes from `start` to `stop`, or ABSENT."""
    size, at_once = stop - start, LANES if tokens[WIDTH] == 16 else 1
    while size > at_once:
        half = size >> 1
        start += half & ((_read(tokens, start + half) - token - 1) >> 63)
        size -= half
    if at_once == 1:
        return start if size > 0 and _read(tokens, start) == token else ABSENT
    found = _matches(tokens[ADDRESS] + 2 * start, token) & ((1 << size) - 1)
    return (start + _lowest_bit(found)) | ((found - 1) >> 63)


@inlined
def _child(trie: Integers, level: int, node: int, token: int) -> int:
    start, stop = _children(trie, level, node)
    return _search(_place(trie, level + 1, TOKENS), start, stop, token)


@kernel
def score_tokens(
    trie: Integers,
    ids: Ids,
    bos: bool,
    separator: int,
    unseen_backoff: float,
    uniform: float,
    scratch: Integers,
    log10s: Floats,
) -> float:
    """The log10 probability of each token after those before it, and their sum.

    History starts afresh after each `separator`, with <s> if `bos`. `uniform` is NaN unless the
    model is flat. `scratch` has the shape that `scratch_shape` gives.
    """
    top, total, nodes, tokens = len(trie) - 1, 0.0, scratch, scratch[0, 1:]
    starts, stops, depths = scratch[-3], scratch[-2], scratch[-1]
    # Column j + 1 of `nodes` is for token j of the batch; so column j holds that token's contexts.
    for level in range(top + 1):
        nodes[level, 0] = ABSENT
    nodes[0, 0], depth = BEGIN if bos else ABSENT, np.int64(bos)
    for first in range(0, len(ids), BATCH):
        size = min(BATCH, len(ids) - first)
        for j in range(size):
            token = max(ids[first + j], 0)
            depths[j], tokens[j] = min(depth, top), token
            depth = np.int64(bos) if token == separator else depth + 1
        for level in range(top):
            links, contexts, found = _links(trie, level), nodes[level], nodes[level + 1, 1:]
            for j in range(size):
                node = BEGIN if level == 0 and contexts[j] == separator else contexts[j]
                start, stop = _run(links, max(node, 0))
                stop = stop if (node != ABSENT) & (depths[j] > level) else start
                probe = start if stop - start <= LANES else (start + stop - LANES) >> 1
                _expect(links[3], probe)
                _expect(links[3], probe + LANES - 1)
                starts[j], stops[j] = start, stop
            following = _place(trie, level + 1, CHILDREN if level + 1 < top else LOG10S)
            for j in range(size):
                found[j] = node = _search(links[3], starts[j], stops[j], tokens[j])
                _expect(following, node)
        for j in range(size):
            level = depths[j]
            while nodes[level, j + 1] == ABSENT:
                level -= 1
                _expect(_place(trie, level, BACKOFFS), nodes[level, j])
            _expect(_place(trie, level, LOG10S), nodes[level, j + 1])
        for j in range(size):
            level, value, backed_off = depths[j], 0.0, False
            while nodes[level, j + 1] == ABSENT and not (backed_off and uniform == uniform):
                level, backed_off = level - 1, True
                node = BEGIN if level == 0 and nodes[0, j] == separator else nodes[level, j]
                value += unseen_backoff if node == ABSENT else _float(trie, level, BACKOFFS, node)
            flat = backed_off and uniform == uniform
            value += uniform if flat else _float(trie, level, LOG10S, nodes[level, j + 1])
            log10s[first + j] = value
            total += value
        for level in range(top + 1):
            nodes[level, 0] = nodes[level, size]
    return total


@kernel
def find_context_runs(
    trie: Integers, history: Ids, unseen_backoff: float, runs: Integers, backoffs: Floats
) -> None:
    """For the history's last 1, 2, … tokens: where their successors lie, and their back-off."""
    for length in range(1, len(history) + 1):
        node: Int = np.int64(history[len(history) - length])
        for level in range(length - 1):
            if node != ABSENT:
                node = _child(trie, level, node, history[len(history) - length + level + 1])
        runs[length, 0], runs[length, 1], backoffs[length] = 0, 0, unseen_backoff
        if node != ABSENT:
            runs[length, 0], runs[length, 1] = _children(trie, length - 1, node)
            backoffs[length] = _float(trie, length - 1, BACKOFFS, node)


@kernel
def fill_distribution(
    trie: Integers, runs: Integers, backoffs: Floats, uniform: float, log10s: Floats
) -> None:
    """The log10 probability of every token, after `find_context_runs`."""
    top = len(runs) - 1
    flat = top > 0 and uniform == uniform
    for token in range(len(log10s)):
        log10s[token] = uniform if flat else _float(trie, 0, LOG10S, token)
    for level in range(top if flat else 1, top + 1):
        for token in range(len(log10s)):
            log10s[token] += backoffs[level]
        for node in range(runs[level, 0], runs[level, 1]):
            token = min(_get(trie, level, TOKENS, node), len(log10s) - 1)
            log10s[token] = _float(trie, level, LOG10S, node)


@kernel
def find_best(
    trie: Integers,
    runs: Integers,
    backoffs: Floats,
    uniform: float,
    by_count: bool,
    ranked_unigrams: Ids,
    tokens: Ids,
    values: Floats,
) -> int:
    """The best tokens after `find_context_runs`; ties go to the lower id. Returns how many.

    `values` gets a row per token: its log10 probability, and the merit by which it was ranked.
    """
    top, wanted, size, shift = len(runs) - 1, len(tokens), 0, 0.0
    for level in range(top, -1, -1):
        settled = size if by_count else 0  # By count, a longer context's tokens all come first.
        flat = level < top and uniform == uniform
        start, stop = (runs[level, 0], runs[level, 1]) if level else (0, len(ranked_unigrams))
        for at in range(start, stop if settled < wanted else start):
            node: Int = at if level else np.int64(ranked_unigrams[at])
            value = shift + (uniform if flat else _float(trie, level, LOG10S, node))
            merit = np.float64(_get(trie, level, COUNTS, node)) if by_count else value
            if size == wanted and merit < values[size - 1, 1]:
                if level == 0:
                    break
                continue
            token = (
                min(_get(trie, level, TOKENS, node), trie[0, LOG10S, LENGTH] - 1) if level else node
            )
            taken = token < FIRST_TOKEN  # Or a longer context has given it its probability.
            for longer in range(level + 1, top + 1):
                taken = (
                    taken
                    or _search(
                        _place(trie, longer, TOKENS), runs[longer, 0], runs[longer, 1], token
                    )
                    != ABSENT
                )
            place = size
            while not taken and place > settled:
                rival = values[place - 1, 1]
                if rival > merit or (rival == merit and tokens[place - 1] < token):
                    break
                if place < wanted:
                    tokens[place], values[place, 0] = tokens[place - 1], values[place - 1, 0]
                    values[place, 1] = rival
                place -= 1
            if not taken and place < wanted:
                tokens[place], values[place, 0], values[place, 1] = token, value, merit
                size = min(size + 1, wanted)
        if level and not flat:
            shift += backoffs[level]
    return size


@kernel
def advance(trie: Integers, state: Any, token: int, out: Any) -> float:
    """Score one token. A state holds, per length, the node of the history's last tokens.

    Nodes are stored plus one, so that zeros are the empty history; and only as far as a longer
    history could matter. `out` may be `state`. Its last cell gets the matched n-gram's length.
    """
    top, value, matched, matters = len(trie) - 1, 0.0, 0, False
    for level in range(top, -1, -1):
        context = state[level - 1] - 1 if level else ABSENT
        node = ABSENT if level else token
        if level and 0 <= context < trie[level - 1, LOG10S, LENGTH]:
            node = _child(trie, level - 1, context, token)
            if not matched and node == ABSENT:
                value += _float(trie, level - 1, BACKOFFS, context)
        if not matched and node != ABSENT:
            value, matched = value + _float(trie, level, LOG10S, node), level + 1
        if level < top:
            if not matters and node != ABSENT:
                start, stop = _children(trie, level, node)
                matters = stop > start or _float(trie, level, BACKOFFS, node) != 0
            out[level] = node + 1 if matters else 0
    out[len(out) - 1] = matched
    return value
