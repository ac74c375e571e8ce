"""These kernels ask a trie about one history: what may come next, and one token's score.

See `formats.knm.steps` for `trie`, levels, nodes and runs, and `score_tokens` for `uniform`.
"""

from typing import Any

import numpy as np

from knflow.formats.knm.steps import (
    ABSENT,
    BACKOFFS,
    CHILDREN,
    COUNTS,
    LENGTH,
    LOG10S,
    TOKENS,
    child_of,
    children_of,
    float_at,
    integer_at,
    is_hashed,
    place_of,
    prefetch_cell,
    prefetch_hashed,
    search,
)
from knflow.runtime.arrays import Bytes, Floats, Ids, Int, Integers
from knflow.runtime.kernels import inlined, kernel
from knflow.text.specials import UNK
from knflow.text.words import WordTable, find_word, likely_id


@kernel
def find_context_runs(
    trie: Integers, history: Ids, unseen_backoff: float, runs: Integers, backoffs: Floats
) -> None:
    """Find the successors and the log10 back-off weight of each suffix of `history`.

    `history` has no OOV, and is shorter than the model's order. It writes `runs`, which is
    (len(history) + 1, 2), and `backoffs`, which is as long. Row n is for the last n tokens, and row
    0 is not written. A context that the trie lacks gets an empty run and `unseen_backoff`.
    """
    for length in range(1, len(history) + 1):
        node: Int = np.int64(history[len(history) - length])
        for level in range(length - 1):
            if node != ABSENT:
                node = child_of(trie, level, node, history[len(history) - length + level + 1])
        runs[length, 0], runs[length, 1], backoffs[length] = 0, 0, unseen_backoff
        if node != ABSENT:
            runs[length, 0], runs[length, 1] = children_of(trie, length - 1, node)
            backoffs[length] = float_at(trie, length - 1, BACKOFFS, node)


@kernel
def fill_distribution(
    trie: Integers, runs: Integers, backoffs: Floats, uniform: float, log10s: Floats
) -> None:
    """Write the log10 probability of every token to `log10s`, which is (vocabulary,).

    `runs` and `backoffs` come from `find_context_runs`. After the pass for a level, `log10s` is the
    distribution given that many tokens of context.
    """
    top = len(runs) - 1
    flat = top > 0 and uniform == uniform
    for token in range(len(log10s)):
        log10s[token] = uniform if flat else float_at(trie, 0, LOG10S, token)
    for level in range(top if flat else 1, top + 1):
        for token in range(len(log10s)):
            log10s[token] += backoffs[level]
        for node in range(runs[level, 0], runs[level, 1]):
            token = min(integer_at(trie, level, TOKENS, node), len(log10s) - 1)
            log10s[token] = float_at(trie, level, LOG10S, node)


@inlined
def _first_from(trie: Integers, level: int, start: int, stop: int, token: int) -> int:
    """Return the first node of a run whose token is `token` or a later one, or else `stop`."""
    while start < stop:
        middle = (start + stop) >> 1
        if integer_at(trie, level, TOKENS, middle) < token:
            start = middle + 1
        else:
            stop = middle
    return start


@kernel
def find_best(
    trie: Integers,
    runs: Integers,
    backoffs: Floats,
    uniform: float,
    by_count: bool,
    ranked_unigrams: Ids,
    ids: tuple[int, int],
    lowest: float,
    tokens: Ids,
    values: Floats,
) -> int:
    """Write the best next tokens to `tokens`, which is (k,), and return how many.

    It returns -1 if it meets a NaN, or a log10 probability below `lowest`.

    `runs` and `backoffs` come from `find_context_runs`. Only the tokens from `ids[0]` up to
    `ids[1]` are considered. `ranked_unigrams` has all ordinary tokens, the best first, so that the
    search can stop early; if it is empty, each unigram in the range is read instead.

    It also writes `values`, which is (k, 2): each token's log10 probability, and the *merit* by
    which it was ranked, which is its count if `by_count`. The rows so far are always in rank order,
    with ties going to the lower id, and a token enters only from the longest context that has it.
    """
    top, wanted, size, shift = len(runs) - 1, len(tokens), 0, 0.0
    for level in range(top, -1, -1):
        settled = size if by_count else 0  # By count, a longer context's tokens all come first.
        flat = level < top and uniform == uniform
        is_ranked = level == 0 and len(ranked_unigrams) > 0
        start, stop = (0, len(ranked_unigrams)) if is_ranked else ids
        if level:
            start = _first_from(trie, level, runs[level, 0], runs[level, 1], ids[0])
            stop = _first_from(trie, level, start, runs[level, 1], ids[1])
        for at in range(start, stop if settled < wanted else start):
            node: Int = np.int64(ranked_unigrams[at]) if is_ranked else at
            if is_ranked and not ids[0] <= node < ids[1]:
                continue
            value = shift + (uniform if flat else float_at(trie, level, LOG10S, node))
            if not value >= lowest:
                return -1
            merit = np.float64(integer_at(trie, level, COUNTS, node)) if by_count else value
            if size == wanted and merit < values[size - 1, 1]:
                if is_ranked:
                    break
                continue
            token = min(integer_at(trie, level, TOKENS, node), ids[1] - 1) if level else node
            if size == wanted and merit == values[size - 1, 1] and token > tokens[size - 1]:
                if is_ranked and not flat and shift > -np.inf:
                    break  # The rest are worse, or tie with higher ids.
                continue
            taken = False  # Whether a longer context has given it its probability.
            for longer in range(level + 1, top + 1):
                taken = (
                    taken
                    or search(
                        place_of(trie, longer, TOKENS), runs[longer, 0], runs[longer, 1], token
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


@inlined
def _prefetch_step(trie: Integers, state: Any, token: int) -> None:
    """Start fetching what `advance` will read at each order, so that the cache misses overlap."""
    prefetch_cell(place_of(trie, 0, CHILDREN), token)
    prefetch_cell(place_of(trie, 0, LOG10S), token)
    for level in range(len(trie) - 1):
        if 0 < state[level] <= trie[level, LOG10S, LENGTH]:
            start, stop = children_of(trie, level, state[level] - 1)
            if is_hashed(trie, level, start, stop):
                prefetch_hashed(trie, level, state[level] - 1, token)
            else:
                prefetch_cell(place_of(trie, level + 1, TOKENS), (start + stop) >> 1)
                prefetch_cell(place_of(trie, level + 1, LOG10S), start)
                prefetch_cell(place_of(trie, level + 1, CHILDREN), start)
            prefetch_cell(place_of(trie, level, BACKOFFS), state[level] - 1)


@kernel
def advance(trie: Integers, table: WordTable, state: Any, word: Bytes, out: Any) -> float:
    """Return the log10 probability of `word` after `state`, and write the next state to `out`.

    `state` and `out` have MAX_ORDER cells, and may be one array. Cell i holds the node of the
    history's last i + 1 tokens, plus one, so that zeros are the empty history. The longest contexts
    are dropped while they have no successors and a log10 back-off weight of 0, since they cannot
    affect a score. The last cell of `out` gets the matched n-gram's length.

    `word` is looked up in `table`. The model must be a plain back-off model: see `as_kenlm_sees`.
    """
    top, value, matched = len(trie) - 1, 0.0, 0
    _prefetch_step(trie, state, likely_id(table, word))
    token = max(find_word(table, word), UNK)
    for level in range(top, -1, -1):
        context = state[level - 1] - 1 if level else ABSENT
        node = ABSENT if level else token
        if level and 0 <= context < trie[level - 1, LOG10S, LENGTH]:
            node = child_of(trie, level - 1, context, token)
            if not matched and node == ABSENT:
                value += float_at(trie, level - 1, BACKOFFS, context)
        if not matched and node != ABSENT:
            matched = level + 1
            prefetch_cell(place_of(trie, level, LOG10S), node)
        prefetch_cell(place_of(trie, level, CHILDREN), max(node, 0))
        out[level] = node + 1
    value += float_at(trie, matched - 1, LOG10S, out[matched - 1] - 1)
    out[top] = 0
    for level in range(min(matched, top) - 1, -1, -1):
        if out[level]:
            start, stop = children_of(trie, level, out[level] - 1)
            if stop > start or float_at(trie, level, BACKOFFS, out[level] - 1) != 0:
                break
        out[level] = 0
    out[len(out) - 1] = matched
    return value
