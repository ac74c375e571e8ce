"""Split text into subwords with a tokenizer from a file: SentencePiece's, or Hugging Face's.

The option `tokenizer` names that file. A language model keeps the file's content in the same
option, *embedded* as text, so that it is whole wherever it is copied.
"""

import base64
import operator
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

from knflow.errors import InputError, KnflowError
from knflow.options import TextOptions
from knflow.text.subword_splitters import HuggingFace, SentencePiece, Splitter

_EMBEDDED = "data:application/zlib;base64,"
_MOST_BYTES = 256 << 20
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')
SUBWORD_SIGNS = ("\u2581", "Ġ", "##")  # Many tokens of SentencePiece, GPT-2 and BERT start so.


def is_embedded(tokenizer: str | None) -> bool:
    """Return whether a value of the option `tokenizer` needs no file: it is embedded, or None."""
    return tokenizer is None or tokenizer.startswith(_EMBEDDED)


def tokenizer_file(name: str) -> str:
    """Return the file that --tokenizer names. A folder stands for its tokenizer.json."""
    return os.path.join(name, "tokenizer.json") if os.path.isdir(name) else name


def _embedded(tokenizer: str) -> str:
    if is_embedded(tokenizer):
        return tokenizer
    try:
        status = (path := Path(tokenizer_file(tokenizer))).stat()
        return _content(path.resolve(), path, status.st_size, status.st_mtime_ns)
    except OSError as error:
        raise InputError(f"cannot read {tokenizer_file(tokenizer)}: {error.strerror}.") from None


@lru_cache(4)
def _content(path: Path, name: Path, *version: int) -> str:
    """Return a tokenizer's file as embedded text. `version` serves only as the cache's key."""
    with path.open("rb") as file:
        text = _EMBEDDED + base64.b64encode(zlib.compress(file.read(_MOST_BYTES))).decode()
    try:
        _splitter(text)
    except InputError as error:
        raise InputError(
            f"{name} is not a SentencePiece model, nor a tokenizer.json ({error.__cause__}). Give "
            "--tokenizer the .model file that spm_train wrote, or a tokenizer.json."
        ) from None
    return text


@lru_cache(4)
def _splitter(embedded: str) -> Splitter:
    try:
        packed = base64.b64decode(embedded.removeprefix(_EMBEDDED))
        data = zlib.decompressobj().decompress(packed, _MOST_BYTES)
        return HuggingFace(data) if _JSON.match(data) else SentencePiece(data)
    except KnflowError:
        raise
    except Exception as error:  # The tokenizers library raises nothing narrower.
        message = "the model's tokenizer is damaged. Build or copy the model again."
        raise InputError(message) from error


def splitter_of(tokenizer: str) -> Splitter:
    """Return the tokenizer that the option names or holds. Raises InputError if it is none."""
    return _splitter(_embedded(tokenizer))


def unit_of(tokenizer: str) -> str:
    """Return the unit that goes with a tokenizer."""
    return "sentencepiece" if isinstance(splitter_of(tokenizer), SentencePiece) else "tokenizer"


def with_embedded_tokenizer(options: TextOptions) -> TextOptions:
    """Return the options with the content of the tokenizer's file in place of its name.

    Raises InputError if the file cannot be read or is no tokenizer.
    """
    return replace(options, tokenizer=options.tokenizer and _embedded(options.tokenizer))


def spaced_pieces(text: str, tokenizer: str) -> str:
    """Return text with a space between each two subwords. Its line breaks stay."""
    return splitter_of(tokenizer).spaced(text.encode(errors="ignore")).decode()


def decoded_after(text: str, tokens: Sequence[str], tokenizer: str) -> str:
    """Return the plain text that some subwords add to a text.

    A subword's spacing depends on what is before it. Bytes that make no character are left out.
    """
    splitter = splitter_of(tokenizer)
    before = re.findall(r"[^ \r\n]+", spaced_pieces(text[-100:].rstrip(), tokenizer))
    start, whole = splitter.decoded(before), splitter.decoded([*before, *tokens])
    shared = sum(takewhile(bool, map(operator.eq, start, whole)))
    return whole[shared:].replace("\ufffd", "")
