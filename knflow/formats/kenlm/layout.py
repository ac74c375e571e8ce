"""Read and write the header of a KenLM binary file, and work out from it where the rest lies.

The file holds the header, the vocabulary's hashes, the bins of a quantised trie, the n-grams of
each order, and last, optionally, the words. All offsets are in bytes from its start.
"""

import math
import struct
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from knflow.errors import ModelError
from knflow.formats.info import damaged
from knflow.options import MAX_ORDER

MAGIC = b"mmap lm http://kheafield.com/code "
_SIGNATURE = struct.pack(
    "<56s3f3IQ", MAGIC + b"format version 5\n", 0, 1, -0.5, 1, 0xFFFFFFFF, 0, 1
)
_FIELDS = struct.Struct("<B3xfI?3xI")  # order, multiplier, type, whether it has words, version
PROBING, REST_PROBING, TRIE = 0, 1, 2  # To TRIE, quantisation adds 1, and array compression 2.
STOCK_ORDER = 6  # The highest that KenLM loads unless it was compiled for more.
MAX_BITS = 25  # Of a quantised value.
WORD_SLOT, UNIGRAM_RECORD = 12, 16  # Bytes in a probing vocabulary, and in a trie.
_MOST_NGRAMS = 1 << 48


def _search_version(kind: int) -> int:
    """Return the version that KenLM gives the structure of this type of file."""
    return 1 if kind >= TRIE else 0


class Table(NamedTuple):
    """A table locates one order of a probing file. `slot_size` is in bytes."""

    offset: int
    slots: int
    slot_size: int


class TrieBlock(NamedTuple):
    """A block locates one order of a trie, above the unigrams.

    Each n-gram is a *record* of three bit fields: its oldest word, its values, and a pointer to its
    first child in the next order.
    """

    offset: int
    word_bits: int
    value_bits: int
    next_bits: int
    array_offset: int  # Of the top bits of the pointers, if they are compressed.
    array_size: int
    bins_offset: int  # Of the quantised probabilities, which the back-off weights follow.

    @property
    def record_bits(self) -> int:
        return self.word_bits + self.value_bits + self.next_bits


@dataclass(frozen=True)
class Layout:
    """A layout holds a file's settings, and works out where each part lies.

    `counts` has the number of n-grams of each order. Without quantisation, `probability_bits` and
    `backoff_bits` are 0.
    """

    counts: tuple[int, ...]
    kind: int = PROBING
    multiplier: float = 1.5
    has_words: bool = True
    probability_bits: int = 0
    backoff_bits: int = 0
    array_bits: int = 0  # The most bits of a pointer that its array may take over.

    @classmethod
    def of_trie(
        cls, counts: tuple[int, ...], has_words: bool, bits: tuple[int, int], array_bits: int | None
    ) -> Self:
        """Return the layout of a trie.

        `bits` has the widths of a quantised probability and back-off weight, or zeros. If
        `array_bits` is None, the pointers are not compressed.
        """
        kind = TRIE + (1 if bits[0] else 0) + (0 if array_bits is None else 2)
        return cls(counts, kind, 1.5, has_words, *bits, array_bits or 0)

    @property
    def order(self) -> int:
        return len(self.counts)

    @property
    def is_trie(self) -> bool:
        return self.kind >= TRIE

    @property
    def is_quantized(self) -> bool:
        return self.kind in (TRIE + 1, TRIE + 3)

    @property
    def has_arrays(self) -> bool:
        """This is true if the top bits of a trie's pointers are kept in separate arrays."""
        return self.kind >= TRIE + 2

    @property
    def header(self) -> bytes:
        """These are the file's first bytes: the signature, the settings and the counts."""
        fields = (
            self.order,
            self.multiplier,
            self.kind,
            self.has_words,
            _search_version(self.kind),
        )
        return _SIGNATURE + _FIELDS.pack(*fields) + struct.pack(f"<{self.order}Q4x", *self.counts)

    def slots(self, n: int) -> int:
        """Return the number of slots in the hash table of order `n`, or for 1, of the vocabulary.

        The product is in single precision, as it is in KenLM.
        """
        count = self.counts[n - 1]
        return max(count + 1, int(np.float32(self.multiplier) * np.float32(count)))

    @property
    def search_offset(self) -> int:
        """This is where the vocabulary's hashes end, and the n-grams or their bins start."""
        words = 8 * self.counts[0] if self.is_trie else WORD_SLOT * self.slots(1)
        return len(self.header) + 8 + words

    @cached_property
    def tables(self) -> list[Table]:
        """These are the orders of a probing file. The unigrams are an array by id, with no keys."""
        rest = 4 if self.kind == REST_PROBING else 0  # The bytes of KenLM's rest cost.
        shapes = [(self.counts[0] + 1, 8 + rest)]
        shapes += [(self.slots(n), 16 + rest) for n in range(2, self.order)]
        shapes.append((self.slots(self.order), 12))
        offsets = accumulate(map(math.prod, shapes), initial=self.search_offset)
        return [Table(offset, *shape) for offset, shape in zip(offsets, shapes, strict=False)]

    def _bins_offset(self, n: int) -> int:
        per_order = (4 << self.probability_bits) + (4 << self.backoff_bits)
        return self.search_offset + 8 + (n - 2) * per_order if self.is_quantized else 0

    @property
    def unigrams_offset(self) -> int:
        """This is where a trie's unigrams start, after the bins if it is quantised."""
        if self.is_quantized:
            return self._bins_offset(self.order) + (4 << self.probability_bits)
        return self.search_offset

    @property
    def blocks_offset(self) -> int:
        """This is where a trie's unigrams end, with two extra records, and order 2 starts."""
        return self.unigrams_offset + UNIGRAM_RECORD * (self.counts[0] + 2)

    def _block(self, n: int, start: int) -> TrieBlock:
        """Lay out order `n` of a trie from the offset `start`.

        With compression, as many top bits of the pointers move to the array as make the order
        smallest (Heafield, 2011, after Raj and Whittaker, 2003).
        """
        word_bits, bins = self.counts[0].bit_length(), self._bins_offset(n)
        if n == self.order:
            return TrieBlock(start, word_bits, self.probability_bits or 31, 0, 0, 0, bins)
        count, children = self.counts[n - 1 : n + 1]
        value_bits, bits = self.probability_bits + self.backoff_bits or 63, children.bit_length()
        if not self.has_arrays:
            return TrieBlock(start, word_bits, value_bits, bits, 0, 0, bins)
        choices = range(min(bits, self.array_bits) + 1)
        bits -= min(choices, key=lambda k: 64 * (children >> bits - k) - k * (count + 1))
        size, array = (children >> bits) + 1, -(-start // 8) * 8 + 8
        return TrieBlock(start + 8 * size + 15, word_bits, value_bits, bits, array, size, bins)

    def end_of(self, block: TrieBlock, n: int) -> int:
        """Return where the block of order `n` ends, after one extra record and 8 spare bytes."""
        return block.offset + -(-(self.counts[n - 1] + 1) * block.record_bits // 8) + 8

    @cached_property
    def blocks(self) -> dict[int, TrieBlock]:
        """These are the blocks of a trie, by order from 2."""
        blocks, start = {}, self.blocks_offset
        for n in range(2, self.order + 1):
            blocks[n] = self._block(n, start)
            start = self.end_of(blocks[n], n)
        return blocks

    @property
    def words_offset(self) -> int:
        """This is where the n-grams end, and where the words start if the file has them."""
        if self.is_trie:
            return self.end_of(self.blocks[self.order], self.order)
        return self.tables[-1].offset + self.tables[-1].slots * self.tables[-1].slot_size


def _read(path: Path, data: memoryview, offset: int, size: int) -> bytes:
    if offset + size > len(data):
        raise damaged(path, f"it is cut off: {len(data):,} of at least {offset + size:,} bytes")
    return bytes(data[offset : offset + size])


def _check_signature(path: Path, head: bytes) -> None:
    if head.startswith(MAGIC + b"incomplete"):
        raise damaged(path, "build_binary did not finish writing it")
    if head[: len(_SIGNATURE)] == _SIGNATURE[: len(head)]:
        return
    if head[:52] == _SIGNATURE[:52]:
        raise damaged(path, "its header is wrong, or it is from another kind of processor")
    raise ModelError(
        f"{path} is a KenLM binary file, but not of format version 5, which is the one that "
        "knflow reads. Use the ARPA file that it was made from."
    )


def read_layout(path: Path, data: memoryview) -> Layout:
    """Read a file's settings. Raises ModelError unless all that they describe lies inside it."""
    _check_signature(path, bytes(data[: len(_SIGNATURE)]))
    fields = _read(path, data, len(_SIGNATURE), _FIELDS.size)
    order, multiplier, kind, has_words, version = _FIELDS.unpack(fields)
    if not 2 <= order <= MAX_ORDER:
        raise damaged(path, f"it says that its order is {order}, and knflow reads 2 to {MAX_ORDER}")
    counts = struct.unpack(
        f"<{order}Q", _read(path, data, len(_SIGNATURE) + len(fields), 8 * order)
    )
    is_possible = kind <= TRIE + 3 and version == _search_version(kind) and 1 <= multiplier < 1e6
    if not (is_possible and 0 < counts[0] < 1 << 30 and max(counts) < _MOST_NGRAMS):
        raise damaged(path, "its header has impossible values")
    layout = Layout(counts, kind, multiplier, has_words)
    if layout.is_quantized:
        version, *bits = _read(path, data, layout.search_offset, 3)
        if version != 2 or not 0 < min(bits) <= max(bits) <= MAX_BITS:
            raise damaged(path, "its quantisation has impossible values")
        layout = replace(layout, probability_bits=bits[0], backoff_bits=bits[1])
    if layout.has_arrays and order > 2:
        version, array_bits = _read(path, data, layout.blocks_offset, 2)
        if version:
            raise damaged(path, "its pointers are compressed in an unknown way")
        layout = replace(layout, array_bits=array_bits)
    _read(path, data, layout.words_offset, 0)
    return layout
