"""Sort rows by their context's text, in bounded memory.

Shards group the contexts by their newest token, and a table keeps them in the order of their
bytes. So each batch of rows is cut into ranges of text, and then each range is sorted on its own.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from knflow.estimate.keys import sorted_order
from knflow.estimate.partitioned import plan_from
from knflow.formats.parts import ModelParts, Shard
from knflow.formats.sqlite.records import Cells, parse_cells
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.progress import Progress, Tally
from knflow.runtime.spool import Fetch, Spool
from knflow.text.byte_strings import byte_order, ranges_of
from knflow.text.spelling import Spelling

_Piece = tuple[int, int, Fetch]  # Its range, its rows, and the way to their bytes.


def _borders(parts: ModelParts, ranges: int) -> list[bytes]:
    """Return sorted texts that cut the contexts into about so many ranges of equal weight."""
    spelling = Spelling(parts.vocabulary, parts.info.text.unit)
    starts = (
        np.trim_zeros(start, "b").tolist() for start in plan_from(parts.unigrams, ranges).starts
    )
    texts = (spelling.spell(list(map(parts.vocabulary.token, start))) for start in starts)
    return sorted({text.encode(errors="surrogateescape") for text in texts if text})


def sorted_rows(
    parts: ModelParts,
    rows_of: Callable[[Shard | None], Iterable[Cells]],
    ranges: int,
    budget: Budget,
    scratch: Path,
    progress: Progress,
    verb: str,
) -> Iterator[Cells]:
    """Yield the rows that `rows_of` makes, in batches, sorted by the bytes of their first column.

    `rows_of` is called on threads: with None for the unigrams, and with each shard. The rows are
    cut into about `ranges` ranges, each of which is sorted in memory. What does not fit in the
    budget waits in the folder `scratch`. `verb` tells `progress` what `rows_of` does to n-grams.
    """
    borders = _borders(parts, ranges)
    held: dict[int, list[_Piece]] = defaultdict(list)
    printing = Tally(progress, f"{verb} {{}} n-grams", sum(parts.info.ngrams), (0, 0.6))

    def distribute(load: Callable[[], Shard | None]) -> list[_Piece]:
        pieces, size, shard = [], 0, load()
        for cells in rows_of(shard):
            _, keys = parse_cells(cells.data, len(cells))
            found = ranges_of(keys.data, keys.starts, keys.stops, borders)
            cells, sizes = cells.take(sorted_order([found.astype(np.int32)])), np.bincount(found)
            fetches = spool.hold_cut(cells.data, cells.offsets[sizes.cumsum()].tolist())
            pieces += [(at, int(sizes[at]), fetches[at]) for at in np.flatnonzero(sizes).tolist()]
            size += len(cells.data)
        printing.add(shard.ngrams if shard else len(parts.unigrams), size)
        return pieces

    def in_order(index: int) -> Cells:
        pieces = held.pop(index)
        data = np.concatenate([fetch() for _, _, fetch in pieces])
        cells, keys = parse_cells(data, sum(rows for _, rows, _ in pieces))
        del pieces
        return cells.take(byte_order(keys.data, keys.starts, keys.stops))

    with Spool(budget.spare, scratch) as spool:
        loaders: list[Callable[[], Shard | None]] = [lambda: None, *parts.shards]
        for pieces in ordered_map(distribute, loaders, budget.workers, 8):
            for piece in pieces:
                held[piece[0]].append(piece)
        rows = sum(rows for pieces in held.values() for _, rows, _ in pieces)
        writing = Tally(progress, "wrote {} rows", rows, (0.6, 1))
        for cells in ordered_map(in_order, sorted(held), budget.workers):
            yield cells
            writing.add(len(cells), len(cells.data))
