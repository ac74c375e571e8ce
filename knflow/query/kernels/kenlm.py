"""Score tokens in a KenLM binary file, whose two structures Heafield (2011) describes.

Both kinds of file extend an n-gram by an older word: a probing file hashes it into the key, and a
trie looks for it among a record's children. A token that finds no n-gram of some order takes the
back-off weight of the context that the token before it found one order down. The sums are in single
precision and in KenLM's order, so the results are KenLM's to the last bit.

A stream takes each order in one pass, so that the cache misses of its tokens overlap. `orders` is
`KenlmFile.orders`, with a row per order, and `level` is the order less 1. `lexicon` is the file's
`FileVocabulary`, whose TRIE_UNIGRAMS is nonzero only for a trie.
"""

from typing import Any

import numpy as np
from numpy import uint64

from knflow.formats.kenlm.hashing import (
    BEGIN_ID,
    ENDLESS,
    TRIE_UNIGRAMS,
    FileVocabulary,
    extended_key,
    file_id_of,
    home_slot,
    probe,
)
from knflow.formats.kenlm.records import (
    ADDRESS,
    SIGN,
    SIZE,
    STRIDE,
    as_float,
    children,
    find_child,
    guess_child,
    record_values,
    record_word,
    slot_values,
    unigram_values,
)
from knflow.formats.kenlm.vocabulary import file_id, split_hashed_words
from knflow.query.kernels.lines import CHARACTERS, WORDS, finish_line, report_line
from knflow.runtime.arrays import Bytes, Floats, Ids, Int, Integers
from knflow.runtime.intrinsics import prefetch
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold
from knflow.text.characters import split_characters
from knflow.text.words import SCRATCH, SYMBOLS_BREAK, SYMBOLS_KEPT

# The columns of `cells`, which has a row per token. _NODE is a key or a record, and _WEIGHT the
# bits of its back-off weight. _LISTED and _PENDING are lists of tokens, not about their own row.
# _OLDER is the next word to extend the match by, and _OWED the weight to add if that fails.
MATCHED, _WORD, _NODE, _WEIGHT, _OWED, _LISTED, _PENDING, _PLACE = range(8)
_OLDER, _START, _STOP, _LOWEST, _HIGHEST, _COLUMNS = range(8, 14)
_BATCH = threshold(64, 3)
_ABSENT = -1


def cells_for(tokens: int) -> Integers:
    """Return the `cells` array that `score_stream` needs for up to this many tokens."""
    return np.empty((tokens + 1, _COLUMNS), np.int64)


@inlined
def _matched(cells: Integers, at: Int, level: int, values: Any, log10s: Floats) -> None:
    """Record a token's match at `level`: its score in `log10s`, and its MATCHED and _WEIGHT.

    `values` has the bits of the n-gram's log10 probability and back-off weight.
    """
    log10s[uint64(at)] = as_float(values[0])
    cells[uint64(at), MATCHED], cells[uint64(at), _WEIGHT] = level + 1, values[1]


@inlined
def _probe_batch(
    orders: Integers, level: int, cells: Integers, batch: range, log10s: Floats
) -> bool:
    """Extend the matches of some listed tokens by their _OLDER word, in a probing file.

    `batch` indexes the _LISTED column. It writes those tokens' _NODE and _PLACE, and records each
    n-gram that it finds with `_matched`. Returns False if the table is damaged.
    """
    address, slots, size = orders[level, ADDRESS], orders[level, SIZE], orders[level, STRIDE]
    for k in batch:
        cell = cells[uint64(cells[uint64(k), _LISTED])]
        cell[_NODE] = extended_key(cell[_NODE], cell[_OLDER])
        cell[_PLACE] = home_slot(cell[_NODE], slots)
        prefetch(address + size * cell[_PLACE])
        prefetch(address + size * cell[_PLACE] + 40)
    for k in batch:
        at = cells[uint64(k), _LISTED]
        slot = probe(address, slots, size, cells[uint64(at), _PLACE], cells[uint64(at), _NODE])
        if slot == ENDLESS:
            return False
        if slot:
            _matched(cells, at, level, slot_values(orders, level, slot), log10s)
    return True


@inlined
def _aim(orders: Integers, level: int, cell: Integers) -> bool:
    """Write to _PLACE the next record to compare, and prefetch it. Return whether any is left."""
    cell[_PLACE] = guess_child(
        cell[_START], cell[_STOP], cell[_LOWEST], cell[_HIGHEST], cell[_OLDER]
    )
    prefetch(orders[level, ADDRESS] + (cell[_PLACE] * orders[level, STRIDE] >> 3))
    return cell[_START] < cell[_STOP]


@inlined
def _search_batch(
    orders: Integers, level: int, cells: Integers, batch: range, log10s: Floats
) -> None:
    """Extend the matches as `_probe_batch` does, but in a trie file, by interpolation search.

    The searches take each step together, and _PENDING lists the unfinished ones. If the wanted
    record exists, it stays from _START up to _STOP, whose words lie from _LOWEST to _HIGHEST.
    """
    pending = 0
    for k in batch:
        at = cells[uint64(k), _LISTED]
        cell = cells[uint64(at)]
        cell[_START], cell[_STOP] = children(orders, level - 1, cell[_NODE])
        cell[_LOWEST], cell[_HIGHEST] = 0, orders[0, SIZE] - 1
        cells[uint64(pending), _PENDING] = at
        pending += _aim(orders, level, cell)
    while pending:
        count, pending = pending, 0
        for k in range(count):
            at = cells[k, _PENDING]
            cell = cells[uint64(at)]
            found = record_word(orders, level, cell[_PLACE])
            if found == cell[_OLDER]:
                cell[_NODE] = cell[_PLACE]
                _matched(cells, at, level, record_values(orders, level, cell[_PLACE]), log10s)
                continue
            is_before = found < cell[_OLDER]
            cell[uint64(_START if is_before else _STOP)] = cell[_PLACE] + is_before
            cell[uint64(_LOWEST if is_before else _HIGHEST)] = found + 2 * is_before - 1
            cells[uint64(pending), _PENDING] = at
            pending += _aim(orders, level, cell)


@kernel
def score_stream(
    orders: Integers,
    lexicon: FileVocabulary,
    ids: Ids,
    bos: bool,
    separator: int,
    cells: Integers,
    log10s: Floats,
) -> float:
    """Write each token's log10 probability, and return their sum, or NaN for a damaged file.

    `ids`, `bos`, `separator` and `log10s` are as in `trie_streams.score_tokens`. `cells` comes from
    `cells_for`, and its MATCHED column is left with each token's matched length. After the pass for
    a level, each score is the one that the orders up to that level would give.
    """
    begin = lexicon[BEGIN_ID]
    for at in range(len(ids)):
        cells[at, _WORD] = cells[at, _NODE] = file_id(lexicon, ids[at])
        prefetch(orders[0, ADDRESS] + cells[at, _WORD] * orders[0, STRIDE])
    size = 0
    for at in range(len(ids)):
        _matched(cells, at, 0, unigram_values(orders, cells[at, _WORD]), log10s)
        is_first = at == 0 or ids[at - 1] == separator
        cells[at, _OLDER] = begin if is_first else cells[at - 1, _WORD]
        cells[at, _OWED] = unigram_values(orders, cells[at, _OLDER])[1]
        cells[uint64(size), _LISTED] = at
        size += bos | (not is_first)
    for level in range(1, len(orders)):
        # Each listed token has a context of `level` words. It goes on if it has matched so far.
        going = 0
        for k in range(size):
            at = cells[k, _LISTED]
            if cells[uint64(at), MATCHED] == level:
                cells[uint64(going), _LISTED], going = at, going + 1
            else:
                log10s[uint64(at)] = np.float32(log10s[uint64(at)]) + as_float(
                    cells[uint64(at), _OWED]
                )
        for first in range(0, going, _BATCH):
            batch = range(first, min(first + _BATCH, going))
            if lexicon[TRIE_UNIGRAMS]:
                _search_batch(orders, level, cells, batch, log10s)
            elif not _probe_batch(orders, level, cells, batch, log10s):
                return np.nan
        for k in range(going):
            at = cells[k, _LISTED]
            if cells[uint64(at), MATCHED] == level:
                log10s[uint64(at)] = np.float32(log10s[uint64(at)]) + as_float(
                    cells[uint64(at), _OWED]
                )
        size = 0
        for k in range(going):
            at = cells[k, _LISTED]
            if cells[uint64(at), MATCHED] > level and at + 1 < len(ids) and ids[at] != separator:
                cells[uint64(size), _LISTED], size = at + 1, size + 1
        for k in range(size - 1, -1, -1):  # Backwards, so that a neighbour's word is still its own.
            at = cells[k, _LISTED]
            cells[uint64(at), _OLDER] = cells[uint64(at - 1), _OLDER]
            cells[uint64(at), _OWED] = cells[uint64(at - 1), _WEIGHT]
    total = 0.0
    for at in range(len(ids)):
        total += log10s[at]
    return total


@kernel
def score_kenlm_line(model: Any, text: Bytes, bos: bool, eos: bool, results: Any) -> float:
    """Return the log10 probability of a text in a KenLM file, or NaN if the file is damaged.

    The arrays are those of `lines.score_line`, with scratch space from `line_scratch`.
    """
    splitting, roles, ids, log10s, (orders, lexicon), (batch, cells) = model
    if splitting == CHARACTERS:
        size = split_characters(text, roles, 0, True, ids, batch)
    else:
        symbols = SYMBOLS_BREAK if splitting == WORDS else SYMBOLS_KEPT
        size = split_hashed_words(text, roles, lexicon, symbols, True, ids, batch, batch)
    size, separator = finish_line(splitting, ids, size, eos)
    if np.isnan(score_stream(orders, lexicon, ids[:size], bos, separator, cells, log10s)):
        return np.nan
    for at in range(size if len(results) else 0):
        results[2 + 2 * at] = cells[at, MATCHED]
    return report_line(ids[:size], separator, eos, log10s, results)


def line_scratch(tokens: int) -> tuple[Integers, Integers]:
    """Return the scratch arrays that `score_kenlm_line` needs for up to this many tokens."""
    return np.empty(SCRATCH, np.int64), cells_for(tokens)


@inlined
def _after_state(orders: Integers, is_trie: bool, state: Any, word: Int, out: Any) -> float:
    """Return the log10 probability of a word after `state`, and write the next state to `out`.

    `word` is the file's id. A state has MAX_ORDER cells, one per word of the history, newest first.
    The high half of a cell is that word's id plus 1. The low half has the bits of the back-off
    weight of the history from that word on. Cells are zero from where no n-gram reaches back.

    `out` may be `state`. Its last cell gets the matched n-gram's length. The result is NaN if a
    table is damaged.
    """
    top, node = len(orders) - 1, word
    for level in range(1, 0 if is_trie else top + 1):  # So that the cache misses overlap.
        if state[level - 1] == 0:
            break
        node = extended_key(node, (state[level - 1] >> 32) - 1)
        prefetch(
            orders[level, ADDRESS] + orders[level, STRIDE] * home_slot(node, orders[level, SIZE])
        )
    bits, weight = unigram_values(orders, word)
    value, matched, node, newest = as_float(bits), 1, word, word
    kept: Int = np.int64(weight != SIGN)
    for level in range(1, top + 1):
        cell = state[level - 1]
        out[level - 1] = newest + 1 << 32 | weight
        newest, place = (cell >> 32) - 1, _ABSENT
        if cell and matched == level and is_trie:
            place = node = find_child(orders, level - 1, node, newest)
        elif cell and matched == level:
            node, row = extended_key(node, newest), orders[level]
            place = probe(row[ADDRESS], row[SIZE], row[STRIDE], home_slot(node, row[SIZE]), node)
            if place == ENDLESS:
                return np.nan
            place = place or _ABSENT
        if place == _ABSENT:
            value += as_float(cell)
            continue
        pair = record_values(orders, level, place) if is_trie else slot_values(orders, level, place)
        value, weight, matched = as_float(pair[0]), pair[1], level + 1
        kept = matched if weight != SIGN and level < top else kept
    for level in range(kept, top):
        out[level] = 0
    out[len(out) - 1] = matched
    return value


@kernel
def advance(orders: Integers, lexicon: FileVocabulary, state: Any, word: Bytes, out: Any) -> float:
    """Score `word` as `trie_histories.advance` does, but with the states of `_after_state`."""
    return np.float64(
        _after_state(orders, lexicon[TRIE_UNIGRAMS] != 0, state, file_id_of(lexicon, word), out)
    )


@kernel
def score_each(
    orders: Integers,
    lexicon: FileVocabulary,
    history: Ids,
    tokens: Ids,
    states: Integers,
    log10s: Floats,
) -> None:
    """Write the log10 probability of each of `tokens` after one history to `log10s`.

    `log10s` is as long as `tokens`. `states` is (2, MAX_ORDER), starts as zeros, and is written
    too: row 0 keeps the state after the history, and row 1 is scratch. It stops at the first NaN.
    """
    for at in range(len(history) + len(tokens)):
        is_history = at < len(history)
        word = file_id(lexicon, history[at] if is_history else tokens[at - len(history)])
        value = _after_state(
            orders, lexicon[TRIE_UNIGRAMS] != 0, states[0], word, states[0 if is_history else 1]
        )
        if not is_history:
            log10s[at - len(history)] = value
            if np.isnan(value):
                return
