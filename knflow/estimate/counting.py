"""Count n-grams: pack them into keys, sort the keys, and add up equal ones.

A key's fields are the context from its newest token to its oldest, then the successor, then the
count. So for order n, `fields` is (n + 1, 4) and `keys` is (words, rows); see `keys.Packing`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import uint64

from knflow.estimate.keys import BASE, MASK, SHIFT, WORD, Keys, Packing, sort_keys
from knflow.estimate.tables import ContextCounts, Counts, CountsOfCounts, Level
from knflow.runtime.arrays import Bytes, Ids, Int, Integers
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold
from knflow.text.specials import BEGIN, END

_DENSE_COUNTS = threshold(1 << 12, 4)  # Lower counts are tallied in an array, the rest by sorting.


@inlined
def _placed(value: int, fields: Integers, field: int) -> np.uint64:
    """Return `value` as the bits of one field, shifted to their place in the key's word."""
    return np.uint64(value - fields[field, BASE]) << np.uint64(fields[field, SHIFT])


@inlined
def _field(keys: Keys, row: int, fields: Integers, field: int) -> int:
    """Return the value of one field of the key at `row`. It undoes `_placed`."""
    word = keys[np.uint64(fields[field, WORD]), np.uint64(row)]
    shifted = np.int64(word >> np.uint64(fields[field, SHIFT]))
    return (shifted & fields[field, MASK]) + fields[field, BASE]


@kernel
def ngram_lengths(ids: Ids, order: int, boundaries: bool, lengths: Bytes) -> None:
    """Write to `lengths`, which is as long as `ids`, the length of the n-gram that ends at each.

    An n-gram has at most `order` tokens, and never reaches into the sentence before. With
    `boundaries` it may start with <s>. Without, END only separates sentences, and gets length 0.
    """
    first = 2 if boundaries else 1
    length = first
    for at in range(len(ids)):
        lengths[at] = min(length, order) if boundaries or ids[at] != END else 0
        length = first if ids[at] == END else length + 1


@kernel
def pack_windows(ids: Ids, positions: Integers, fields: Integers, keys: Keys) -> None:
    """Pack the n-gram of `ids` that ends at each position into `keys`, which must be zeroed.

    `keys` is (64-bit words, positions), and the tokens' fields must have the base 0. The stream has
    no BEGIN, so an END in a context is packed as BEGIN.
    """
    successor = len(fields) - 2
    for field in range(successor + 1):
        words, back = keys[fields[field, WORD]], 0 if field == successor else field + 1
        shift = np.uint64(fields[field, SHIFT])
        for row in range(len(positions)):
            token = ids[np.uint64(positions[row] - back)]
            words[row] |= np.uint64(BEGIN if back and token == END else token) << shift


@kernel
def pack_table(
    contexts: Ids,
    sizes: Integers,
    tokens: Ids,
    counts: Integers,
    fields: Integers,
    keys: Keys,
) -> None:
    """Pack the columns of a `Counts` into `keys`, which is (words, n-grams) and is overwritten.

    Of each context, it packs as many of the newest tokens as `fields` has room for.
    """
    successor, newest = len(fields) - 2, contexts.shape[1] - 1
    for word in range(len(keys)):
        row = 0
        for context in range(len(sizes)):
            shared = np.uint64(0)
            for field in range(successor):
                if fields[field, WORD] == word:
                    shared |= _placed(contexts[context, newest - field], fields, field)
            for _ in range(sizes[context]):
                key = shared
                if fields[successor, WORD] == word:
                    key |= _placed(tokens[row], fields, successor)
                if word == 0 and fields[-1, MASK]:
                    key |= _placed(counts[row], fields, successor + 1)
                keys[word, row] = key
                row += 1


@kernel
def collapse(
    keys: Keys,
    fields: Integers,
    contexts: Ids,
    sizes: Integers,
    tokens: Ids,
    counts: Integers,
    stops: Integers,
) -> tuple[int, int]:
    """Unpack sorted keys, adding up equal n-grams. Returns the numbers of contexts and n-grams.

    It writes the columns of a `Counts`, in table order, to the start of `contexts`, `sizes`,
    `tokens` and `counts`. `stops` is scratch. All five have a row for each key, and `contexts` has
    n - 1 columns. After each key, `ngram` and `context` index the last rows written, and `total` is
    that n-gram's sum so far.
    """
    successor = len(fields) - 2
    split_word = fields[successor, WORD]  # The context is this word's top, and all words above.
    split_keys, count_keys = keys[split_word], keys[0]
    token_shift, token_mask = fields[successor, SHIFT], fields[successor, MASK]
    count_mask, count_base = fields[-1, MASK], fields[-1, BASE]
    context_bits = ~((token_mask + 1 << token_shift) - 1)
    context = ngram = previous = -1
    total = 0
    for row in range(len(split_keys)):  # Arithmetic in place of branches: these are unpredictable.
        key: Int = np.int64(split_keys[row])
        change = (key ^ previous) & context_bits
        for word in range(split_word + 1, len(keys) if row else 0):
            change |= np.int64(keys[word, row] ^ keys[word, row - 1])
        token = (key >> token_shift) & token_mask
        new_context: Int = np.int64(change != 0)
        new = new_context | (token != (previous >> token_shift) & token_mask)
        context, ngram, previous = context + new_context, ngram + new, key
        total = (total & (new - 1)) + (np.int64(count_keys[row]) & count_mask) + count_base
        tokens[np.uint64(ngram)], counts[np.uint64(ngram)] = token, total
        sizes[np.uint64(context)], stops[np.uint64(context)] = row, ngram + 1
    for group in range(context + 1):  # So far, `sizes` holds a row of each context.
        for field in range(successor):
            contexts[group, successor - 1 - field] = _field(keys, sizes[group], fields, field)
        sizes[group] = stops[group] - (stops[group - 1] if group else 0)
    return context + 1, ngram + 1


def _tally(keys: Keys, packing: Packing) -> Counts:
    """Sort the keys, overwriting them, and return the table of their summed counts."""
    rows, width = keys.shape[1], len(packing.fields) - 2
    keys = sort_keys(keys, packing)
    contexts = np.empty((rows, width), np.int32)
    sizes = np.empty(rows, np.int64)
    tokens, counts = np.empty(rows, np.int32), np.empty(rows, np.int64)
    groups, ngrams = collapse(
        keys, packing.fields, contexts, sizes, tokens, counts, np.empty(rows, np.int64)
    )
    return Counts(contexts[:groups], sizes[:groups], tokens[:ngrams], counts[:ngrams])


def count_ngrams(ids: Ids, lead: int, order: int, boundaries: bool) -> Iterator[Counts]:
    """Yield a table of counts for each length from 2 to `order` that has n-grams to count.

    The first `lead` ids serve only as context. At each later position, only the longest n-gram that
    ends there is counted. So the tables below `order` hold only the *openings*: the n-grams that
    are too near the start of a sentence to be the suffix of a longer one.
    """
    lengths = np.empty(len(ids), np.uint8)
    ngram_lengths(ids, order, boundaries, lengths)
    lengths[:lead] = 0
    span = (0, int(ids.max()))
    for n in range(2, order + 1):
        positions = np.flatnonzero(lengths == n)
        if len(positions):
            packing = Packing.of([*[span] * n, (1, 1)])
            keys = packing.blank(len(positions))
            pack_windows(ids, positions, packing.fields, keys)
            del positions
            yield _tally(keys, packing)


def _merge(tables: list[Counts], n: int) -> Counts:
    """Return the sum of tables of order `n`, and empty the list `tables`."""
    table = Counts.concatenate(tables) if tables else Counts.empty(n)
    tables.clear()  # Free them before the sort.
    if not len(table):
        return Counts.empty(n)
    any_id = (0, int(max(table.tokens.max(), table.contexts.max(initial=0))))
    spans = [any_id] * n + [(min(int(table.counts.min()), 0), int(table.counts.max()))]
    if n > 1:  # Within a partition, the newest context token needs few bits.
        spans[0] = (int(table.contexts[:, -1].min()), int(table.contexts[:, -1].max()))
    packing = Packing.of(spans)
    keys = np.empty((packing.words, len(table)), np.uint64)
    pack_table(table.contexts, table.sizes, table.tokens, table.counts, packing.fields, keys)
    del table
    return _tally(keys, packing)


def add_counts(tables: Iterable[Counts], n: int, room: int = 1 << 62) -> Counts:
    """Return the sum of tables of order `n`.

    To save memory, it adds up early when the waiting rows exceed both `room` and twice the rows of
    the sum so far.
    """
    waiting: list[Counts] = []
    rows = 0
    for table in tables:
        waiting.append(table)
        if (rows := rows + len(table)) > max(room, 2 * len(waiting[0])):
            waiting = [_merge(waiting, n)]
            rows = len(waiting[0])
    return waiting[0] if len(waiting) == 1 else _merge(waiting, n)


def combine_counts(tables: Iterable[Counts], room: int) -> Iterator[Counts]:
    """Add up tables of any orders, as a combiner does, while the sums fit in about `room` rows.

    Yields the sums, a table for each order, whenever they grow too large, and at the end.
    """
    waiting: dict[int, list[Counts]] = {}
    rows = 0
    for table in tables:
        waiting.setdefault(table.n, []).append(table)
        if (rows := rows + len(table)) > room:
            waiting = {n: [add_counts(parts, n)] for n, parts in waiting.items()}
            if (rows := sum(len(total) for [total] in waiting.values())) > room * 2 // 3:
                yield from (total for [total] in waiting.values())
                waiting, rows = {}, 0
    yield from (add_counts(parts, n) for n, parts in waiting.items())


@kernel
def sum_contexts(sizes: Integers, counts: Integers, columns: Integers) -> None:
    """Write each context's total count, and how many successors have a count of 1, 2, and more.

    `counts` has a value per n-gram, in groups of `sizes`. The output, `columns`, is (contexts, 4).
    """
    row = 0
    for context in range(len(sizes)):
        total = once = twice = more = 0
        for _ in range(sizes[context]):
            count = counts[np.uint64(row)]
            total, once, twice = total + count, once + (count == 1), twice + (count == 2)
            more, row = more + (count > 2), row + 1
        columns[context, 0], columns[context, 1] = total, once
        columns[context, 2], columns[context, 3] = twice, more


def context_counts(sizes: Integers, counts: Integers) -> ContextCounts:
    """Return c(h •), N₁(h •), N₂(h •) and N₃₊(h •) for contexts h with `sizes` of the `counts`.

    Modified Kneser-Ney makes its back-off weights of these (Chen and Goodman, 1998, section 3).
    """
    columns = np.empty((len(sizes), 4), np.int64)
    sum_contexts(sizes, counts, columns)
    return ContextCounts(columns)


def with_sums(level: Level) -> Level:
    """Return the level with `starts` and `middles` summed from its own n-grams.

    They equal the sums of the training text only if no n-gram was pruned.
    """
    starts, middles = (
        None if column is None else context_counts(level.sizes, column).columns
        for column in (level.counts, level.continuations)
    )
    return replace(level, starts=starts, middles=middles)


@kernel
def _tally_small(counts: Integers, tallies: Integers) -> None:
    """Count each value in a zeroed `tallies`, of (4, limit + 1). The last cell gets all the higher.

    Neighbouring values go to different rows, so that a run of equal ones need not wait on itself.
    """
    limit = uint64(tallies.shape[1] - 1)
    for row in range(len(counts)):
        tallies[uint64(row & 3), min(uint64(counts[row]), limit)] += 1


def counts_of_counts(counts: Integers) -> CountsOfCounts:
    """Return how many of `counts` have each value above zero."""
    _tally_small(counts, tallies := np.zeros((4, _DENSE_COUNTS + 1), np.int64))
    dense = tallies.sum(axis=0)
    small = np.flatnonzero(dense[1:-1]) + 1
    rest = counts[counts >= _DENSE_COUNTS] if dense[-1] else counts[:0]
    large, frequencies = np.unique(rest, return_counts=True)
    return CountsOfCounts(
        np.concatenate([small, large]), np.concatenate([dense[small], frequencies])
    )


@kernel
def _counts_after(token: int, table: Any, found: Integers) -> int:
    """Copy to `found` the counts under the contexts that start with `token`; return how many.

    `table` has the contexts, the sizes and the counts of a `Counts`. `found` is as long as those.
    """
    contexts, sizes, counts = table
    row = size = 0
    for context in range(len(sizes)):
        if contexts[context, 0] == token:
            for at in range(row, row + sizes[context]):
                found[size], size = counts[at], size + 1
        row += sizes[context]
    return size


def bos_counts_of_counts(table: Counts) -> CountsOfCounts:
    """Return the counts of counts of the n-grams that start with <s>.

    Nothing precedes those, so Kneser-Ney uses their raw counts in place of continuation counts.
    """
    found = np.empty(len(table), np.int64)
    size = _counts_after(BEGIN, (table.contexts, table.sizes, table.counts), found)
    return counts_of_counts(found[:size])


def add_counts_of_counts(statistics: Iterable[CountsOfCounts]) -> CountsOfCounts:
    """Return the sum of several counts of counts, such as those of an order's partitions."""
    parts = [counts_of_counts(np.empty(0, np.int64)), *statistics]
    counts, group = np.unique(np.concatenate([part.counts for part in parts]), return_inverse=True)
    frequencies = np.zeros(len(counts), np.int64)
    np.add.at(frequencies, group, np.concatenate([part.frequencies for part in parts]))
    return CountsOfCounts(counts, frequencies)
