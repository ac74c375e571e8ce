"""Word's documents: the paragraphs of the body, with its tables and text boxes (ECMA-376)."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from knflow.text.readers import packages
from knflow.text.readers.file import CorpusFile

IS_BINARY = True
_BODY = r"word/document\d*\.xml"
_SIGNS = {"tab": " ", "ptab": " ", "br": "\r", "cr": "\r", "noBreakHyphen": "-"}
# Properties, revisions that are gone, phonetic guides, formulas, and a text box's second copy.
_UNREAD = {"pPr", "rPr", "del", "moveFrom", "rt", "oMath", "Fallback"}
_CONTAINERS = {"body", "tc", "txbxContent"}
_IMPORTED = "files inside a document, which Word turns into text when it saves it"


def detect(file: CorpusFile) -> bool:
    """Return whether the file is a zip package with the body of a Word document."""
    return packages.has_member(file, _BODY)


def _name(element: Any) -> str:
    return str(element.tag).rpartition("}")[2]


def _is_deleted_mark(element: Any) -> bool:
    """Return whether an element says that the end of its paragraph is deleted or moved away."""
    parents = [_name(parent) for parent in islice(element.iterancestors(), 3)]
    return _name(element) in ("del", "moveFrom") and parents == ["rPr", "pPr", "p"]


def _paragraphs(file: CorpusFile, events: Any) -> Iterator[str]:
    """Yield each paragraph's text. Those of a text box come before the one that holds the box."""
    begun: list[list[str]] = [[]]  # For the body and for each open cell or text box.
    goes_on = [False]  # Whether the paragraph there runs into the next.
    unread = 0
    for event, element in events:
        tag, is_end = _name(element), event == "end"
        if tag in _UNREAD:
            goes_on[-1] |= unread == 2 and not is_end and _is_deleted_mark(element)
            unread += -1 if is_end else 1
        elif unread:
            continue
        elif tag in _CONTAINERS and not is_end:
            begun.append([])
            goes_on.append(False)
        elif tag in _CONTAINERS:
            yield "".join(begun.pop())
            goes_on.pop()
        elif tag == "p" and is_end:
            if not goes_on[-1]:
                yield "".join(begun[-1])
                begun[-1] = []
            goes_on[-1] = False
        elif tag == "altChunk" and is_end:
            file.report.leave_out(f"{file.name}:altChunk", _IMPORTED)
        elif is_end:
            begun[-1].append(element.text or "" if tag == "t" else _SIGNS.get(tag, ""))
        if is_end:
            element.clear()


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield a line for each paragraph that is not blank."""
    with packages.opened(file) as package:
        name = min(filter(re.compile(_BODY).fullmatch, package.namelist()), default="the body")
        packages.check_xml(file, name, is_held_whole=True)
        with package.open(name) as body:
            events = packages.etree(file).iterparse(body, ("start", "end"), **packages.XML_SETTINGS)
            for number, text in enumerate(filter(str.strip, _paragraphs(file, events)), 1):
                yield file.line_of(text, number) + b"\n"
