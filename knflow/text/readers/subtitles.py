"""Subtitles and lyrics: a line for each cue, or for each speaker in it.

This module reads SubRip (.srt) and WebVTT, `substation` reads ASS and SSA, and `lyrics` LRC.
"""

import html
import re
from collections.abc import Iterator

from knflow.text.readers import lyrics, substation
from knflow.text.readers.file import CorpusFile

_TIME = r"(?:\d+:)?\d\d?:\d\d?(?:[,.:]\d{1,3})?"
_TIMING = re.compile(rf"\s*{_TIME}\s*-->\s*{_TIME}(?:\s+\w+:\S+)*\s*$")
_NOT_CUE = re.compile(r"\ufeff?(?:WEBVTT|NOTE|STYLE|REGION)(?:\s|$)")
_MARKUP = re.compile(
    rf"(?i)<rt(?:[.\s][^<>]*)?>.*?(?:</(?:rt|ruby)>|$)|"
    rf"</?(?:[biusc]|font|v|lang|ruby)(?:[.\s][^<>]*)?>|<{_TIME}>"
    r"|\{\\[^{}]*\}|\{/?[biu]\}"
)
_ENTITY = re.compile(r"&#?\w+;")
_NEW_SPEAKER = re.compile(r"(?:<[^<>]*>)*[-–—]|<v[ .]")


def detect(file: CorpusFile) -> bool:
    """Return whether the file starts as subtitles do, or is named as subtitles and has a cue."""
    if substation.detect(file) or lyrics.detect(file):
        return True
    if b"-->" not in file.head and b"WEBVTT" not in file.head:
        return False
    lines = [line.strip() for line in file.sample[:2]] or [""]
    if re.match(r"WEBVTT(?:[ \t]|$)", lines[0]):
        return lines[0] == "WEBVTT" or any(map(_TIMING.match, file.sample))
    is_first_cue = _TIMING.match(lines[0]) or (lines[0].isdecimal() and _TIMING.match(lines[-1]))
    return bool(
        is_first_cue or (file.suffix in ("srt", "vtt") and any(map(_TIMING.match, file.sample)))
    )


def _cues(text: str, is_vtt: bool) -> Iterator[list[str]]:
    """Yield each cue's lines. In SubRip, a cue may have a blank line in it, or none after it."""
    for block in re.split(r"\n{2,}" if is_vtt else r"\n\s*\n", text):
        lines = block.strip("\n").split("\n")
        cue: list[str] = []
        timings = [bool(_TIMING.match(line)) for line in lines]
        is_text = not (is_vtt and _NOT_CUE.match(lines[0]))
        for place, line in enumerate(lines):
            is_name = (is_vtt and place == 0) or line.strip("\ufeff ").isdecimal()
            if timings[place]:
                yield cue
                cue, is_text = [], True
            elif is_text and line.strip() and not (is_name and any(timings[place + 1 : place + 2])):
                cue += filter(None, re.split(r"(?<=\S)\s*(?=<v[ .])", line.strip()))
        yield cue


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield the spoken lines, without timings, markup, or the repeats of rolling captions."""
    if substation.detect(file):
        return substation.chunks(file)
    has_cues = any(map(_TIMING.match, file.sample))
    return lyrics.chunks(file) if not has_cues and lyrics.has_times(file) else _cue_chunks(file)


def _cue_chunks(file: CorpusFile) -> Iterator[bytes]:
    is_vtt = file.head.lstrip().startswith(b"WEBVTT")
    # Captions that roll, as YouTube's automatic ones, start each cue with the last one's line.
    rolls, last = bool(re.search(rb"<[\d:.]+><c>", file.head)), ""
    for block in file.blocks():
        spoken: list[str] = []
        for cue in _cues(block.decode(), is_vtt):
            for place, line in enumerate(cue):
                text = _ENTITY.sub(lambda found: html.unescape(found[0]), _MARKUP.sub("", line))
                if rolls and text == last:
                    continue
                if rolls or not place or _NEW_SPEAKER.match(line):
                    spoken.append("")
                spoken[-1], last = " ".join([*spoken[-1].split(), *text.split()]), text
        yield "".join(f"{line}\n" for line in spoken if line).encode(errors="ignore")
