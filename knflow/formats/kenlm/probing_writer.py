"""Write the hash tables of a probing file, one stretch of slots at a time.

A *row* is four 32-bit words: a key, and the two values of its slot. Below the top order, a stored
probability is negative unless some n-gram has this one as its suffix. So each n-gram also sends a
*mark* one order down, which is a row with _MARK for a value, to clear that sign.
"""

from functools import partial
from typing import IO

import numpy as np
from numpy import uint64

from knflow.estimate.shuffle import Bins
from knflow.formats.backoff_view import BackoffView, Entries
from knflow.formats.kenlm.hashing import extended_key, home_slot
from knflow.formats.kenlm.layout import WORD_SLOT, Layout, Table
from knflow.runtime.arrays import Ids, Integers
from knflow.runtime.intrinsics import load, prefetch, store
from knflow.runtime.kernels import kernel
from knflow.runtime.pages import StretchWriter
from knflow.runtime.parallel import Budget
from knflow.runtime.spool import Spool
from knflow.runtime.thresholds import threshold

STRETCH = threshold(1 << 19, 16)  # Slots.
_MARK = 0x7FC00000  # The bits of a NaN.
_AHEAD = 16


@kernel
def key_rows(ngrams: Ids, length: int, slots: int, stretch: int, rows: Ids, stretches: Ids) -> None:
    """Write to each row the key of the last `length` words of its n-gram.

    `ngrams` is (rows, n), and `rows` is (rows, 4), whose first two columns get the key. `stretches`
    is (rows,), and gets the index of the stretch with the key's home slot, in a table of `slots`
    slots that is cut every `stretch` slots.
    """
    newest = ngrams.shape[1] - 1
    for row in range(len(ngrams)):
        key = np.int64(ngrams[row, newest])
        for back in range(1, length):
            key = extended_key(key, np.int64(ngrams[row, newest - back]))
        store(rows.ctypes.data + 16 * row, key)
        stretches[row] = home_slot(key, slots) // stretch


@kernel
def enter_rows(rows: Ids, carried: int, first: int, slots: int, part: Ids, left: Ids) -> int:
    """Enter rows in one stretch of a table by linear probing, and return how many are left over.

    `part` is (slots of the stretch, 3 or 4), and starts at the slot `first` of the table's `slots`.
    `rows` and `left` are (rows, 4). The first `carried` rows were left over from the stretch
    before, and the others have their home slot in this one. Rows that run off its end are copied to
    `left`. Marks are applied last, so that their n-grams have been entered.
    """
    size, count = 4 * part.shape[1], 0
    for marking in range(2):
        for row in range(len(rows)):
            ahead = load(rows.ctypes.data + 16 * min(row + _AHEAD, len(rows) - 1))
            prefetch(part.ctypes.data + size * (home_slot(ahead, slots) - first))
            if (rows[row, 2] == _MARK) != marking:
                continue
            key = load(rows.ctypes.data + 16 * row)
            slot = 0 if row < carried else home_slot(key, slots) - first
            while slot < len(part):
                found = load(part.ctypes.data + size * slot)
                if found == 0 or (marking and found == key):
                    break
                slot += 1
            if slot == len(part):
                for column in range(4):
                    left[count, column] = rows[row, column]
                count += 1
            elif marking:
                part[uint64(slot), 2] &= 0x7FFFFFFF
            else:
                for column in range(part.shape[1]):
                    part[uint64(slot), column] = rows[row, column]
    return count


def _write_table(file: IO[bytes], table: Table, bins: Bins, stretch: int) -> None:
    """Write a hash table from the rows in `bins`, which has a bin for each stretch.

    Rows that run off the table's end go round to its start, which is then read back.
    """
    carried, firsts, done = np.empty((0, 4), np.int32), range(0, table.slots, stretch), 0
    writer = StretchWriter(file, table.offset, table.offset + table.slots * table.slot_size)
    while done < len(firsts) or len(carried):
        index = done % len(firsts)
        part = np.zeros((min(stretch, table.slots - firsts[index]), table.slot_size // 4), np.int32)
        if done >= len(firsts):
            file.seek(place := table.offset + firsts[index] * table.slot_size)
            part[:] = np.frombuffer(file.read(part.nbytes), np.int32).reshape(part.shape)
            writer = StretchWriter(file, place, place + part.nbytes)
        rows = np.concatenate([carried, bins.take(index, 4)])
        left = np.empty_like(rows)
        carried = left[: enter_rows(rows, len(carried), firsts[index], table.slots, part, left)]
        writer.append(part.reshape(-1).view(np.uint8))
        done += 1


def write_probing(
    view: BackoffView,
    hashes: Integers,
    layout: Layout,
    file: IO[bytes],
    budget: Budget,
    spool: Spool,
) -> Integers:
    """Write the vocabulary's hash table and the n-grams. `hashes` has the hash of each word.

    Returns knflow's id for each of the file's ids, as `write_trie` does. Here they are the same.
    """
    tables, ids = dict(enumerate(layout.tables, 1)), np.arange(len(hashes))
    bins = {n: Bins(-(-table.slots // STRETCH), spool) for n, table in tables.items()}
    is_suffix = np.zeros(len(hashes), np.bool_)

    def send(n: int, ngrams: Ids, *values: Ids | int) -> None:
        rows, stretches = np.empty((len(ngrams), 4), np.int32), np.empty(len(ngrams), np.int32)
        rows[:, 2], rows[:, 3] = values
        key_rows(ngrams, n, tables[n].slots, STRETCH, rows, stretches)
        bins[n].add(rows, stretches)

    def distribute(n: int, entries: Entries) -> None:
        log10s = -np.abs(entries.log10_probabilities) if n < layout.order else entries[1]
        send(n, entries.ngrams, log10s.view(np.int32), entries.signed_backoffs.view(np.int32))
        if n > 2:
            send(n - 1, entries.ngrams, _MARK, 0)
        else:
            is_suffix[entries.ngrams[:, -1]] = True

    for n in range(layout.order, 1, -1):
        list(view.each(n, partial(distribute, n), budget.workers))
        _write_table(file, tables[n], bins[n], STRETCH)
    log10s = np.copysign(view.unigrams.log10_probabilities, np.where(is_suffix, 1, -1), dtype="f4")
    file.seek(tables[1].offset)
    file.write(np.column_stack([log10s, view.unigrams.signed_backoffs]).data)

    words = Table(len(layout.header) + 8, layout.slots(1), WORD_SLOT)
    file.seek(len(layout.header))
    file.write(np.array([0, len(hashes)], "<u4").data)
    (listed := Bins(1, spool)).add(
        np.column_stack([hashes, ids])[1:].view(np.int32), np.zeros(len(ids) - 1, np.int32)
    )
    _write_table(file, words, listed, words.slots)
    return ids
