"""Read a model as a trie, in place, from the bytes of a .knm file.

The nodes of order n are its n-grams, sorted from the oldest token to the newest. So a node's
children, the n-grams that extend it, are one run of the next order.
"""

import mmap
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import xxhash

from knflow.formats.info import damaged
from knflow.formats.knm.child_table import REGION
from knflow.formats.knm.container import MAX_WIDTH, Column, read_directory
from knflow.runtime import system
from knflow.runtime.arrays import Array, Ids, Integers, Log10s
from knflow.runtime.pages import mapped
from knflow.runtime.thresholds import threshold
from knflow.text.vocabulary import Vocabulary
from knflow.text.words import slots_for

BLOCK = 32  # Nodes per block of packed CHILDREN.
CHECKED_ON_OPENING = threshold(32 << 20, 2000)  # A file of up to this size is verified at once.
_RELEASED_AFTER = threshold(1 << 20, BLOCK)  # Nodes.
BINS = {Column.LOG10S: Column.LOG10_BINS, Column.BACKOFFS: Column.BACKOFF_BINS}
_WIDTHS = {Column.WORD_OFFSETS: 64, Column.WORD_SLOTS: 32, Column.CHILD_SLOTS: 64}


class Trie:
    """A trie gives access to the columns of a .knm file, in either layout.

    The constructor checks the directory and the columns' sizes, and raises ModelError if they are
    wrong. `verify` tests the columns' content.
    """

    def __init__(self, data: mmap.mmap | bytes, name: Path | str = "the model") -> None:
        self.name, self._data = name, data
        self.info, self.columns = read_directory(name, data)
        self._bytes = np.frombuffer(data, np.uint8)
        self._children: dict[int, Array] = {}
        if problem := self._shape_problem():
            raise damaged(name, problem)

    @classmethod
    def open(cls, path: Path) -> Self:
        """Map a file into memory, and verify it if it is small.

        Processes that open the same file share its pages.
        """
        with system.open_to_read(path) as file:
            trie = cls(mapped(file) if path.stat().st_size else b"", path)
        if len(trie._bytes) <= CHECKED_ON_OPENING:
            trie.verify()
        return trie

    def _shape_problem(self) -> str | None:
        """Return what is wrong with the set of columns or their sizes, or None.

        The kernels clamp what they read from columns, but trust the shapes that are checked here.
        """
        expected: dict[tuple[int, Column], int | None] = {(1, Column.WORDS): None}
        if self.info.smoothing == "class":
            members = (Column.MEMBERS, Column.MEMBER_CLASSES, Column.MEMBER_LOG10S)
            expected |= {(1, column): None for column in members}
        if self.has(1, Column.WORD_SLOTS):
            expected[1, Column.WORD_OFFSETS] = self.info.ngrams[0] + 1
            expected[1, Column.WORD_SLOTS] = slots_for(self.info.ngrams[0])
        for n, count in enumerate(self.info.ngrams, 1):
            inner, blocks = n < self.info.order, count // BLOCK + 1
            wanted = [Column.LOG10S]
            if n > 1:
                wanted.append(Column.TOKENS)
            if inner:
                wanted.append(Column.BACKOFFS)
            wanted += [column for column in (Column.COUNTS, Column.ENDS) if self.has(n, column)]
            if self.info.counted:
                wanted.append(Column.COUNTS)
            expected |= {(n, column): count for column in wanted}
            if inner and self.has(n, Column.CHILD_BASES):
                expected |= {(n, Column.CHILD_BASES): blocks, (n, Column.CHILD_PLACES): blocks + 1}
            if inner:
                expected[n, Column.CHILDREN] = (
                    None if self.has(n, Column.CHILD_BASES) else count + 1
                )
            if inner and self.has(n, Column.CHILD_SLOTS):
                expected[n, Column.CHILD_REGIONS] = count // REGION + 2
                expected[n, Column.CHILD_SLOTS] = None
            for column, bins in BINS.items():
                if self.has(n, column) and self.has(n, bins):
                    expected[n, bins] = 1 << self.columns[n, column].width
        lengths = {key: extent.length for key, extent in self.columns.items()}
        if set(lengths) != set(expected) or self.info.ngrams[0] < 3:
            return "its columns are not those of a model"
        wrong = any(length not in (None, lengths[key]) for key, length in expected.items())
        wrong |= any(_WIDTHS.get(c, at.width) != at.width for (_, c), at in self.columns.items())
        return "a column has the wrong size" if wrong else None

    def has(self, n: int, column: Column) -> bool:
        """Return whether the file has this column for order `n`."""
        return (n, column) in self.columns

    def raw(self, n: int, column: Column) -> Array:
        """Return a column's bytes, without a copy."""
        extent = self.columns[n, column]
        return self._bytes[extent.offset : extent.offset + extent.size]

    def _check(self, n: int, column: Column) -> None:
        digest, raw = xxhash.xxh3_64(), self.raw(n, column)
        for start in range(0, len(raw), CHECKED_ON_OPENING):
            digest.update(raw[start : start + CHECKED_ON_OPENING].data)
            self.release()
        if digest.intdigest() != self.columns[n, column].checksum:
            raise damaged(self.name, f"the {column.name.lower()} of order {n} fail their checksum")

    def verify(self) -> None:
        """Read the whole file, and raise ModelError if a checksum or the vocabulary is wrong."""
        for key in self.columns:
            self._check(*key)
        words = self.vocabulary
        if not np.array_equal(words.offsets, Vocabulary(words.array).offsets):
            raise damaged(self.name, "its words are not where it says")

    def release(self) -> None:
        """Hand a large file's pages back, so that one pass over it does not fill the memory."""
        large = len(self._data) > CHECKED_ON_OPENING
        if large and isinstance(self._data, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            self._data.madvise(mmap.MADV_DONTNEED)

    def pieces(self, size: int, orders: Iterable[int] = ()) -> Iterator[tuple[int, int, int]]:
        """Cut the nodes of some orders, or of all, into runs: (order, start, stop).

        Now and then it hands back the pages that were read.
        """
        for n in orders or range(1, self.info.order + 1):
            count = self.info.ngrams[n - 1]
            for start in range(0, count, size):
                yield n, start, min(start + size, count)
                if (start + size) % _RELEASED_AFTER < size or start + size >= count:
                    self.release()

    @cached_property
    def vocabulary(self) -> Vocabulary:
        if self.has(1, Column.WORD_SLOTS):  # It is used in place, so none of it is read now.
            offsets = self.integers(1, Column.WORD_OFFSETS).view(np.int64)
            return Vocabulary(
                self.raw(1, Column.WORDS), offsets, self.integers(1, Column.WORD_SLOTS)
            )
        self._check(1, Column.WORDS)
        vocabulary = Vocabulary(self.raw(1, Column.WORDS).tobytes())
        if len(vocabulary) != self.info.ngrams[0]:
            raise damaged(self.name, "its vocabulary has the wrong size")
        return vocabulary

    @cached_property
    def layout(self) -> Integers:
        """This tells kernels where the columns lie in memory. It is (order, columns, 4).

        A column has its address, its width in bits, a mask of that width, and its length. One that
        is absent has zeros.
        """
        layout = np.zeros((self.info.order, len(Column), 4), np.int64)
        for (n, column), at in self.columns.items():
            mask = (1 << min(at.width, MAX_WIDTH)) - 1
            layout[n - 1, column] = (self._bytes.ctypes.data + at.offset, at.width, mask, at.length)
        return layout

    def integers(self, n: int, column: Column, start: int = 0, stop: int | None = None) -> Array:
        """Return a column's values from `start` to `stop`, unpacking them if need be.

        For CHILDREN use `children`, and for logarithms use `floats`.
        """
        extent = self.columns[n, column]
        stop = extent.length if stop is None else min(stop, extent.length)
        if extent.width in (8, 16, 32, 64):
            return self.raw(n, column).view(f"<u{extent.width // 8}")[start:stop]
        bits = np.arange(start, stop) * extent.width
        return self._bits(extent.offset, bits, (1 << extent.width) - 1)

    def _bits(self, offset: int, positions: Integers, masks: Integers | int) -> Integers:
        """Return the values under `masks` at these bit positions after the byte `offset`."""
        windows = np.ndarray(len(self._bytes) - offset - 7, "<i8", self._bytes, offset, (1,))
        values: Integers = (windows[positions >> 3] >> (positions & 7)) & masks
        return values

    def floats(self, n: int, column: Column, start: int = 0, stop: int | None = None) -> Log10s:
        """Return values of LOG10S or BACKOFFS, looking quantised ones up in their bins."""
        values = self.integers(n, column, start, stop)
        if self.has(n, BINS[column]):
            values = self.integers(n, BINS[column])[values]
        return values.view(np.float32)

    def children(self, n: int) -> Array:
        """Return where each node's children start, and then where the last node's end."""
        if not self.has(n, Column.CHILD_BASES):
            return self.integers(n, Column.CHILDREN)
        if n not in self._children:
            offsets = np.empty(self.info.ngrams[n - 1] + 1, np.min_scalar_type(self.info.ngrams[n]))
            for start in range(0, len(offsets), _RELEASED_AFTER):
                stop = min(start + _RELEASED_AFTER, len(offsets))
                offsets[start:stop] = self._unpacked_children(n, start, stop)
            self._children[n] = offsets
        return self._children[n]

    def _unpacked_children(self, n: int, start: int, stop: int) -> Integers:
        """Decode part of CHILDREN by the formula in docs/formats.md. BLOCK must divide `start`."""
        block, within = np.divmod(np.arange(stop - start), BLOCK)
        blocks = start // BLOCK, stop // BLOCK + 2
        places = self.integers(n, Column.CHILD_PLACES, *blocks).astype(np.int64)
        widths, offset = np.diff(places)[block], self.columns[n, Column.CHILDREN].offset
        rests = self._bits(offset, places[block] * BLOCK + within * widths, (1 << widths) - 1)
        bases = self.integers(n, Column.CHILD_BASES, *blocks).astype(np.int64)
        return bases[block] + rests + within - BLOCK

    def ngrams(self, n: int, start: int, stop: int) -> Ids:
        """Return the tokens of the nodes from `start` to `stop`: a row each, the oldest first."""
        rows = np.empty((stop - start, n), np.int32)
        if n == 1 or start == stop:
            rows[:, 0] = np.arange(start, stop)
            return rows
        offsets = self.children(n - 1)
        ends = np.array([start, stop - 1], offsets.dtype)
        first, last = (np.searchsorted(offsets, ends, "right") - 1).tolist()
        sizes: Array = np.diff(np.clip(offsets[first : last + 2].astype(np.int64), start, stop))
        rows[:, :-1] = np.repeat(self.ngrams(n - 1, first, last + 1), sizes, axis=0)
        rows[:, -1] = self.integers(n, Column.TOKENS, start, stop)
        return rows
