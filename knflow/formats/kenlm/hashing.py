"""Compute KenLM's hashes of words and of n-grams, and search its two kinds of vocabulary.

A probing file has a hash table of (hash, id). A trie has a sorted array of hashes, in which entry i
has the id i + 1. Kernels take either as `lexicon`, a `FileVocabulary`. That holds the address of
the entries; their number; the address of a trie's unigrams, or 0 in a probing file; the number of
ids; and the file's ids of <s> and </s>, or 0 where one is missing.
"""

import numpy as np
from numpy import uint64

from knflow.formats.kenlm.layout import UNIGRAM_RECORD, WORD_SLOT
from knflow.runtime.arrays import Bytes, Int, Integers
from knflow.runtime.intrinsics import high_product, load, prefetch
from knflow.runtime.kernels import inlined, kernel
from knflow.text.byte_strings import word_at

FileVocabulary = tuple[int, int, int, int, int, int]
TRIE_UNIGRAMS, ID_COUNT, BEGIN_ID, END_ID = range(2, 6)  # Places in a FileVocabulary.
_MURMUR = 0xC6A4A7935BD1E995 - (1 << 64)
_KEY_FACTOR, _WORD_FACTOR = 8978948897894561157, 17894857484156487943 - (1 << 64)
NOT_FOUND, ENDLESS = 0, -1  # Instead of a slot's address. Only a damaged table has no empty slot.


@inlined
def _mixed(value: Int) -> Int:
    return value ^ np.int64(uint64(value) >> uint64(47))


@inlined
def word_hash(data: Bytes, start: int, stop: int) -> Int:
    """Return MurmurHash64A (Appleby, 2008) of data[start:stop], with the seed 0."""
    code = (stop - start) * _MURMUR
    while start + 8 <= stop:
        code = (code ^ _mixed(load(data.ctypes.data + start) * _MURMUR) * _MURMUR) * _MURMUR
        start += 8
    if start < stop:
        code = (code ^ word_at(data, start, stop)) * _MURMUR
    return _mixed(_mixed(code) * _MURMUR)


@kernel
def hash_lines(data: Bytes, offsets: Integers, hashes: Integers) -> None:
    """Write each word's hash to `hashes`, which is (words,). `offsets` is (words + 1,).

    The last byte before the next offset is the word's line feed, and is not hashed.
    """
    for word in range(len(hashes)):
        hashes[word] = word_hash(data, offsets[word], offsets[word + 1] - 1)


@inlined
def extended_key(key: Int, word: Int) -> Int:
    """Return the key of the n-gram that has `word` before the n-gram with this `key`.

    The key of a unigram is its id. This must equal KenLM's CombineWordHash.
    """
    return key * _KEY_FACTOR ^ (word + 1) * _WORD_FACTOR


@inlined
def home_slot(key: Int, slots: int) -> Int:
    """Return the slot at which the search for a key starts."""
    return np.int64(uint64(key) % uint64(slots))


@inlined
def probe(address: int, slots: int, slot_size: int, slot: Int, key: Int) -> Int:
    """Search a hash table for `key` by linear probing from `slot`, for at most one round.

    The table at `address` has `slots` slots of `slot_size` bytes. Each starts with its 64-bit key,
    which is 0 if it is empty. Returns the address of the key's slot, NOT_FOUND or ENDLESS.
    """
    for _ in range(slots):
        found = load(address + slot * slot_size)
        if found == 0:
            return NOT_FOUND
        if found == key:
            return address + slot * slot_size
        slot = slot + 1 if slot + 1 < slots else 0
    return ENDLESS


@inlined
def first_guess(lexicon: FileVocabulary, code: Int) -> Int:
    """Return the entry at which to start looking for the hash `code`, and prefetch it."""
    address, entries, is_sorted = lexicon[:3]
    place = high_product(code, entries) if is_sorted else home_slot(code, entries)
    prefetch(address + place * (8 if is_sorted else WORD_SLOT))
    return place


@inlined
def better_guess(lexicon: FileVocabulary, code: Int, place: Int) -> Int:
    """Return a better `place` for the hash `code` in a sorted vocabulary, and prefetch it.

    Hashes are spread evenly, so the gap between `code` and the hash at `place` tells about how many
    entries lie between them. The result is always a valid entry.
    """
    address, entries = lexicon[:2]
    place += high_product(code, entries) - high_product(load(address + 8 * place), entries)
    place = max(min(place, entries - 1), 0)
    prefetch(address + 8 * place)
    return place


@inlined
def word_id(lexicon: FileVocabulary, code: Int, place: Int) -> Int:
    """Return the file's id of the word with the hash `code`, or 0 if there is none.

    In a probing file, `place` must be the home slot. In a trie it is any guess, from which the
    search widens in growing steps and then bisects.
    """
    address, entries, is_sorted, ids = lexicon[:4]
    if not is_sorted:
        slot = probe(address, entries, WORD_SLOT, place, code)
        found = load(slot + 4) >> 32 if slot > 0 else 0
        return found if 0 < found < ids else 0
    low, high, reach = place, place + 1, 4  # The hash, if it is there, is from low and before high.
    while low > 0 and uint64(load(address + 8 * low)) > uint64(code):
        low, high, reach = max(low - reach, 0), low, 4 * reach
    while high < entries and uint64(load(address + 8 * high)) <= uint64(code):
        low, high, reach = high, min(high + reach, entries), 4 * reach
    while high - low > 1:
        middle = low + high >> 1
        is_after = uint64(load(address + 8 * middle)) > uint64(code)
        low, high = (low, middle) if is_after else (middle, high)
    # A word that was listed twice has two ids, and its n-grams are all under one of them.
    while low > 0 and load(address + 8 * low - 8) == code:
        pointer = lexicon[TRIE_UNIGRAMS] + UNIGRAM_RECORD * (low + 1) + 8
        if load(pointer) != load(pointer + UNIGRAM_RECORD):
            break
        low -= 1
    return low + 1 if low < entries and load(address + 8 * low) == code else 0


@inlined
def file_id_of(lexicon: FileVocabulary, data: Bytes) -> Int:
    """Return the file's id of the word that is all of `data`, or 0 if it is out of vocabulary."""
    code = word_hash(data, 0, len(data))
    place = first_guess(lexicon, code)
    return word_id(
        lexicon, code, better_guess(lexicon, code, place) if lexicon[TRIE_UNIGRAMS] else place
    )
