"""Split text into subwords with a SentencePiece model.

The option `tokenizer` names that model's file. A language model keeps the file's content in the
same option, *embedded* as text, so that it is whole wherever it is copied.
"""

import base64
import binascii
import re
import zlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from knflow.errors import InputError, import_extra
from knflow.options import TextOptions
from knflow.runtime.thresholds import threshold

_EMBEDDED = "data:application/zlib;base64,"
_MOST_BYTES = 256 << 20
_SHORT_TEXT = threshold(1 << 14, 20)  # It is not worth several threads.
WORD_START = "\u2581"  # SentencePiece's sign for a space.


def is_embedded(tokenizer: str | None) -> bool:
    """Return whether a value of the option `tokenizer` needs no file: it is embedded, or None."""
    return tokenizer is None or tokenizer.startswith(_EMBEDDED)


def _embedded(tokenizer: str) -> str:
    if is_embedded(tokenizer):
        return tokenizer
    try:
        status = Path(tokenizer).stat()
        return _content(Path(tokenizer).resolve(), status.st_size, status.st_mtime_ns)
    except OSError as error:
        raise InputError(f"cannot read {tokenizer}: {error.strerror}.") from None


@lru_cache(4)
def _content(path: Path, *version: int) -> str:
    """Return a model's file as embedded text. `version` serves only as part of the cache's key."""
    with path.open("rb") as file:
        text = _EMBEDDED + base64.b64encode(zlib.compress(file.read(_MOST_BYTES))).decode()
    try:
        _processor(text)
    except InputError:
        raise InputError(
            f"{path} is not a SentencePiece model. Give --tokenizer the .model file that "
            "spm_train wrote."
        ) from None
    return text


def with_embedded_tokenizer(options: TextOptions) -> TextOptions:
    """Return the options with the content of the tokenizer's file in place of its name.

    Raises InputError if the file cannot be read or is not a SentencePiece model.
    """
    return replace(options, tokenizer=options.tokenizer and _embedded(options.tokenizer))


@lru_cache(4)
def _processor(embedded: str) -> Any:
    library = import_extra("sentencepiece", "sentencepiece", "--unit sentencepiece")
    try:
        packed = base64.b64decode(embedded.removeprefix(_EMBEDDED))
        processor = library.SentencePieceProcessor()
        processor.LoadFromSerializedProto(zlib.decompressobj().decompress(packed, _MOST_BYTES))
    except (RuntimeError, OSError, ValueError, binascii.Error, zlib.error):
        raise InputError(
            "the model's tokenizer is damaged. Build or copy the model again."
        ) from None
    return processor


def spaced_pieces(text: str, tokenizer: str) -> str:
    """Return text with a space between each two subwords. Its line breaks stay."""
    parts = re.split(r"([\r\n])", text.encode(errors="ignore").decode())
    processor, lines = _processor(_embedded(tokenizer)), parts[::2]
    threads = -1 if len(text) > _SHORT_TEXT else 1
    parts[::2] = map(" ".join, processor.encode(lines, out_type=str, num_threads=threads))
    return "".join(parts)
