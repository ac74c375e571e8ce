"""Kernels that split text into words, and find or enter each in a hash table.

A *word table* is three arrays. `store` has the words with a line feed after each, and `offsets`
says where each starts. `slots` is a hash table with linear probing, at most half full: 0 for an
empty slot, or a word's id plus 1, under six bits of its hash. A table may come from a file, so no
index that is read from it is trusted.

A look-up waits for memory three times. So words are taken in batches, and each of those steps is
started for the whole batch before any is needed.
"""

import numpy as np
from numpy import uint64

from knflow.runtime.arrays import Array, Bytes, Ids, Int, Integers
from knflow.runtime.intrinsics import copy, lowest_bit, prefetch
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold
from knflow.text.byte_strings import hash_of, word_at
from knflow.text.characters import LINE_BREAK, SENTENCE_BREAK, SPACE, close_sentence, code_point
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, OOV

WordTable = tuple[Array, Bytes, Integers]  # slots, store, offsets
# What <s>, </s> and <unk> do when they stand in the text as words.
SYMBOLS_BREAK, SYMBOLS_DROPPED, SYMBOLS_KEPT = 0, 1, 2
_ID_BITS = 26
_ID_MASK = (1 << _ID_BITS) - 1
_BATCH = threshold(64, 3)
_FIRST_SLOTS = threshold(1 << 14, 16)  # Of a growing table: a power of two, with room for a batch.
_CACHED_SLOTS = threshold(1 << 21, 32)  # A table up to this size needs no prefetching to fill it.
_START, _STOP, _HASH, _ROLE = (k * _BATCH for k in range(4))  # The parts of a batch's scratch.
SCRATCH = 4 * _BATCH
_ONES, _HIGH_BITS = 0x0101010101010101, -0x7F7F7F7F7F7F7F80  # 01 and 80 in each byte


def roles_of(spaces: bytes) -> Ids:
    """Return the roles of code points, for words that only these ASCII spaces separate."""
    roles = np.full(ord(" ") + 1, OOV, np.int32)
    roles[list(spaces)] = SPACE
    return roles


def slots_for(words: int) -> int:
    """Return the size of a hash table for this many words: a power of two, over twice as many."""
    return 2 << max(words, 8).bit_length()


@inlined
def bytes_below(word: int, limit: int) -> Int:
    """Return a mask whose lowest set bit lies in the first byte of `word` that is below `limit`.

    It is 0 if there is no such byte. Its higher bits may be false alarms. `limit` is at most 128.
    The formula is from Anderson's Bit Twiddling Hacks, "Determine if a word has a byte less than
    n".
    """
    return (word - limit * _ONES) & ~word & _HIGH_BITS


@inlined
def next_break(data: Bytes, at: int, roles: Ids) -> tuple[int, int, int]:
    """Find the first separator in `data` from `at` on, and return its start, role and end.

    `roles` is indexed by code point. Every separator is below 0x21, or starts with the byte C2, E1,
    E2 or E3, so other bytes are skipped eight at a time. The end of the data counts as a SPACE.
    """
    while at < len(data):
        word = word_at(data, at, len(data))
        doubtful = bytes_below(word, 0x21) | bytes_below(word ^ ~(0x3D * _ONES), 1)
        doubtful |= bytes_below(word ^ ~(0x1F * _ONES), 4)
        at += lowest_bit(doubtful) >> 3
        if doubtful and at < len(data):
            point, after = code_point(data, at)
            if point < len(roles) and roles[uint64(point)] < OOV:
                return at, roles[uint64(point)], after
            at = after
    return len(data), SPACE, len(data)


@inlined
def _is_stored(table: WordTable, word: Int, data: Bytes, start: int, stop: int) -> bool:
    """Return whether the word with the id `word` is data[start:stop]. A bad id or offset is not."""
    _, store, offsets = table
    if uint64(word) >= uint64(len(offsets) - 1):
        return False
    at, size = offsets[uint64(word)], stop - start
    if offsets[uint64(word + 1)] - at - 1 != size or at < 0 or at > len(store) - size:
        return False
    while start < stop and word_at(data, start, stop) == word_at(store, at, at + stop - start):
        start, at = start + 8, at + 8
    return start >= stop


@inlined
def _search(table: WordTable, code: int, data: Bytes, start: int, stop: int) -> tuple[Int, Int]:
    """Return the id of data[start:stop], whose hash is `code`, and its slot in the table.

    For a word that is not there, return OOV and the slot where it would be entered.
    """
    slots = table[0]
    slot: Int = code & len(slots) - 1
    for _ in range(len(slots)):
        entry = np.int64(slots[uint64(slot)])
        word = (entry & _ID_MASK) - 1
        if entry == 0:
            break
        if entry >> _ID_BITS == code >> 58 & 63 and _is_stored(table, word, data, start, stop):
            return word, slot
        slot = slot + 1 & len(slots) - 1
    return OOV, slot


@inlined
def likely_id(table: WordTable, word: Bytes) -> Int:
    """Return the id in the first slot that a word hashes to, or 0 if that slot is empty.

    That is usually the word's own id, but it is not checked, so it serves only for prefetching.
    """
    slots, _, offsets = table
    entry = np.int64(slots[uint64(hash_of(word, 0, len(word)) & len(slots) - 1)])
    prefetch(offsets.ctypes.data + 8 * (entry & _ID_MASK) - 8)
    return max((entry & _ID_MASK) - 1, 0)


@kernel
def find_word(table: WordTable, word: Bytes) -> int:
    """Return the id in a word table of the word with these bytes, or OOV. It writes nothing."""
    return _search(table, hash_of(word, 0, len(word)), word, 0, len(word))[0]


@kernel
def fill_slots(table: WordTable, words: int) -> None:
    """Overwrite the table's `slots` with a hash table of its first `words` words.

    Those must all differ, and the number of slots must be a power of two that is above `words`.
    """
    slots, store, offsets = table
    for slot in range(len(slots)):
        slots[slot] = 0
    for word in range(words):
        if len(slots) > _CACHED_SLOTS and word + _BATCH < words:
            later = hash_of(store, offsets[word + _BATCH], offsets[word + _BATCH + 1] - 1)
            prefetch(slots.ctypes.data + 4 * (later & len(slots) - 1))
        code = hash_of(store, offsets[word], offsets[word + 1] - 1)
        slot = code & len(slots) - 1
        while slots[uint64(slot)]:
            slot = slot + 1 & len(slots) - 1
        slots[uint64(slot)] = (code >> 58 & 63) << _ID_BITS | word + 1


@inlined
def _next_batch(
    data: Bytes, at: int, roles: Ids, table: WordTable, batch: Integers
) -> tuple[int, int]:
    """Note up to _BATCH words of `data`, from `at` on, and prefetch their entries in the table.

    For each, `batch` (SCRATCH,) receives its start, its stop, its hash and the role of the
    separator after it. A word is empty where a break follows no word. Returns their number, and
    where to go on.
    """
    slots, store, offsets = table
    size, mask = 0, len(slots) - 1
    while size < _BATCH and at < len(data):
        start = at
        stop, role, at = next_break(data, at, roles)
        code = hash_of(data, start, stop)
        prefetch(slots.ctypes.data + 4 * (code & mask))
        batch[uint64(_START + size)], batch[uint64(_STOP + size)] = start, stop
        batch[uint64(_HASH + size)], batch[uint64(_ROLE + size)] = code, role
        size += (stop > start) | (role != SPACE)
    for k in range(size):
        entry = slots[uint64(batch[uint64(_HASH + k)] & mask)]
        prefetch(offsets.ctypes.data + 8 * (entry & _ID_MASK) - 8)
    for k in range(size):
        entry = slots[uint64(batch[uint64(_HASH + k)] & mask)]
        word = min(max((entry & _ID_MASK) - 1, 0), len(offsets) - 1)
        prefetch(store.ctypes.data + offsets[uint64(word)])
    return size, at


@kernel
def split_words(
    data: Bytes,
    roles: Ids,
    table: WordTable,
    next_id: int,
    symbols: int,
    keep_blank: bool,
    ids: Ids,
    line_ends: Integers,
    batch: Integers,
) -> tuple[int, int, int]:
    """Write the id of each word of `data` to `ids`, with END after each sentence.

    `roles` gives the separators by code point, `symbols` is one of the SYMBOLS constants, and with
    `keep_blank` a blank line gets an END. A cell per byte of `data` is enough for `ids`.
    `line_ends` has a cell per line break, which receives the number of ids up to there. `batch` is
    (SCRATCH,) scratch.

    If `next_id` is zero, a word that is not in the table is OOV. Otherwise it is entered in all
    three of the table's arrays, which must have room, and only as many slots are used as are needed
    so far. Returns the number of ids written, the next free id, and the number of symbols dropped.
    """
    room, store, offsets = table
    at = size = lines = line_start = dropped = 0
    used = 0 if next_id else len(room)
    while at < len(data):
        if next_id and 2 * (next_id + _BATCH) > used:
            used = min(max(4 * used, _FIRST_SLOTS), len(room))
            fill_slots((room[:used], store, offsets), next_id)
        table = (room[:used], store, offsets)
        count, at = _next_batch(data, at, roles, table, batch)
        for k in range(count):
            start, stop = batch[uint64(_START + k)], batch[uint64(_STOP + k)]
            code, role = batch[uint64(_HASH + k)], batch[uint64(_ROLE + k)]
            if stop > start:
                token, slot = _search(table, code, data, start, stop)
                if token == OOV and next_id:
                    end = offsets[next_id] + stop - start
                    copy(
                        store.ctypes.data + offsets[next_id], data.ctypes.data + start, stop - start
                    )
                    store[end], offsets[next_id + 1] = 10, end + 1
                    room[slot] = (code >> 58 & 63) << _ID_BITS | next_id + 1
                    token, next_id = next_id, next_id + 1
                if symbols == SYMBOLS_DROPPED and 0 <= token < FIRST_TOKEN:
                    dropped += 1
                elif symbols == SYMBOLS_BREAK and BEGIN <= token <= END:
                    size = close_sentence(ids, size, line_start, False)
                else:
                    ids[uint64(size)] = token
                    size += 1
            if role == SENTENCE_BREAK:
                size = close_sentence(ids, size, line_start, False)
            elif role == LINE_BREAK:
                size = close_sentence(ids, size, line_start, keep_blank)
                line_ends[lines], line_start, lines = size, size, lines + 1
        if next_id >= _ID_MASK - _BATCH:  # Far beyond any vocabulary that is allowed.
            break
    return size, next_id, dropped
