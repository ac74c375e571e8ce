"""SubStation Alpha, plain (.ssa) and advanced (.ass), for the format `subtitles`.

pysubs2 is not used. It ignores the Format line, so it cuts texts at their commas in a script with
other fields, and it drops a whole line that has a drawing in it.
"""

import re
from collections.abc import Iterator

from knflow.text.readers.file import CorpusFile

_START = re.compile(rb"(?i)\s*(?:[;!].*\n\s*)*\[(?:Script Info|V4\+? Styles|Events)\][ \t]*\n")
_EVENT = re.compile(rb"(?im)^Dialogue:[^,\n]*,\s*\d+:\d\d:\d\d")
_LINE = re.compile(r"(?im)^[ \t]*(Format|Dialogue):(.*)")
_USUAL_FIELDS = 10
# A drawing lasts from a tag \p1, or a higher one, to the tag \p0.
_DRAWING = re.compile(r"\{[^{}]*\\p[1-9][^{}]*\}.*?(?=\{[^{}]*\\p0|$)")
_OVERRIDES = re.compile(r"(?<!\\)\{[^{}]*\}")  # Or a comment.
_NEW_SPEAKER = re.compile(r"\\N\s*(?=[-–—])")


def detect(file: CorpusFile) -> bool:
    """Return whether the file starts as a script does, or has its events and is named as one."""
    if _START.match(file.head):
        return bool(
            re.search(rb"(?im)^ScriptType:|^Format:.*,", file.head) or _EVENT.search(file.head)
        )
    is_named_so = file.suffix in ("ass", "ssa") or file.options.format == "subtitles"
    return is_named_so and bool(_EVENT.search(file.head))


def _spoken(text: str) -> list[str]:
    text = _NEW_SPEAKER.sub("\n", _OVERRIDES.sub("", _DRAWING.sub("", text)))
    text = re.sub(r"\\(?=[{}])", "", re.sub(r"\\[Nnh]", " ", text))
    return [" ".join(line.split()) for line in text.split("\n") if line.strip()]


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield a line for each event. One that is drawn again at once, as a second layer, is one."""
    width, last = _USUAL_FIELDS, None
    for chunk in file.chunks():
        lines: list[str] = []
        for kind, rest in _LINE.findall(chunk.decode()):
            if kind.lower() == "format":
                width = rest.count(",") + 1 if rest.lower().rstrip().endswith("text") else width
            elif len(fields := rest.split(",", width - 1)) < width:
                file.reject(None, f"an event has {len(fields)} of its {width} fields")
            elif last != (last := (re.findall(r"\d:\d\d:[\d.]+", rest)[:2], _spoken(fields[-1]))):
                lines += last[1]
        yield "".join(f"{line}\n" for line in lines).encode()
