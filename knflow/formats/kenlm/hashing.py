"""KenLM's hashes of words and of n-grams, and its two kinds of vocabulary.

A vocabulary is passed to kernels as a `Lexicon`: the address of its entries; their number; in a
trie, where they are sorted, the address of its unigrams, and in a probing file 0; the number of
ids; and the ids of <s> and </s>.
"""

import numpy as np
from numpy import uint64

from knflow.formats.kenlm.layout import UNIGRAM_RECORD, WORD_SLOT
from knflow.runtime.arrays import Bytes, Int, Integers
from knflow.runtime.intrinsics import high_product, load, prefetch
from knflow.runtime.kernels import inlined, kernel
from knflow.text.byte_strings import word_at

Lexicon = tuple[int, int, int, int, int, int]
_MURMUR = 0xC6A4A7935BD1E995 - (1 << 64)
_KEY_FACTOR, _WORD_FACTOR = 8978948897894561157, 17894857484156487943 - (1 << 64)
NOT_FOUND, ENDLESS = 0, -1  # Instead of a slot's address. Only a damaged table has no empty slot.


@inlined
def _mixed(value: Int) -> Int:
    return value ^ np.int64(uint64(value) >> uint64(47))


@inlined
def word_hash(data: Bytes, start: int, stop: int) -> Int:
    """MurmurHash64A (Appleby, 2008) of data[start:stop], with the seed 0."""
    code = (stop - start) * _MURMUR
    while start + 8 <= stop:
        code = (code ^ _mixed(load(data.ctypes.data + start) * _MURMUR) * _MURMUR) * _MURMUR
        start += 8
    if start < stop:
        code = (code ^ word_at(data, start, stop)) * _MURMUR
    return _mixed(_mixed(code) * _MURMUR)


@kernel
def hash_lines(data: Bytes, offsets: Integers, hashes: Integers) -> None:
    """Hash the words between consecutive offsets, each without the byte that ends it."""
    for word in range(len(hashes)):
        hashes[word] = word_hash(data, offsets[word], offsets[word + 1] - 1)


@inlined
def extended_key(key: Int, word: Int) -> Int:
    """The key of an n-gram with one older word. The key of a unigram is its id."""
    return key * _KEY_FACTOR ^ (word + 1) * _WORD_FACTOR


@inlined
def home_slot(key: Int, slots: int) -> Int:
    return np.int64(uint64(key) % uint64(slots))


@inlined
def probe(address: int, slots: int, slot_size: int, slot: Int, key: Int) -> Int:
    """From a key's home slot: the address of the slot that has it, NOT_FOUND or ENDLESS."""
    for _ in range(slots):
        found = load(address + slot * slot_size)
        if found == 0:
            return NOT_FOUND
        if found == key:
            return address + slot * slot_size
        slot = slot + 1 if slot + 1 < slots else 0
    return ENDLESS


@inlined
def first_guess(lexicon: Lexicon, code: Int) -> Int:
    """Where to start looking for a word's hash. It starts fetching that entry."""
    address, entries, is_sorted = lexicon[:3]
    place = high_product(code, entries) if is_sorted else home_slot(code, entries)
    prefetch(address + place * (8 if is_sorted else WORD_SLOT))
    return place


@inlined
def better_guess(lexicon: Lexicon, code: Int, place: Int) -> Int:
    """In a sorted vocabulary, move by as many entries as the hash found there is off."""
    address, entries = lexicon[:2]
    place += high_product(code, entries) - high_product(load(address + 8 * place), entries)
    place = max(min(place, entries - 1), 0)
    prefetch(address + 8 * place)
    return place


@inlined
def word_id(lexicon: Lexicon, code: Int, place: Int) -> Int:
    """The file's id of the word with this hash, from a guess of its place. 0 if it is unknown."""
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
        pointer = lexicon[2] + UNIGRAM_RECORD * (low + 1) + 8
        if load(pointer) != load(pointer + UNIGRAM_RECORD):
            break
        low -= 1
    return low + 1 if low < entries and load(address + 8 * low) == code else 0


@inlined
def file_id_of(lexicon: Lexicon, data: Bytes) -> Int:
    code = word_hash(data, 0, len(data))
    place = first_guess(lexicon, code)
    return word_id(lexicon, code, better_guess(lexicon, code, place) if lexicon[2] else place)
