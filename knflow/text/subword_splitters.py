"""The two libraries that split text into subwords, behind one interface."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from operator import attrgetter

import numpy as np

from knflow.errors import import_extra
from knflow.runtime.arrays import as_bytes
from knflow.runtime.thresholds import threshold
from knflow.text.vocabulary import Vocabulary

_SHORT_TEXT = threshold(1 << 14, 20)  # It is not worth several threads.
_BATCH_BYTES = threshold(1 << 19, 50)  # The library's results are far larger than their text.
# Spaces and control characters become Unicode's pictures of them. A real picture gets an escape.
_PICTURES = {point: chr(0x2400 + point) for point in range(33)}
_PICTURES |= {0x2400 + point: f"\u2426{chr(0x2400 + point)}" for point in range(0x27)}


def spelled(token: str) -> str:
    """Return a Hugging Face token as a model spells it, with ␠ for a space, and so on."""
    return token.translate(_PICTURES)


class Splitter(ABC):
    """A tokenizer. Its `tokens` are listed by its own ids, and spelled as a model has them."""

    tokens: list[str]
    unknown_id: int | None = None  # The id of any subword that is not among its tokens.

    @abstractmethod
    def spaced(self, chunk: bytes) -> bytes:
        """Return UTF-8 text with a space between each two subwords. Its line breaks stay."""

    @abstractmethod
    def decoded(self, tokens: Sequence[str]) -> str:
        """Return the plain text of some subwords, without the special ones."""


class SentencePiece(Splitter):
    """A model that spm_train wrote."""

    def __init__(self, data: bytes) -> None:
        library = import_extra("sentencepiece", "sentencepiece", "A SentencePiece model")
        self._processor = library.SentencePieceProcessor()
        self._processor.LoadFromSerializedProto(data)
        self.unknown_id = self._processor.unk_id()

    @cached_property
    def tokens(self) -> list[str]:  # type: ignore[override]
        return self._processor.id_to_piece(list(range(self._processor.get_piece_size())))

    def spaced(self, chunk: bytes) -> bytes:
        parts = re.split(r"([\r\n])", chunk.decode(errors="ignore"))
        threads = -1 if len(chunk) > _SHORT_TEXT else 1
        pieces = self._processor.encode(parts[::2], out_type=str, num_threads=threads)
        parts[::2] = map(" ".join, pieces)
        return "".join(parts).encode()

    def decoded(self, tokens: Sequence[str]) -> str:
        known = [token for token in tokens if token != "<unk>"]
        return self._processor.decode_pieces(known) if known else ""


class HuggingFace(Splitter):
    """A tokenizer.json. It adds no special tokens, and neither pads nor truncates."""

    def __init__(self, data: bytes) -> None:
        library = import_extra("tokenizers", "tokenizers", "A tokenizer.json")
        described = json.loads(data) | {"padding": None, "truncation": None}
        if described["model"].get("dropout"):  # It would split at random.
            described["model"]["dropout"] = None
        loaded = library.Tokenizer.from_str(json.dumps(described))
        is_old = not hasattr(loaded, "compile")  # Before 1.0, which Transformers may still ask for.
        self._tokenizer = loaded if is_old else loaded.compile()
        self._encode = loaded.encode_batch_fast if is_old else self._tokenizer.encode_batch

    @cached_property
    def _ids(self) -> dict[str, int]:
        ids = self._tokenizer.get_vocab(with_added_tokens=True)
        return dict(zip(map(spelled, ids), ids.values(), strict=True))

    @cached_property
    def tokens(self) -> list[str]:  # type: ignore[override]
        tokens = np.full(max(self._ids.values(), default=-1) + 1, "<unk>", object)
        tokens[list(self._ids.values())] = list(self._ids)
        return tokens.tolist()

    @cached_property
    def _lines(self) -> Vocabulary:
        """The tokens, and an empty one that makes room for a line break."""
        return Vocabulary("\n".join([*self.tokens, "", ""]).encode())

    def _spaced_batch(self, chunk: bytes) -> bytes:
        lines = chunk.decode(errors="ignore").replace("\r", "\n").split("\n")
        encoded = self._encode(lines, add_special_tokens=False)
        ends = np.cumsum(np.fromiter(map(len, encoded), np.int64, len(encoded)))
        ids = np.fromiter(chain.from_iterable(map(attrgetter("ids"), encoded)), np.int32, ends[-1])
        taken = self._lines.take(np.insert(ids, ends[:-1], len(self.tokens)))
        text, data = as_bytes(taken.data.replace(b"\n", b" ")).copy(), as_bytes(chunk)
        text[taken.offsets[ends[:-1] + np.arange(len(ends) - 1)]] = data[
            (data == 10) | (data == 13)
        ]
        return text.tobytes()

    def spaced(self, chunk: bytes) -> bytes:
        parts, start = [], 0
        while start < len(chunk):
            stop = chunk.find(b"\n", start + _BATCH_BYTES) + 1 or len(chunk)
            parts.append(self._spaced_batch(chunk[start:stop]))
            start = stop
        return b"".join(parts)

    def decoded(self, tokens: Sequence[str]) -> str:
        known = [self._ids[each] for each in tokens if each in self._ids and each != "<unk>"]
        return self._tokenizer.decode(known)
