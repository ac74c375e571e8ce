"""Open a KenLM binary file in place, check it, and list the n-grams of a trie."""

import mmap
from collections.abc import Iterator
from dataclasses import astuple
from functools import cached_property
from pathlib import Path

import numpy as np
import xxhash

from knflow.errors import ModelError
from knflow.estimate.assembly import Assembly, Listing, RepeatedNgramError
from knflow.estimate.tables import TOO_HIGH, Level, rounded
from knflow.formats.foreign_words import ForeignWords, encoding_of, infer_unit
from knflow.formats.info import ModelInfo, damaged
from knflow.formats.kenlm import records
from knflow.formats.kenlm.hashing import END_ID, ID_COUNT
from knflow.formats.kenlm.layout import UNIGRAM_RECORD, WORD_SLOT, read_layout
from knflow.formats.kenlm.vocabulary import HashedVocabulary
from knflow.formats.knm.trie import CHECKED_ON_OPENING
from knflow.formats.parts import ModelParts
from knflow.options import TextOptions
from knflow.runtime import system
from knflow.runtime.arrays import Array, Floats, Ids, Integers, as_bytes
from knflow.runtime.pages import mapped
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.thresholds import threshold
from knflow.text.detection import SAMPLE_BYTES
from knflow.text.specials import END, FIRST_TOKEN, SPECIALS
from knflow.text.vocabulary import Vocabulary

_PIECE = threshold(1 << 17, 19)
_MOST_CHARACTERS = 1 << 16  # A larger vocabulary is taken to be of words, without being read.
_CHECKED_BYTES = threshold(1 << 20, 1000)  # A file of up to this size is verified as it is opened.


class KenlmFile:
    """This is a KenLM binary file, mapped into memory.

    Opening a large one reads only its header and its words, and a small one is verified whole.
    The constructor raises ModelError for the damage that it finds.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with system.open_to_read(path) as file:
            self._mapped = mapped(file)
        self.layout = layout = read_layout(path, memoryview(self._mapped))
        self._bytes = np.frombuffer(self._mapped, np.uint8)
        start, count = len(layout.header), layout.counts[0]
        [stated] = self._column(start, 1, 8, "<u8").tolist()
        ids = stated + 1 if layout.is_trie else stated >> 32
        most = count if layout.is_trie else count + 1  # A probing file's count may lack <unk>.
        if not 0 < ids <= most:
            raise damaged(path, "its vocabulary has the wrong size")
        self.words = self._words(ids) if layout.has_words else None
        entries = stated if layout.is_trie else layout.slots(1)
        address = self._bytes.ctypes.data
        unigrams = address + layout.unigrams_offset if layout.is_trie else 0
        lexicon = (address + start + 8, entries, unigrams, ids, 0, 0)
        self.hashed = HashedVocabulary(path, lexicon, self.words)
        if len(self._bytes) <= _CHECKED_BYTES:
            self.verify()

    def _words(self, count: int) -> Array:
        """Return the list of words, each with a NUL after it. Other bytes may follow it."""
        rest = self._bytes[self.layout.words_offset :]
        for start in range(0, len(rest) if rest[:6].tobytes() == b"<unk>\0" else 0, _PIECE):
            piece = rest[start : start + _PIECE]
            if (ends := len(piece) - int(np.count_nonzero(piece))) >= count:
                return rest[: start + np.flatnonzero(piece == 0)[count - 1] + 1]
            count -= ends
        raise damaged(self.path, "its list of words is cut off, or is not where its header says")

    def _column(self, offset: int, count: int, stride: int, dtype: str) -> Array:
        return np.ndarray(count, dtype, self._bytes, offset, (stride,))

    @cached_property
    def orders(self) -> Integers:
        """This tells kernels where each order lies in memory. `records` names the columns."""
        layout, address = self.layout, self._bytes.ctypes.data
        rows = np.zeros((layout.order, records.COLUMNS), np.int64)
        if not layout.is_trie:
            rows[:, : records.WORD_BITS] = layout.tables
            rows[:, records.ADDRESS] += address
            return rows
        rows[0, : records.WORD_BITS] = (
            address + layout.unigrams_offset,
            layout.counts[0],
            UNIGRAM_RECORD,
        )
        for n, block in layout.blocks.items():
            rows[n - 1] = (
                *(address + block.offset, layout.counts[n - 1], block.record_bits),
                *(block.word_bits, block.value_bits, block.next_bits),
                *(address + block.array_offset, block.array_size),
                *(address + block.bins_offset if block.bins_offset else 0, layout.probability_bits),
            )
        return rows

    @cached_property
    def encoding(self) -> str | None:
        """This is the words' encoding if it is plainly not UTF-8, and otherwise None."""
        if self.words is None:
            return None
        sample = self.words[-SAMPLE_BYTES:].tobytes().replace(b"\0", b"\n")
        return encoding_of(sample[sample.index(b"\n") :])

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """These are the words as UTF-8, by knflow's ids."""
        if self.encoding is None:
            return self.hashed
        return Vocabulary(
            self.hashed.data.decode(self.encoding, "surrogateescape").encode(
                errors="surrogateescape"
            )
        )

    @cached_property
    def info(self) -> ModelInfo:
        """These are the model's facts. The file has no text options, so they are guessed."""
        unit = "kenlm"
        if len(self.hashed) <= _MOST_CHARACTERS and self.words is not None:
            unit = "char" if infer_unit(self.vocabulary) == "char" else unit
        elif len(self.hashed) <= _MOST_CHARACTERS:
            known = np.count_nonzero(self.character_ids >= FIRST_TOKEN)
            unit = "char" if known >= 0.9 * (len(self.hashed) - FIRST_TOKEN) else unit
        text = TextOptions(unit, boundaries="sentence" if self.hashed.lexicon[END_ID] else "none")
        counts = [len(self.hashed), *self.layout.counts[1:]]
        bits = self.layout.probability_bits or None
        return ModelInfo(counts, text, quantized=bits, encoding=self.encoding)

    @cached_property
    def character_ids(self) -> Ids:
        """These are the ids of the code points of Unicode's first three planes, each as a word."""
        points = np.maximum(np.arange(0x30000, dtype="<u4"), ord(" "))
        lines = np.stack([points, np.full_like(points, 10)], axis=1).tobytes()
        text = lines.decode("utf-32-le", "surrogatepass").encode(errors="surrogatepass")
        return self.hashed.ids_between(as_bytes(text), b"\n")

    @cached_property
    def spare_ids(self) -> Integers:
        """These are the ids that no look-up returns, because their word was listed twice."""
        if self.words is None:
            return np.empty(0, np.int64)
        found = self.hashed.ids_between(self.hashed.array, b"\n")
        return np.flatnonzero((found != np.arange(len(found)))[FIRST_TOKEN:]) + FIRST_TOKEN

    def sampled_checksum(self) -> int:
        """Return a hash of about 16 MB from all over the file, or of the whole of a smaller one."""
        digest, piece = xxhash.xxh3_64(), 1 << 16
        for start in range(0, len(self._bytes), max(len(self._bytes) >> 8, piece)):
            digest.update(self._bytes[start : start + piece].data)
        return digest.intdigest() ^ len(self._bytes)

    def release(self) -> None:
        """Hand the file's pages back, so that one pass over it does not fill the memory."""
        if len(self._bytes) > CHECKED_ON_OPENING and hasattr(mmap, "MADV_DONTNEED"):
            self._mapped.madvise(mmap.MADV_DONTNEED)

    def _pieces(self, sizes: dict[int, int]) -> Iterator[tuple[int, int, int]]:
        """Yield (order, start, stop) over `sizes` items per order, releasing pages on the way."""
        for n, size in sizes.items():
            for start in range(0, size, _PIECE):
                yield n, start, min(start + _PIECE, size)
                self.release()

    def _records(self, n: int, start: int, stop: int) -> tuple[Ids, Floats]:
        """Return some n-grams of a trie and their values, as `records.list_records` writes them."""
        ngrams, values = np.empty((stop - start, n), np.int32), np.empty((2, stop - start))
        path = np.empty(n, np.int64)
        if records.list_records(self.orders, start, ngrams, values, path) < len(ngrams):
            raise damaged(self.path, f"its n-grams of order {n} do not fit together")
        self._check_values(n, values)
        return ngrams, values

    def _check_values(self, n: int, values: Array) -> None:
        if not (values < TOO_HIGH).all():
            raise damaged(self.path, f"a value of order {n} is not a number")

    def verify(self) -> None:
        """Read the whole file, and raise ModelError if it is damaged.

        The format has no checksums, so only damage to its structure is found.
        """
        if self.words is not None:
            found = self.hashed.ids_between(self.hashed.array, b"\n")[FIRST_TOKEN:]
            missing = self.hashed.take(np.flatnonzero(found < FIRST_TOKEN)[:9] + FIRST_TOKEN)
            if not set(missing.tokens) <= {*SPECIALS, "<UNK>"}:  # Those may be listed twice.
                raise damaged(self.path, "its words do not match their hashes")
        if self.layout.is_trie:
            for piece in self._pieces(dict(enumerate(self.layout.counts, 1))):
                self._records(*piece)
            return
        tables, used = self.layout.tables, [0] * self.layout.order
        for n, start, stop in self._pieces({n: each.slots for n, each in enumerate(tables, 1)}):
            offset, _, size = tables[n - 1]
            place = (offset + start * size, stop - start, size)
            key_bytes = 8 if n > 1 else 0
            used[n - 1] += int(np.count_nonzero(self._column(*place, "<u8")))
            self._check_values(n, self._column(place[0] + key_bytes, *place[1:], "<f4"))
        words = self._column(len(self.layout.header) + 8, self.layout.slots(1), WORD_SLOT, "<u8")
        if words.all() or not all(
            0 < count <= found < table.slots or count == found == 0
            for count, found, table in zip(
                self.layout.counts[1:], used[1:], tables[1:], strict=True
            )
        ):
            raise damaged(self.path, "its hash tables do not hold what its header says")

    def parts(self, budget: Budget, scratch: Path | None = None) -> ModelParts:
        """Read a trie whole. What does not fit in the budget waits in the folder `scratch`.

        Raises ModelError for a probing file, for one without its words, and for a damaged one.
        """
        if not self.layout.is_trie:
            raise ModelError(
                f"{self.path} is a probing file, which stores only the hashes of its n-grams, so "
                "they cannot be listed or converted. Use the ARPA file that it was made from."
            )
        words, counts = ForeignWords(self.hashed.array), self.layout.counts
        new_ids = np.zeros(counts[0], np.int32)
        new_ids[self.hashed.file_ids(np.arange(len(self.hashed), dtype=np.int32))] = words.ids
        new_ids[0] = 0

        def listing(piece: tuple[int, int, int]) -> Listing:
            ngrams, values = self._records(*piece)
            return Listing(new_ids.take(ngrams), *rounded(values + 0))

        spare = self.hashed.file_ids(self.spare_ids.astype(np.int32))
        first = listing((1, 0, self.hashed.lexicon[ID_COUNT]))
        first = Listing(*(np.delete(column, spare, 0) for column in astuple(first)[:3]))
        log10s = np.zeros(len(words.vocabulary), np.float32)
        log10s[END], log10s[first.ngrams[:, 0]] = -np.inf, first.log10_probabilities
        budget = budget.beside(words.vocabulary.cost)
        assembly = Assembly(Level.of_unigrams(log10s), list(counts), budget, scratch)
        assembly.add(first)
        pieces = self._pieces(dict(enumerate(counts[1:], 2)))
        for _ in ordered_map(lambda piece: assembly.add(listing(piece)), pieces, budget.workers):
            pass
        try:
            return ModelParts.of(self.info, words.vocabulary, assembly.finish())
        except RepeatedNgramError:
            raise damaged(self.path, "it has an n-gram twice") from None
