"""fastText's training files: text with words such as __label__sport, which are its labels."""

import re
from collections.abc import Iterator

from knflow.text.readers.file import SPACE, WORD, CorpusFile, TextRecord

KEEPS_LINES = True
# Its own recipes put a comma after the labels at the start.
_LABEL = re.compile(
    rb"(?m)^(?:__label__%s%s*)+(?:,%s+)?|%s+__label__%s" % (WORD, SPACE, SPACE, SPACE, WORD)
)


def detect(file: CorpusFile) -> bool:
    """Return whether most of the first lines start or end with a label."""
    return b"__label__" in file.head and file.share_of(r"__label__\S|.*\s__label__\S+\s*$") >= 0.8


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield the lines without their labels."""
    return (_LABEL.sub(b"", chunk) for chunk in file.chunks())


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield each line without its labels, which go into the field `labels`."""
    for line in file.lines():
        labels = re.findall(r"(?<!\S)__label__(\S+)", line.decode())
        yield {"labels": labels}, _LABEL.sub(b"", line)
