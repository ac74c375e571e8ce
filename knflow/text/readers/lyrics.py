"""Lyrics in LRC, for the format `subtitles`: times before each line, and perhaps each word."""

import re
from collections.abc import Iterator

from knflow.text.readers.file import CorpusFile

_TIME = r"\d{1,3}:\d\d?(?:[.:]\d{1,3})?"
_ABOUT = r"\[(?:ti|ar|al|au|by|re|ve|la|lr|id|offset|length|tool|hash|sign|qq|total|kana|#)\s*:.*\]"
_CREDITS = r'\{"t":.*\}'  # As NetEase writes them.
_NOT_SUNG = re.compile(
    rf"(?im)^[ \t]*(?:{_ABOUT}|\[[a-z_]+:[^\]\n]*\]|{_CREDITS})[ \t]*$|"
    rf"\[{_TIME}\]|<{_TIME}>"
)


def has_times(file: CorpusFile) -> bool:
    """Return whether any of the file's first lines starts with a time in brackets."""
    return file.share_of(rf"\s*\[{_TIME}\]") > 0


def detect(file: CorpusFile) -> bool:
    """Return whether the file has times, and is named .lrc or has hardly any other lines.

    Logs and transcripts have times too, but neither LRC's tags nor its hundredths of a second.
    """
    if file.suffix != "lrc" and not file.head.lstrip().startswith(b"["):
        return False
    if file.suffix == "lrc" or file.share_of(rf"(?i)\s*{_ABOUT}\s*$") > 0:
        return has_times(file)
    return len(file.sample) > 1 and file.share_of(r"\s*\[\d\d:\d\d\.\d\d\d?\]") >= 0.9


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield each line once, however many times it has."""
    for chunk in file.chunks():
        lines = map(str.split, _NOT_SUNG.sub("", chunk.decode()).split("\n"))
        yield "".join(f"{' '.join(words)}\n" for words in lines if words).encode()
