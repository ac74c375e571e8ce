"""Look words up by their hashes in the vocabulary of a KenLM binary file, without copying it.

knflow's ids start with <unk>, <s> and </s>. The file's other words follow in the file's order.
Below, a `token` is one of knflow's ids, and an integer `word` is one of the file's.
"""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import uint64

from knflow.errors import ModelError
from knflow.formats.info import damaged
from knflow.formats.kenlm.hashing import (
    BEGIN_ID,
    ID_COUNT,
    TRIE_UNIGRAMS,
    FileVocabulary,
    better_guess,
    file_id_of,
    first_guess,
    word_hash,
    word_id,
)
from knflow.runtime.arrays import Bytes, Ids, Int, Integers
from knflow.runtime.kernels import direct, inlined, kernel
from knflow.text.characters import LINE_BREAK, SENTENCE_BREAK, SPACE, close_sentence
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, OOV, UNK
from knflow.text.vocabulary import SPECIAL_LINES, Vocabulary, id_by_kernel
from knflow.text.words import SCRATCH, SYMBOLS_BREAK, next_break

_BATCH = SCRATCH // 4
_HASH, _PLACE, _ROLE = (k * _BATCH for k in range(3))  # The parts of a batch's scratch.
_NO_WORD = -1
_UNK_HASH = -0x156E18A9E0A4C6D5  # Of <unk>, which the file does not list.


@inlined
def own_id(lexicon: FileVocabulary, word: Int) -> Int:
    """Return knflow's id for one of the file's, or OOV for 0."""
    begin, end = lexicon[BEGIN_ID:]
    other = word + FIRST_TOKEN - 1 - (0 < begin < word) - (0 < end < word)
    return OOV if word == 0 else BEGIN if word == begin else END if word == end else other


@inlined
def file_id(lexicon: FileVocabulary, token: Int) -> Int:
    """Return the file's id for one of knflow's, or 0 for <unk> and OOV."""
    begin, end = lexicon[BEGIN_ID:]
    word = token - FIRST_TOKEN + 1
    word += 0 < min(begin, end) <= word
    word += 0 < max(begin, end) <= word
    return 0 if token <= UNK else begin if token == BEGIN else end if token == END else word


@kernel
def find_in_file(lexicon: FileVocabulary, word: Bytes) -> int:
    """Return the file's id of the word with these bytes, or 0 if there is none."""
    return file_id_of(lexicon, word)


@kernel
def find_hashed(lexicon: FileVocabulary, word: Bytes) -> int:
    """Return knflow's id of the word with these bytes, or OOV."""
    return own_id(lexicon, file_id_of(lexicon, word))


@kernel
def file_ids(lexicon: FileVocabulary, tokens: Ids, words: Ids) -> None:
    """Write the file's id for each of `tokens` to `words`, which has the same length."""
    for at in range(len(tokens)):
        words[at] = file_id(lexicon, tokens[at])


@kernel
def split_hashed_words(
    data: Bytes,
    roles: Ids,
    lexicon: FileVocabulary,
    symbols: int,
    keep_blank: bool,
    ids: Ids,
    line_ends: Integers,
    batch: Integers,
) -> int:
    """Split text into words as `words.split_words` does, but in a vocabulary that cannot grow.

    `ids` gets knflow's ids and the ends of sentences, and must have room for them all. `line_ends`
    is (lines,), and gets the number of ids up to the end of each line. `batch` is (SCRATCH,), and
    holds the hashes of many words, so that their cache misses overlap. Returns the number of ids.
    """
    at = size = lines = line_start = 0
    while at < len(data):
        count = 0
        while count < _BATCH and at < len(data):
            start = at
            stop, role, at = next_break(data, at, roles)
            code = word_hash(data, start, stop)
            batch[uint64(_HASH + count)], batch[uint64(_ROLE + count)] = code, role
            batch[uint64(_PLACE + count)] = first_guess(lexicon, code) if stop > start else _NO_WORD
            count += (stop > start) | (role != SPACE)
        for _ in range(2 if lexicon[TRIE_UNIGRAMS] else 0):
            for k in range(count):
                if batch[_PLACE + k] != _NO_WORD:
                    batch[_PLACE + k] = better_guess(lexicon, batch[_HASH + k], batch[_PLACE + k])
        for k in range(count):
            if batch[_PLACE + k] != _NO_WORD:
                token = own_id(lexicon, word_id(lexicon, batch[_HASH + k], batch[_PLACE + k]))
                if symbols == SYMBOLS_BREAK and BEGIN <= token <= END:
                    size = close_sentence(ids, size, line_start, False)
                else:
                    ids[uint64(size)] = UNK if batch[_HASH + k] == _UNK_HASH else token
                    size += 1
            if batch[_ROLE + k] == SENTENCE_BREAK:
                size = close_sentence(ids, size, line_start, False)
            elif batch[_ROLE + k] == LINE_BREAK:
                size = close_sentence(ids, size, line_start, keep_blank)
                line_ends[lines], line_start, lines = size, size, lines + 1
    return size


class HashedVocabulary(Vocabulary):
    """This vocabulary finds words by the hashes in a KenLM file.

    The words themselves are read only when some work needs them. If the file lacks them, that work
    raises ModelError.
    """

    def __init__(self, path: Path, lexicon: FileVocabulary, words: Bytes | None) -> None:
        """Look up <s> and </s>, to complete `lexicon`.

        `words` is the end of the file: each word in the order of its id, with a NUL after it.
        """
        self._path, self._words, self._offsets, self._slots = path, words, None, None
        find = direct(find_in_file, lexicon, b"")
        begin, end = find(lexicon, b"<s>"), find(lexicon, b"</s>")  # type: ignore[arg-type]
        if begin == end != 0:
            raise damaged(path, "<s> and </s> have the same id")
        self.lexicon: FileVocabulary = (*lexicon[:4], begin, end)

    def __len__(self) -> int:
        return self.lexicon[ID_COUNT] + self.lexicon[BEGIN_ID:].count(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Vocabulary, (self.data,)

    def file_ids(self, tokens: Ids) -> Ids:
        """Return the file's own id for each of knflow's."""
        file_ids(self.lexicon, tokens, words := np.empty(len(tokens), np.int32))
        return words

    @cached_property
    def array(self) -> Bytes:  # type: ignore[override]
        """These are the words in the order of knflow's ids, with a line feed after each."""
        if self._words is None:
            raise ModelError(
                f"{self._path} was built with -v, which leaves its words out, so it can only "
                "score text. Use the ARPA file that it was made from."
            )
        is_end = self._words == 0
        listed = Vocabulary(np.where(is_end, np.uint8(10), self._words))
        if len(listed) != self.lexicon[ID_COUNT] or not is_end[-1] or (self._words == 10).any():
            raise damaged(self._path, "its list of words has the wrong size")
        others = listed.take(self.file_ids(np.arange(FIRST_TOKEN, len(self), dtype=np.int32)))
        return np.concatenate([Vocabulary(SPECIAL_LINES).array, others.array])

    def take(self, ids: Any) -> Any:
        return Vocabulary(self.array, self.offsets).take(ids)

    @cached_property
    def id_of(self) -> Callable[[str, int], int]:
        find = partial(id_by_kernel, direct(find_hashed, self.lexicon, b""), self.lexicon)
        return lambda token, missing: UNK if token == "<unk>" else find(token, missing)

    def split(
        self, data: Bytes, roles: Ids, symbols: int, keep_blank: bool, ids: Ids, line_ends: Integers
    ) -> int:
        given = (data, roles, self.lexicon, symbols, keep_blank, ids, line_ends)
        return split_hashed_words(*given, np.empty(SCRATCH, np.int64))
