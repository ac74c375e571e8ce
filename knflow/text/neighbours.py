"""Find the encoding of the files in a folder or archive, for one that is too short to tell."""

import codecs
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from knflow.errors import InputError
from knflow.runtime import system
from knflow.text import detection
from knflow.text.archives import ByteStream, unwrap
from knflow.text.sources import STDIN_NAME, Source

_MOST_FILES, _ENOUGH_VOTES, _ENOUGH_BYTES = 200, 5, 25


def _heads(sources: list[Source], folder: str) -> Iterator[bytes]:
    for source in sources:
        # A pipe has no size, and must not be read twice.
        if folder in (source.name, os.path.dirname(source.name)) and source.size:
            with suppress(OSError, InputError), source.open() as file:
                yield from (stream.head for stream in unwrap(ByteStream(source.name, file)))


def encoding_of_the_shell() -> str | None:
    """Return the legacy encoding in which the shell's `echo` writes to a pipe, or else None."""
    with suppress(LookupError):
        name = detection.superset_of(codecs.lookup(system.shell_encoding()).name)
        return None if name in ("utf-8", "ascii") else name
    return None


def encoding_in(sources: list[Source], folder: str) -> str | None:
    """Return the encoding that the first files in a folder or archive share, or else None.

    Only files whose own encoding is clear have a vote. If they are UTF-8, the result is None.
    """
    if any(source.name == STDIN_NAME for source in sources) and folder in ("", STDIN_NAME):
        return encoding_of_the_shell()
    heads = islice(_heads(sources, folder), _MOST_FILES)
    samples = (detection.telling_sample(head) for head in heads if not detection.is_binary(head))
    telling = (each for each in samples if detection.bytes_beyond_ascii(each) >= _ENOUGH_BYTES)
    guesses = map(detection.plausible_encodings, telling)
    votes = set(islice((found[0] for found in guesses if len(found) == 1), _ENOUGH_VOTES))
    return votes.pop() if len(votes) == 1 and "utf-8" not in votes else None
