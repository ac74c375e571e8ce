"""Turn the strings that a program passes to the library into chunks for the tokeniser."""

import logging
import os
import reprlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from knflow.errors import OptionError
from knflow.options import ReadOptions
from knflow.runtime.arguments import is_table
from knflow.runtime.thresholds import threshold

Lines = Iterable[str] | os.PathLike[str]  # Text, or the path of a file that has it.
_FIRST_LINES, _CHUNK_CHARACTERS = threshold(64, 2), threshold(1 << 16, 50)


def as_line(text: str) -> bytes:
    """Return a text as one line for the tokeniser. Its own line breaks separate sentences."""
    return text.replace("\n", "\r").encode(errors="surrogatepass") + b"\n"


def _file_chunks(paths: Iterable[os.PathLike[str]], unit: str) -> Iterator[bytes]:
    from knflow.text.reader import Reader
    from knflow.text.sources import find_sources

    return Reader(find_sources(paths), ReadOptions(), warns=True, unit=unit).chunks()


def chunks_of(lines: Lines, unit: str = "char") -> Iterator[bytes]:
    """Yield strings as chunks for the tokeniser, with a line for each string.

    A single string is split at its line feeds. A `Path`, or a list of those, is read as a corpus
    of this `unit`. Raises OptionError for a table, and if a line is not a str.
    """
    if is_table(lines):
        raise OptionError(
            f"a {type(lines).__name__} is a table, and not lines of text. Pass its column of text, "
            'as in df["text"].'
        )
    given: Any = lines if isinstance(lines, list | tuple) else [lines]
    if given and all(isinstance(each, os.PathLike) for each in given):
        yield from _file_chunks(given, unit)
        return
    if isinstance(lines, str) and os.path.isfile(lines[:4096]):
        logging.getLogger("knflow").warning(
            "%r is taken as the text itself. To read that file, pass pathlib.Path(%r)",
            *[lines] * 2,
        )
    texts: Any = lines.removesuffix("\n").split("\n") if isinstance(lines, str) else lines
    try:
        rest = iter(texts.to_pylist() if hasattr(texts, "to_pylist") else texts)  # As in Arrow.
    except TypeError:
        raise OptionError(
            f"{reprlib.repr(lines)} is not text. Give a str, several, or a file's pathlib.Path."
        ) from None
    count = _FIRST_LINES
    while batch := list(islice(rest, count)):
        try:
            text = "\n".join([*batch, ""])
        except TypeError:
            raise OptionError(
                "every line must be a str. Decode bytes, and drop missing values."
            ) from None
        count = min(len(batch) * _CHUNK_CHARACTERS // len(text) + 1, 8 * count)
        plain = text.count("\n") == len(batch)
        yield text.encode(errors="surrogatepass") if plain else b"".join(map(as_line, batch))
