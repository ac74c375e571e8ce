"""Bring rows into the order of their context's text, in bounded memory.

Ids are in code-point order, so rows that are sorted by their ids are nearly sorted as text, and
most pass straight through. The exceptions are few: <s> and <unk> come first by id, and a word with
a control character, or a character that starts a longer token, may sort otherwise too.

The rows are cut into ranges of text. Those that come too early wait for their range, and only a
range whose rows are out of order is sorted.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from knflow.estimate.keys import sorted_order
from knflow.estimate.plan import Plan
from knflow.formats.context_text import ContextPrinter
from knflow.formats.sqlite.records import Cells, parse_cells
from knflow.runtime.arrays import Bytes, offsets_of
from knflow.runtime.parallel import ordered_map
from knflow.runtime.spool import Fetch, Spool
from knflow.text.byte_strings import byte_order, compare_neighbours, ranges_of
from knflow.text.specials import FIRST_TOKEN


@dataclass(frozen=True)
class Printing:
    """One thread's share of a table. `rows` yields it, and no later share sorts before `floor`.

    A floor of None says that no rows come later.
    """

    rows: Callable[[], Iterable[Cells]]
    floor: bytes | None = b""


class _Piece(NamedTuple):
    """Some rows of one range, which are either `cells`, or in the spool."""

    rows: int
    bounds: tuple[bytes, bytes] | None  # The first and the last context, if the rows are sorted.
    cells: Cells | None = None
    fetch: Fetch | None = None

    def data(self) -> Bytes:
        """Return the bytes of the rows."""
        return self.fetch() if self.fetch else self.cells.bytes  # type: ignore[union-attr]


def floor_of(start: list[int], printer: ContextPrinter) -> bytes:
    """Return a text that no context sorts before, if its ids do not sort before `start`."""
    floors, text_of = [], printer.spelling.text_of
    for at, token in enumerate(start):
        later = range(token + 1, min(max(token + 1, FIRST_TOKEN) + 1, printer.size))
        floors += [text_of([*start[:at], each]) for each in later]
        if printer.may_start_longer_token(token):  # A space may follow it.
            return min([*floors, text_of(start[: at + 1])])
    return min([*floors, text_of(start)])


def borders_of(plan: Plan, printer: ContextPrinter) -> list[bytes]:
    """Return sorted texts that cut the contexts into ranges, as `plan` cuts them by their ids."""
    return sorted({printer.spelling.text_of(plan.start_of(at)) for at in range(len(plan))} - {b""})


def _bounds(cells: Cells) -> tuple[bytes, bytes] | None:
    keys = cells.keys()
    is_sorted = compare_neighbours(keys.data, keys.starts, keys.stops).max(initial=0) <= 0
    return (keys[0], keys[-1]) if is_sorted else None


def _by_range(cells: Cells, borders: list[bytes]) -> Iterator[tuple[int, _Piece]]:
    """Cut rows into a piece for each range that they fall in, and yield it with that range."""
    bounds = _bounds(cells)
    if bounds and (found := bisect_right(borders, bounds[0])) == bisect_right(borders, bounds[1]):
        yield found, _Piece(len(cells), bounds, cells)
        return
    keys = cells.keys()
    ranges = ranges_of(keys.data, keys.starts, keys.stops, borders)
    cells, sizes = cells.take(sorted_order([ranges.astype(np.int32)])), np.bincount(ranges)
    for found, (start, stop) in enumerate(pairwise(offsets_of(sizes).tolist())):
        if start < stop:
            some = cells.slice(start, stop)
            yield found, _Piece(stop - start, _bounds(some), some)


def _in_order(pieces: list[_Piece]) -> list[Cells]:
    """Return the rows of one range, sorted. Rows with the same context keep their order."""
    bounds = [bound for piece in pieces for bound in piece.bounds or ()]
    if len(bounds) == 2 * len(pieces) and bounds == sorted(bounds):
        return [piece.cells or parse_cells(piece.data(), piece.rows) for piece in pieces]
    rows = sum(piece.rows for piece in pieces)
    cells = parse_cells(np.concatenate([piece.data() for piece in pieces]), rows)
    pieces.clear()
    keys = cells.keys()
    return [cells.take(byte_order(keys.data, keys.starts, keys.stops))]


def sorted_rows(
    shares: list[Printing], borders: list[bytes], workers: int, spool: Spool
) -> Generator[tuple[Cells, int], None, None]:
    """Yield the shares' rows in batches with their checksums, sorted by their first column's bytes.

    Each range between two of the sorted `borders` must fit in a thread's memory.
    """

    def finished_by(share: Printing) -> int:
        return len(borders) + 1 if share.floor is None else bisect_right(borders, share.floor)

    def distribute(share: Printing) -> list[tuple[int, _Piece]]:
        pieces = []
        for cells in share.rows():
            for at, piece in _by_range(cells, borders):
                if at >= finished_by(share):
                    [fetch] = spool.hold_cut(data := piece.data(), [len(data)])
                    piece = piece._replace(cells=None, fetch=fetch)
                pieces.append((at, piece))
        return pieces

    def whole_ranges() -> Iterator[list[_Piece]]:
        held, finished = defaultdict[int, list[_Piece]](list), 0
        for share, pieces in zip(shares, ordered_map(distribute, shares, workers), strict=True):
            for at, piece in pieces:
                assert at >= finished, "a row sorts before the floor of an earlier share"
                held[at].append(piece)
            del pieces
            finished = max(finished, finished_by(share))
            yield from (held.pop(at) for at in sorted(held) if at < finished)
        yield from (held.pop(at) for at in sorted(held))

    def finish(pieces: list[_Piece]) -> list[tuple[Cells, int]]:
        return [(cells, cells.checksum()) for cells in _in_order(pieces)]

    for batches in ordered_map(finish, whole_ranges(), workers, ahead=0):
        yield from batches
