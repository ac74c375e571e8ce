"""The tokens that a model knows, and their ids."""

from collections.abc import Iterable
from functools import cached_property
from itertools import repeat
from typing import Self

import numpy as np

from knflow.arrays import Ids, Integers, as_bytes
from knflow.errors import InputError

UNK, BEGIN, END = 0, 1, 2
SPECIALS = ("<unk>", "<s>", "</s>")
FIRST_TOKEN = len(SPECIALS)
UNKNOWN = -1  # In encoded text: not in the vocabulary. A literal <unk> is UNK.
MAX_VOCABULARY = 50_000_000
_SPECIAL_WORDS = tuple(token.encode() for token in SPECIALS)


class Vocabulary:
    """Tokens by id, as UTF-8 with a line feed after each. The three specials come first.

    A model's other tokens are in code-point order, so comparing ids breaks ties in that order.
    """

    def __init__(self, data: bytes) -> None:
        self.data = data

    @classmethod
    def of(cls, words: Iterable[bytes]) -> Self:
        """The specials, then each of `words` once, in code-point order."""
        distinct = set(words).difference(_SPECIAL_WORDS)
        if len(distinct) > MAX_VOCABULARY:
            raise InputError(
                f"the corpus has more than {MAX_VOCABULARY:,} distinct tokens, which is the limit. "
                "Check --unit, or pass --clean or --lowercase."
            )
        return cls(b"\n".join([*_SPECIAL_WORDS, *sorted(distinct), b""]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self.data == other.data

    def __hash__(self) -> int:
        return hash(self.data)

    @cached_property
    def offsets(self) -> Integers:
        """Where each token starts in `data`, and where the last line feed ends."""
        return np.concatenate([[0], np.flatnonzero(as_bytes(self.data) == 10) + 1])

    @cached_property
    def longest(self) -> int:
        """The bytes in the longest token."""
        return int(np.diff(self.offsets).max()) - 1

    @property
    def words(self) -> list[bytes]:
        return self.data.split(b"\n")[:-1]

    def token(self, index: int) -> str:
        """Return one token, without decoding the others."""
        data = self.data[self.offsets[index] : self.offsets[index + 1] - 1]
        return data.decode(errors="surrogateescape")

    @cached_property
    def tokens(self) -> list[str]:
        return self.data.decode(errors="surrogateescape").split("\n")[:-1]

    @cached_property
    def index(self) -> dict[str, int]:
        return dict(zip(self.tokens, range(len(self.tokens)), strict=True))

    def ids_of(self, tokens: Iterable[str], missing: int = UNK) -> Ids:
        return np.fromiter(map(self.index.get, tokens, repeat(missing)), np.int32)
