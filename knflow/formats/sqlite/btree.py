"""Fill a WITHOUT ROWID table by writing its b-tree's pages straight into the file.

SQLite has one writer, which inserts a row at a time. Rows that are already sorted and encoded need
only be cut into pages, and every page comes out full. The format is stable, and is described in
https://www.sqlite.org/fileformat2.html, sections 1.6 and 1.7.

Such a table is an *index b-tree*: between each two pages, one row moves up into their parent.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from knflow.formats.sqlite.records import Cells
from knflow.formats.sqlite.schema import PAGE_SIZE
from knflow.runtime.arrays import Bytes, Integers, offsets_of
from knflow.runtime.digests import Stretch, StretchHasher
from knflow.runtime.intrinsics import copy, store
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.thresholds import threshold

_LEAF, _INTERIOR = 0x0A, 0x02
_POINTER = 4  # The bytes of a page number.
_LEAF_HEADER = 8  # In bytes. An interior page's header has a page number after those.
_MOST_LOCAL = (PAGE_SIZE - 12) * 64 // 255 - 23  # A longer record goes on in overflow pages,
_LEAST_LOCAL = (PAGE_SIZE - 12) * 32 // 255 - 23  # and keeps at least so much in its cell.
_PAGE_COUNT_AT = 28  # In the file's header.
LOCK_PAGE = (1 << 30) // PAGE_SIZE + 1  # SQLite locks bytes of this page, and stores nothing in it.
_PAGES_AT_ONCE = threshold(256, 2)


@inlined
def _put_short(page: Bytes, at: int, value: int) -> None:
    page[at], page[at + 1] = value >> 8, value & 255


@kernel
def _cut_pages(offsets: Integers, header: int, stops: Integers) -> int:
    """Cut cells into full pages, and return the number of pages.

    `offsets` is (cells + 1,), and `header` is the size of a page's header. `stops` is (cells,), and
    gets for each page the cell that follows it, and moves up into the parent. A page is cut only if
    at least one more cell follows that one, to start the next page with.
    """
    pages = first = 0
    for cell in range(len(offsets) - 2):
        if header + 2 * (cell + 1 - first) + offsets[cell + 1] - offsets[first] > PAGE_SIZE:
            stops[pages], pages, first = cell, pages + 1, cell + 1
    return pages


@kernel
def _fill_pages(
    data: Bytes, offsets: Integers, header: int, first: int, stops: Integers, pages: Bytes
) -> None:
    """Lay out `pages`, of (pages, PAGE_SIZE), from the cells in `data` and `offsets`.

    `stops` is (pages,). The first page starts with the cell `first`. Each page ends before its
    stop, and the next starts after it. An interior page ends its header with its last child, which
    is the first field of the cell at its stop.
    """
    for index in range(len(stops)):
        page, stop = pages[index], stops[index]
        size = offsets[stop] - offsets[first]
        store(page.ctypes.data, _LEAF if header == _LEAF_HEADER else _INTERIOR)
        for at in range(header + 2 * (stop - first), PAGE_SIZE - size):
            page[at] = 0
        _put_short(page, 3, stop - first)
        _put_short(page, 5, PAGE_SIZE - size)
        copy(
            page.ctypes.data + _LEAF_HEADER, data.ctypes.data + offsets[stop], header - _LEAF_HEADER
        )
        for cell in range(first, stop):
            _put_short(page, header + 2 * (cell - first), PAGE_SIZE + offsets[cell] - offsets[stop])
        copy(page.ctypes.data + PAGE_SIZE - size, data.ctypes.data + offsets[first], size)
        first = stop + 1


def _pointers(numbers: Iterable[int] | Integers) -> Bytes:
    return np.array(numbers, ">u4").view(np.uint8)


class _Pages:
    """This appends pages to a database file. They count from 1, and LOCK_PAGE is skipped."""

    def __init__(self, file: IO[bytes]) -> None:
        file.seek(_PAGE_COUNT_AT)
        self.file, self.count = file, int.from_bytes(file.read(4))
        file.truncate(file.seek(self.count * PAGE_SIZE))  # A stopped writer may have left more.
        self.hasher = StretchHasher(self.count * PAGE_SIZE)

    def next_numbers(self, count: int) -> Integers:
        """Return the numbers that the next `count` pages will get."""
        numbers = np.arange(count) + self.count + 1
        if self.count < LOCK_PAGE:
            numbers[numbers >= LOCK_PAGE] += 1
        return numbers

    def _write(self, pages: Bytes) -> None:
        self.file.write(pages.data)
        self.hasher.add(pages.reshape(-1))
        self.count += len(pages)

    def append(self, pages: Bytes) -> Integers:
        """Write (pages, PAGE_SIZE) bytes, and return the numbers that those pages got."""
        numbers = self.next_numbers(len(pages))
        if self.count < LOCK_PAGE < numbers[-1]:
            cut = LOCK_PAGE - 1 - self.count
            pages = np.insert(pages, cut, 0, axis=0)
        self._write(pages)
        return numbers


class _Tier:
    """A tier writes the pages at one height of the tree, and makes the tier above when needed.

    Above the leaves, each cell starts with the number of the page to its left.
    """

    def __init__(self, pages: _Pages, is_leaf: bool) -> None:
        self._pages, self._header = pages, _LEAF_HEADER if is_leaf else _LEAF_HEADER + _POINTER
        self._waiting = Cells.empty()
        self._parent: _Tier | None = None

    def _laid_out(self, cells: Cells, first: int, stops: Integers) -> Bytes:
        pages = np.empty((len(stops), PAGE_SIZE), np.uint8)
        _fill_pages(cells.data, cells.offsets, self._header, first, stops, pages)
        return pages

    def _write(self, cells: Cells, stops: Integers) -> None:
        """Write a page for each stop, send the cells at the stops up, and keep what is left."""
        first = 0
        for start in range(0, len(stops), _PAGES_AT_ONCE):
            some = stops[start : start + _PAGES_AT_ONCE]
            numbers = self._pages.append(self._laid_out(cells, first, some))
            rising, first = cells.take(some), int(some[-1]) + 1
            places = rising.offsets[:-1, None] + np.arange(_POINTER)
            if self._header == _LEAF_HEADER:
                data = np.insert(rising.data, places[:, 0].repeat(_POINTER), _pointers(numbers))
                rising = Cells(data, offsets_of(rising.sizes + _POINTER))
            else:
                rising.data[places.ravel()] = _pointers(numbers)
            self._parent = self._parent or _Tier(self._pages, is_leaf=False)
            self._parent.add(rising)
        self._waiting = Cells.concatenate([cells.slice(first, len(cells))])

    def add(self, cells: Cells) -> None:
        """Take the next cells in order, write the pages that they fill, and keep the rest."""
        taken = int(np.searchsorted(cells.offsets, cells.offsets[0] + 3 * PAGE_SIZE))
        if len(self._waiting) and taken < len(cells):  # Copy only enough to use up those that wait.
            self.add(cells.slice(0, taken))
            cells = cells.slice(taken - len(self._waiting), len(cells))
        elif len(self._waiting):
            cells = Cells.concatenate([self._waiting, cells])
        stops = np.empty(len(cells), np.int64)
        self._write(cells, stops[: _cut_pages(cells.offsets, self._header, stops)])

    def finish(self, last_child: int = 0) -> Bytes:
        """Write the last page of this tier and of those above it, but return the root's."""
        cells = self._waiting
        if self._header + 2 * len(cells) + cells.offsets[-1] > PAGE_SIZE:
            self._write(cells, np.array([len(cells) - 2]))
        cells = Cells(np.append(self._waiting.data, _pointers([last_child])), self._waiting.offsets)
        page = self._laid_out(cells, 0, np.array([len(cells)]))
        return self._parent.finish(int(self._pages.append(page)[0])) if self._parent else page


def _spilled(cell: Bytes, pages: _Pages) -> Cells:
    """Move the end of a long record into a chain of overflow pages, and return the cell left.

    How much stays follows the rule for index b-trees in section 1.6 of the file format.
    """
    start, room = int(np.argmax(cell < 128)) + 1, PAGE_SIZE - _POINTER
    local = _LEAST_LOCAL + (len(cell) - start - _LEAST_LOCAL) % room
    stop = start + (local if local <= _MOST_LOCAL else _LEAST_LOCAL)
    content = np.pad(cell[stop:], (0, -(len(cell) - stop) % room)).reshape(-1, room)
    numbers = pages.next_numbers(len(content))
    links = _pointers(np.append(numbers[1:], 0)).reshape(-1, _POINTER)
    pages.append(np.hstack([links, content]))
    return Cells(np.append(cell[:stop], _pointers(numbers[:1])), np.array([0, stop + _POINTER]))


def _without_overflow(cells: Cells, pages: _Pages) -> Cells:
    """Return the cells with each one that is too long for a page shortened by `_spilled`."""
    parts, first = [], 0
    for row in np.flatnonzero(cells.sizes > _MOST_LOCAL + 2).tolist():  # Its size takes 2 bytes.
        cell = cells.data[cells.offsets[row] : cells.offsets[row + 1]]
        parts += [cells.slice(first, row), _spilled(cell, pages)]
        first = row + 1
    return Cells.concatenate([*parts, cells.slice(first, len(cells))]) if parts else cells


@dataclass(frozen=True)
class Tree:
    """A table's pages at the end of a database, which knows nothing of them yet.

    `pages` is the size of the file with them, and `hashed` is what was hashed on their way to it.
    """

    root: Bytes
    pages: int
    hashed: Stretch

    def claim_pages(self, path: Path) -> None:
        """Make the file's header count these pages, so that SQLite leaves them alone."""
        with path.open("r+b") as file:
            file.seek(_PAGE_COUNT_AT)
            file.write(self.pages.to_bytes(4))

    def put_root(self, path: Path, number: int) -> None:
        """Give the tree to an empty table, whose root is the page with this number."""
        with path.open("r+b") as file:
            file.seek((number - 1) * PAGE_SIZE)
            file.write(self.root.data)


def append_tree(path: Path, batches: Iterable[Cells]) -> Tree:
    """Append the pages of rows that are in the order of their primary key.

    No connection to the database may be open. Its content stays as it was, however this ends.
    """
    with path.open("r+b") as file:
        pages = _Pages(file)
        leaves = _Tier(pages, is_leaf=True)
        for cells in batches:
            leaves.add(_without_overflow(cells, pages))
        root = leaves.finish()
    return Tree(root, pages.count, pages.hasher.stretch)
