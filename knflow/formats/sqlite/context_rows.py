"""Print contexts' records as the rows of the table `contexts`, already in SQLite's encoding."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import uint64

from knflow.estimate.tables import Level
from knflow.formats.context_records import HEAD, Records, successor_at
from knflow.formats.context_text import ContextPrinter
from knflow.formats.info import ModelInfo
from knflow.formats.printing import NUMBER_BYTES, put_integer, put_signed, put_token, scaled_log10
from knflow.formats.sqlite.records import TEXT, Cells, put_field, put_varint, varint_size
from knflow.formats.sqlite.schema import PART_SUCCESSORS
from knflow.runtime.arrays import Ids, Int, Integers
from knflow.runtime.intrinsics import load, move, prefetch, store
from knflow.runtime.kernels import inlined, kernel
from knflow.runtime.progress import Tally
from knflow.runtime.thresholds import threshold

_BATCH = threshold(1 << 21, 300)  # Bytes.
_HEADER = 9  # The fewest bytes before a row's values: two sizes, and seven serial types.
_OPEN, _COMMA, _CLOSE = b"[,]"
_BETWEEN = int.from_bytes(b"],[", "little")
_AHEAD = 6


@inlined
def _put_sums(words: Ids, first: int, head: int, sums: Integers, out: int) -> int:
    """Print a context's sums at the address `out`, unless they follow from its one row.

    Its successors start at words[first]. `sums` is scratch for 8 numbers. Returns the text's end.
    """
    at, stop = first, first + words[uint64(first - head + 1)]
    for column in range(8):
        sums[column] = 0
    successors = 0
    while at < stop:
        _, count, ends, at = successor_at(words, at)
        sums[0], sums[4], successors = sums[0] + count, sums[4] + ends, successors + 1
        sums[uint64(min(count, 3))] += count > 0
        sums[uint64(4 + min(ends, 3))] += ends > 0
    is_stored = successors > PART_SUCCESSORS
    for column in range(8 if head > HEAD else 0):  # Pruning may have changed them.
        given = np.int64(load(words.ctypes.data + 4 * first - 64 + 8 * column))
        is_stored, sums[column] = is_stored or given != sums[column], given
    if not is_stored:
        return out
    for column in range(8):
        store(out, _COMMA if column else _OPEN)
        out = put_integer(sums[column], out + 1)
    store(out, _CLOSE)
    return out + 1


@inlined
def _put_successors(words: Ids, at: int, stop: int, counts: int, out: int) -> tuple[int, int, int]:
    """Print one part's successors from words[at] on, with so many `counts` each, as JSON.

    Returns where the next successor starts, the address after the text, and how many it printed.
    """
    store(out, _OPEN | (_OPEN if at < stop else _CLOSE) << 8)
    out, left = out + 2, PART_SUCCESSORS
    while at < stop and left:
        log10 = scaled_log10(np.int32(words[uint64(at + 1)]).view(np.float32))
        token, count, ends, at = successor_at(words, at)
        out = put_integer(token, out)
        store(out, _COMMA)
        out = put_signed(log10, out + 1)
        if counts:
            store(out, _COMMA)
            out = put_integer(count, out + 1)
        if counts > 1:
            store(out, _COMMA)
            out = put_integer(ends, out + 1)
        store(out, _BETWEEN)
        out, left = out + 3, left - 1
    if left < PART_SUCCESSORS:
        store(out - 2, _CLOSE)
        out -= 1
    return at, out, PART_SUCCESSORS - left


@kernel
def print_contexts(
    records: Any, style: Any, place: Integers, out: Any, sums: Integers
) -> tuple[int, int]:
    """Write the cells of the next rows, up to about _BATCH bytes. Returns their rows and n-grams.

    `records` has the fields of a `Records`. `style` has a vocabulary's bytes and offsets, the bytes
    between two tokens (0 or 1), whether rows have sums, and per context length the number of counts
    that a successor shows. `place` is the next row's record, part and word, and is moved on. `out`
    has the cells' bytes, with room for one row beyond the batch, and their offsets.
    """
    words, starts, widths, head = records
    text, offsets, joint, has_sums, counts = style
    data, bounds = out
    record, part, at = place[0], place[1], place[2]
    size = rows = ngrams = 0
    while record < len(starts) and size < _BATCH:
        if record + 3 * _AHEAD < len(starts):  # The record, then its last token, then that's text.
            prefetch(words.ctypes.data + 4 * starts[record + 3 * _AHEAD])
            ahead = starts[record + 2 * _AHEAD] + widths[record + 2 * _AHEAD] - 1
            prefetch(offsets.ctypes.data + 8 * words[uint64(ahead)])
            ahead = starts[record + _AHEAD] + widths[record + _AHEAD] - 1
            prefetch(text.ctypes.data + offsets[uint64(words[uint64(ahead)])])
        start, width = starts[record], np.int64(widths[record])
        first, length = start + width + head, words[uint64(start + width + 1)]
        body: Int = np.int64(data.ctypes.data) + size + _HEADER
        end = second = body
        for column in range(width):
            end = put_token(words[uint64(start + column)], text, offsets, end)
            store(end, 32)
            end += joint * (column + 1 < width)
            second = end if column == 0 else second
        of_context = TEXT + 2 * (end - body)
        of_part, end = put_field(part, end)
        of_n, end = put_field(width + 1, end)
        of_suffix, end = put_field(second - body, end)
        backoff = scaled_log10(np.int32(words[uint64(start + width)]).view(np.float32))
        of_backoff, end = put_field(backoff, end)
        sums_start = successors_start = end
        if not part and has_sums and counts[width] and (head > HEAD or length > PART_SUCCESSORS):
            successors_start = _put_sums(words, first, head, sums, end)
        at, end, printed = _put_successors(
            words, at if part else first, first + length, counts[width], successors_start
        )
        of_sums = TEXT + 2 * (successors_start - sums_start)
        of_successors = TEXT + 2 * (end - successors_start)
        numbers = of_part | of_n << 8 | of_suffix << 16 | of_backoff << 24
        bounds[rows], rows, ngrams = size, rows + 1, ngrams + printed
        if (of_context | of_sums | of_successors | end - body + 8) < 128:
            data[uint64(size)] = end - body + 8
            store(
                body - 8, 8 | of_context << 8 | numbers << 16 | of_sums << 48 | of_successors << 56
            )
            size += _HEADER + end - body
        else:  # Some size takes more than a byte, so the values must make room.
            header = 5 + varint_size(of_context) + varint_size(of_sums) + varint_size(of_successors)
            more = varint_size(header + end - body) + header - _HEADER
            move(body + more, body, end - body)
            size = put_varint(header, data, put_varint(header + end - body, data, size))
            size = put_varint(of_context, data, size)
            for byte in range(4):
                data[uint64(size + byte)] = numbers >> 8 * byte & 255
            size = put_varint(of_successors, data, put_varint(of_sums, data, size + 4)) + end - body
        record, part = (record, part + 1) if at < first + length else (record + 1, 0)
    bounds[rows], place[0], place[1], place[2] = size, record, part, at
    return rows, ngrams


class ContextRows:
    """Prints the rows of one model's contexts. Any thread may use it.

    Without `has_sums`, the column `sums` stays empty.
    """

    def __init__(
        self, printer: ContextPrinter, info: ModelInfo, unigrams: Level, has_sums: bool
    ) -> None:
        self._printer, pieces = printer, printer.pieces
        counts = np.full(info.order, info.counted * (1 + (unigrams.continuations is not None)))
        counts[-1] = info.counted
        counts[0] = (unigrams.counts is not None) + (unigrams.continuations is not None)
        self._style = (pieces.array, pieces.offsets, len(printer.joint), int(has_sums), counts)
        numbers = 4 * PART_SUCCESSORS + 16
        self._longest_row = info.order * (pieces.longest + 1) + numbers * (NUMBER_BYTES + 2)

    def _add_spaces(self, records: Records) -> None:
        """Give the ids of `ContextPrinter.with_spaces` to the records' contexts."""
        for width in range(2, records.widths.max(initial=0) + 1):
            places = records.starts[records.widths == width, None] + np.arange(width)
            records.words[places] = self._printer.with_spaces(records.words.take(places))

    def of(self, records: Records, tally: Tally) -> Iterator[Cells]:
        """Yield the rows of these records in batches, in their order. It may change the records."""
        if self._printer.may_need_spaces:
            self._add_spaces(records)
        given = (records.words, records.starts, records.widths, records.head)
        place, sums = np.zeros(3, np.int64), np.empty(8, np.int64)
        offsets = np.empty(_BATCH // _HEADER + 2, np.int64)
        while place[0] < len(records.starts):
            data = np.empty(_BATCH + self._longest_row, np.uint8)
            rows, ngrams = print_contexts(given, self._style, place, (data, offsets), sums)
            tally.add(ngrams, int(offsets[rows]))
            yield Cells(data[: offsets[rows]], offsets[: rows + 1].copy())
