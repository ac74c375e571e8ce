"""The tokens that a model knows, and their ids.

A vocabulary may have millions of words, so it is held as arrays, and kernels work on those. Only a
small one, as of characters, is looked up in a dictionary, which needs no kernel loaded.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import numpy as np

from knflow.errors import InputError
from knflow.runtime.arrays import Array, Bytes, Ids, Integers, as_bytes
from knflow.runtime.kernels import direct
from knflow.runtime.thresholds import threshold
from knflow.text import words
from knflow.text.byte_strings import byte_order, compare_neighbours, joined_strings
from knflow.text.specials import FIRST_TOKEN, OOV, SPECIALS, UNK

MAX_VOCABULARY = 50_000_000
SMALL = threshold(1 << 14, 6)
_BYTES_PER_TOKEN = 110  # Its offset and its slots, and the columns of estimation.
_SPECIAL_WORDS = tuple(token.encode() for token in SPECIALS)
SPECIAL_LINES = b"\n".join([*_SPECIAL_WORDS, b""])
_NO_LINES = np.empty(0, np.int64)


class Vocabulary:
    """A vocabulary holds tokens by id, as UTF-8 with a line feed after each.

    <unk>, <s> and </s> come first. A model's other tokens are in code-point order, so comparing ids
    breaks ties in that order.
    """

    def __init__(
        self, data: bytes | Bytes, offsets: Integers | None = None, slots: Array | None = None
    ) -> None:
        """Wrap `data`. Pass `offsets` and `slots`, as in `words.WordTable`, if they are at hand."""
        self.array = as_bytes(data) if isinstance(data, bytes) else data
        self._offsets, self._slots = offsets, slots

    @classmethod
    def of(cls, tokens: Iterable[bytes]) -> "Vocabulary":
        """Return a vocabulary of the specials and then each distinct token, in code-point order.

        Raises InputError if there are more than MAX_VOCABULARY.
        """
        distinct = set(tokens).difference(_SPECIAL_WORDS)
        check_size(FIRST_TOKEN + len(distinct))
        return cls(b"\n".join([*_SPECIAL_WORDS, *sorted(distinct), b""]))

    @classmethod
    def of_lines(cls, lines: Bytes) -> tuple["Vocabulary", Ids]:
        """Return the vocabulary that `of` makes of these lines' tokens, and the id of each line.

        Each line is one token, followed by a line feed.
        """
        if len(lines) <= 16 * SMALL:
            tokens = lines.tobytes().split(b"\n")[:-1]
            index = dict(zip((made := cls.of(tokens)).words, range(len(made)), strict=True))
            return made, np.fromiter(map(index.__getitem__, tokens), np.int32)
        found = cls(np.concatenate([as_bytes(SPECIAL_LINES), lines]))
        order = byte_order(found.array, found.offsets[:-1], found.offsets[1:] - 1)
        found = found.take(order)
        is_new = np.append(True, found._steps(0) < 0)
        firsts = np.flatnonzero(is_new)  # The sort is stable, so a special is first of its equals.
        specials = np.flatnonzero(order.take(firsts) < FIRST_TOKEN)
        kept = np.append(
            specials[np.argsort(order[firsts[specials]])],
            np.delete(np.arange(len(firsts)), specials),
        )
        check_size(len(kept))
        new_ids, ids = np.empty(len(kept), np.int32), np.empty(len(order), np.int32)
        new_ids[kept] = np.arange(len(kept), dtype=np.int32)
        ids[order] = new_ids.take(np.cumsum(is_new, dtype=np.int32) - 1)
        return found.take(firsts.take(kept)), ids[FIRST_TOKEN:]

    @classmethod
    def union(cls, parts: Sequence["Vocabulary"]) -> tuple["Vocabulary", list[Ids]]:
        """Return a vocabulary of all the parts' tokens, and each part's map from old id to new."""
        whole, ids = cls.of_lines(np.concatenate([as_bytes(b""), *(part.array for part in parts)]))
        return whole, np.split(ids, np.cumsum([len(part) for part in parts], dtype=int))[:-1]

    def _steps(self, first: int) -> Array:
        offsets = self.offsets[first:]
        return compare_neighbours(self.array, offsets[:-1], offsets[1:] - 1)

    @property
    def is_in_order(self) -> bool:
        """Whether the tokens after the specials all differ, and are in code-point order."""
        return bool(self._steps(FIRST_TOKEN).max(initial=-1) < 0)

    def take(self, ids: Array) -> "Vocabulary":
        """Return a vocabulary of the tokens with these ids, in this order."""
        return Vocabulary(*joined_strings(self.array, self.offsets[ids], self.sizes[ids]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and np.array_equal(self.array, other.array)

    def __hash__(self) -> int:
        return hash(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Vocabulary, (self.data,)

    @property
    def data(self) -> bytes:
        return self.array.tobytes()

    @property
    def offsets(self) -> Integers:
        """These say where each token starts in `data`, and where the last line feed ends."""
        if self._offsets is None:
            self._offsets = np.concatenate([[0], np.flatnonzero(self.array == 10) + 1])
        return self._offsets

    @property
    def table(self) -> words.WordTable:
        """This is the vocabulary as kernels take it. Its hash table is built on first use."""
        if self._slots is None:
            slots = np.empty(words.slots_for(len(self)), np.uint32)
            words.fill_slots((slots, self.array, self.offsets), len(self))
            self._slots = slots
        return self._slots, self.array, self.offsets

    @property
    def cost(self) -> int:
        """A build needs at most about this many bytes for these tokens and their unigrams."""
        return vocabulary_cost(len(self), len(self.array))

    @cached_property
    def sizes(self) -> Ids:
        """These are the tokens' lengths in bytes, each with its line feed."""
        return np.diff(self.offsets).astype(np.int32)

    @cached_property
    def longest(self) -> int:
        """The longest token has this many bytes."""
        return int(self.sizes.max()) - 1

    @property
    def words(self) -> list[bytes]:
        """This lists every token as bytes, by id. It is made anew on each use."""
        return self.data.split(b"\n")[:-1]

    @cached_property
    def tokens(self) -> list[str]:
        """This lists every token as a string, by id. To look up only a few, use `token`."""
        return self.data.decode(errors="surrogateescape").split("\n")[:-1]

    @cached_property
    def index(self) -> dict[str, int]:
        """This maps every token to its id. To look up only a few, use `id_of`."""
        return dict(zip(self.tokens, range(len(self.tokens)), strict=True))

    @cached_property
    def token(self) -> Callable[[int], str]:
        """Calling `token(id)` returns the token with that id."""
        return (
            self.tokens.__getitem__
            if len(self) <= SMALL
            else partial(_token, self.array.data, self.offsets.data)
        )

    @cached_property
    def id_of(self) -> Callable[[str, int], int]:
        """Calling `id_of(token, missing)` returns a token's id, or `missing` if it has none."""
        if len(self) <= SMALL:
            return self.index.get
        return partial(id_by_kernel, direct(words.find_word, self.table, b""), self.table)

    def ids_of(self, tokens: Iterable[str], missing: int = UNK) -> Ids:
        """Return the ids of a few tokens, with `missing` for those outside the vocabulary."""
        return np.fromiter(map(self.id_of, tokens, repeat(missing)), np.int32)

    def starting_with(self, prefix: bytes, order: Sequence[int] | Array | None = None) -> range:
        """Return the ids of the tokens, other than the specials, that start with `prefix`.

        If the tokens are not in code-point order, `order` has their ids in that order, and the
        result is places in it.
        """
        data, offsets = self.array.data, self.offsets.data
        ids = range(len(self)) if order is None else order

        def start_of(token: int) -> bytes:
            at = offsets[token]
            return data[at : min(at + len(prefix), offsets[token + 1] - 1)].tobytes()

        first = bisect_left(ids, prefix, FIRST_TOKEN, key=start_of)
        return range(first, bisect_right(ids, prefix, first, key=start_of))

    def split(
        self, data: Bytes, roles: Ids, symbols: int, keep_blank: bool, ids: Ids, line_ends: Integers
    ) -> int:
        """Write the ids of the words in `data` to `ids`, and return how many were written.

        A word outside the vocabulary is OOV. The arguments are as for `words.split_words`.
        """
        given = (data, roles, self.table, 0, symbols, keep_blank, ids, line_ends)
        return words.split_words(*given, np.empty(words.SCRATCH, np.int64))[0]

    def ids_between(self, text: Bytes, spaces: bytes, missing: int = OOV) -> Ids:
        """Return the ids of the tokens that these ASCII spaces separate in `text`."""
        ids, roles = np.empty(len(text) // 2 + 1, np.int32), words.roles_of(spaces)
        ids = ids[: self.split(text, roles, words.SYMBOLS_KEPT, False, ids, _NO_LINES)]
        return ids if missing == OOV else np.where(ids == OOV, np.int32(missing), ids)

    def ids_in(self, other: "Vocabulary", missing: int = UNK) -> Ids:
        """Return the id in `other` of each of this vocabulary's tokens, or `missing` for none."""
        if max(len(self), len(other)) <= SMALL:
            return other.ids_of(self.tokens, missing)
        return other.ids_between(self.array, b"\n", missing)


def _token(data: memoryview, offsets: memoryview, index: int) -> str:
    return str(data[offsets[index] : offsets[index + 1] - 1], "utf-8", "surrogateescape")


def id_by_kernel(find: Callable[..., int], table: Any, token: str, missing: int) -> int:
    """Return the id that the kernel `find` gives a token in `table`, or `missing` for none."""
    try:
        found = find(table, token.encode(errors="surrogateescape"))
    except UnicodeError:
        return missing
    return missing if found == OOV else found


def vocabulary_cost(tokens: int, text_bytes: int) -> int:
    """Return `Vocabulary.cost` for this many tokens, with this many bytes of text in all."""
    return _BYTES_PER_TOKEN * tokens + 2 * text_bytes


def check_size(tokens: int) -> None:
    """Raise InputError if a vocabulary of so many tokens, with the specials, is too large."""
    if tokens - FIRST_TOKEN > MAX_VOCABULARY:
        raise InputError(
            f"the corpus has more than {MAX_VOCABULARY:,} distinct tokens, which is the limit. "
            "Check --unit, or pass --clean, --lowercase or --uppercase."
        )


def number_words(
    data: Bytes, roles: Ids, symbols: int, keep_blank: bool, ids: Ids, line_ends: Integers
) -> tuple[Vocabulary, int, int]:
    """Split text into words, and number them as they arrive. See `words.split_words`.

    Returns their vocabulary, the number of ids written, and the number of symbols dropped.
    """
    most = len(data) // 2 + words.SCRATCH  # Pages that the kernel never touches cost nothing.
    store, offsets = np.empty(len(data) + 64, np.uint8), np.empty(most, np.int64)
    store[: len(SPECIAL_LINES)] = as_bytes(SPECIAL_LINES)
    offsets[: FIRST_TOKEN + 1] = Vocabulary(SPECIAL_LINES).offsets
    table = (np.empty(words.slots_for(most), np.uint32), store, offsets)
    size, known, dropped = words.split_words(
        data,
        roles,
        table,
        FIRST_TOKEN,
        symbols,
        keep_blank,
        ids,
        line_ends,
        np.empty(words.SCRATCH, np.int64),
    )
    check_size(known)
    return Vocabulary(store[: offsets[known]].copy(), offsets[: known + 1].copy()), size, dropped
