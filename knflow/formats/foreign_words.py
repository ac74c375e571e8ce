"""The words of another toolkit's model, which are bytes in no stated encoding."""

import re
from contextlib import suppress

import numpy as np

from knflow.runtime.arrays import Bytes, Ids, as_bytes, group_sums
from knflow.text.detection import SAMPLE_BYTES, plausible_encodings
from knflow.text.specials import FIRST_TOKEN, UNK, UNKNOWN
from knflow.text.vocabulary import Vocabulary


def _in_utf8(lines: bytes) -> bytes:
    """Transcode words if they are all in one encoding that can be told. Others stay bytes."""
    with suppress(UnicodeError):
        lines.decode()
        return lines
    telling = re.sub(rb"(?m)^[\0-\t\v-\x7f]*\n", b"", lines)
    if len(guesses := plausible_encodings(telling[:SAMPLE_BYTES])) == 1:
        with suppress(UnicodeError):
            return lines.decode(guesses[0]).encode()
    return lines


class ForeignWords:
    """Numbers a model's words as knflow does. `ids` has the id of each line that it was given."""

    def __init__(self, lines: Bytes) -> None:
        self._written, self.ids = Vocabulary.of_lines(lines)
        self.vocabulary, self._new_ids = self._written, None
        text = _in_utf8(written := self._written.data)
        if UNK not in self.ids:
            text = text.replace(b"\n<UNK>\n", b"\n<unk>\n")
        if text != written:
            self.vocabulary, new_ids = Vocabulary.of_lines(as_bytes(text))
            self._new_ids = np.append(new_ids, np.int32(UNKNOWN))
            self.ids = new_ids.take(self.ids)
        _ = self._written.table  # Before threads need it.

    def ids_of(self, lines: Bytes) -> Ids:
        """Return the id of each word, as the file spells it, or UNKNOWN."""
        ids = self._written.ids_between(lines, b"\n")
        return ids if self._new_ids is None else self._new_ids.take(ids)


def infer_unit(vocabulary: Vocabulary) -> str:
    """`char` if all tokens but marks such as <sil> are single characters."""
    characters = group_sums(vocabulary.array & 0xC0 != 0x80, vocabulary.offsets) - 1
    longer = map(vocabulary.token, np.flatnonzero(characters > 1)[FIRST_TOKEN:])
    return "char" if all(re.fullmatch(r"<.+>|\[.+\]", token) for token in longer) else "word"
