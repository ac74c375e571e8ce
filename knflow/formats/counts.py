"""Files of counts, as SRILM's ngram-count writes and reads them: an n-gram, a tab and its count."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from knflow.errors import InputError, ModelError
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import Trie
from knflow.runtime.arrays import Bytes, Ids, Integers, as_bytes
from knflow.text import words
from knflow.text.characters import LINE_BREAK
from knflow.text.decoding import count_lines
from knflow.text.specials import BEGIN, END
from knflow.text.vocabulary import Vocabulary, number_words

_SPACES = words.roles_of(b" \t\r")
_SPACES[ord("\n")] = LINE_BREAK
_MOST_DIGITS = 15


class CountedRows(NamedTuple):
    """Some n-grams of one order, as rows of ids with the oldest token first, and their counts."""

    vocabulary: Vocabulary
    ngrams: Ids
    counts: Integers


def rows_of_trie(trie: Trie, size: int, order: int) -> Iterator[CountedRows]:
    """Yield a model's counts up to an order, `size` n-grams at a time, without those of zero.

    Raises ModelError if the model has no counts, or is damaged.
    """
    if not trie.info.counted:
        raise ModelError(
            f"{trie.name} has no counts. Only model.sqlite and a .knm file in the fast layout keep "
            "them, and only if knflow counted the text."
        )
    trie.verify()
    for n, start, stop in trie.pieces(size, range(1, order + 1)):
        counts = trie.integers(n, Column.COUNTS, start, stop).astype(np.int64)
        if n == 1 and start <= BEGIN < stop:  # knflow 1.0 stored a zero.
            counts[BEGIN - start] = trie.integers(1, Column.COUNTS)[END]
        yield CountedRows(
            trie.vocabulary, trie.ngrams(n, start, stop)[counts > 0], counts[counts > 0]
        )


def lines_of(rows: CountedRows) -> Bytes:
    """Return the lines of a file for these counts."""
    values, which = np.unique(rows.counts, return_inverse=True)
    numbers = as_bytes(b"%d\n" * len(values) % tuple(values.tolist()))
    used, ids = np.unique(rows.ngrams, return_inverse=True)
    cells = Vocabulary(np.concatenate([rows.vocabulary.take(used).array, numbers]))
    table = np.column_stack([ids.reshape(rows.ngrams.shape), which + len(used)])
    text = cells.take(table.ravel())  # Each cell has a line feed after it.
    ends = text.offsets[1:].reshape(table.shape) - 1
    text.array[ends[:, :-2]], text.array[ends[:, -2]] = ord(" "), ord("\t")
    return text.array


def _numbers(vocabulary: Vocabulary, ids: Ids) -> Integers:
    """Return the whole numbers that these tokens spell, with -1 for any that is not one."""
    distinct, which = np.unique(ids, return_inverse=True)
    spelled = np.array(vocabulary.take(distinct).words, f"S{_MOST_DIGITS + 1}")
    is_number = np.strings.isdigit(spelled) & (np.strings.str_len(spelled) <= _MOST_DIGITS)
    return np.where(is_number, spelled, b"-1").astype(np.int64)[which]


def rows_of_lines(name: str, chunks: Iterable[bytes], order: int) -> Iterator[CountedRows]:
    """Yield the counts up to an order in a file's chunks of whole lines, without those of zero.

    Raises InputError for a line that is not an n-gram and its count.
    """
    first_line = 1
    for chunk in chunks:
        ids, ends = np.empty(len(chunk), np.int32), np.empty(count_lines(chunk), np.int64)
        vocabulary = number_words(as_bytes(chunk), _SPACES, words.SYMBOLS_KEPT, False, ids, ends)[0]
        sizes = np.diff(ends, prepend=0)
        lines = np.flatnonzero(sizes)  # Each has its n-gram, its count, and then END.
        orders, counts = sizes[lines] - 2, _numbers(vocabulary, ids[ends[lines] - 2])
        if len(wrong := lines[(counts < 0) | (orders < 1)]):
            raise InputError(
                f"{name}, line {first_line + wrong[0]}: this is not an n-gram, a tab and a whole "
                "number. To mix text with counts, leave --format out, and end their file's "
                "name with .counts."
            )
        for n in range(1, order + 1):
            if (chosen := (orders == n) & (counts > 0)).any():
                places = ends[lines[chosen], None] - 2 - n + np.arange(n)
                yield CountedRows(vocabulary, ids[places], counts[chosen])
        first_line += len(ends)
