"""HTML: a line for each paragraph, heading, item and cell that a browser would show."""

import re
from collections.abc import Iterable, Iterator, Mapping

from knflow.text.decoding import MAX_LINE_BYTES, too_long
from knflow.text.readers import packages
from knflow.text.readers.file import CorpusFile

_BLOCKS = re.compile(
    "address|article|aside|blockquote|body|br|button|caption|center|d[dlt]|details|dialog|div|"
    "fieldset|fig(caption|ure)|footer|form|h[1-6r]|header|legend|li|main|menu|nav|[ou]l|p|pre|"
    "section|summary|table|t[dhr]|"
    "doc|headline|seg|sentence|text"  # These are not HTML, but corpora in SGML and XML have them.
)
_UNSHOWN = {"title", "script", "style", "template", "noscript", "noframes", "iframe", "svg"}
_UNSHOWN |= {"select", "datalist", "textarea", "object", "audio", "video", "canvas", "rt", "rp"}
_START = re.compile(
    rb"(?is)\s*(?:(?:<\?xml[^>]*>|<!--.*?-->)\s*){0,9}+"
    rb"<(?:!doctype\s+html|html|head|body)\b[^>]*>\s*<"
)
_EMPTY_IN_XML = re.compile(r"(?i)<(title|script|style|textarea|iframe)\b[^<>]*/>")
_HIDING_STYLE = re.compile(r"(?i)\bdisplay\s*:\s*none|\bvisibility\s*:\s*hidden")
_SPACES = re.compile(r"[ \t\n\r\f]+")
# The parser searches all open elements for each end tag. Browsers too stop nesting at about this.
_DEEPEST = 512
_SLICE = re.compile(r"(?s).{1,2048}[^>]*>?")  # It ends where a tag does, or where the text does.


def detect(file: CorpusFile) -> bool:
    """Return whether the file starts as an HTML page does, or is named as one and has a tag."""
    is_named_so = file.suffix in ("html", "htm", "xhtml", "shtml")
    return bool(_START.match(file.head) or (is_named_so and re.search(rb"<[a-zA-Z]", file.head)))


class _Page:
    """This target for lxml's parser collects the visible lines, without building a tree."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._pieces: list[str] = []
        self._hidden = self._preformatted = 0  # How many elements deep.
        self._open: list[str] = []

    def _end_line(self) -> None:
        text, self._pieces = "".join(self._pieces), []
        for line in text.split("\n") if self._preformatted else [text]:
            self.lines += filter(str.strip, [_SPACES.sub(" ", line).strip(" ")])

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._open.append(tag)
        is_hidden = "hidden" in attributes or _HIDING_STYLE.search(attributes.get("style", ""))
        if self._hidden or tag in _UNSHOWN or (is_hidden and tag not in ("html", "body")):
            self._hidden += 1
        elif _BLOCKS.fullmatch(tag):
            self._end_line()
            if tag == "pre":
                self._preformatted += 1

    def end(self, tag: str) -> None:
        del self._open[-1:]
        if self._hidden:
            self._hidden -= 1
        elif _BLOCKS.fullmatch(tag):
            self._end_line()
            if tag == "pre":
                self._preformatted -= 1

    def data(self, text: str) -> None:
        if not self._hidden:
            self._pieces.append(text.replace("\xad", ""))  # A soft hyphen is not shown.

    def close(self) -> None:
        self._end_line()

    def overdue_end_tags(self) -> str:
        """Return tags that close the innermost elements, if too many were left open.

        What hides text stays open. In <xmp> and <plaintext>, a tag would be shown as text.
        """
        if len(self._open) <= _DEEPEST or self._open[-1] in ("xmp", "plaintext"):
            return ""
        kept = len(self._open) - self._hidden + 1 if self._hidden else 0
        return "".join(f"</{tag}>" for tag in reversed(self._open[max(kept, _DEEPEST // 2) :]))

    def take(self) -> bytes:
        """Return the lines finished since the last call, as one chunk."""
        lines, self.lines = self.lines, []
        return "".join(f"{line}\n" for line in lines).encode(errors="ignore")


def text_of(file: CorpusFile, markup: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the text of one page, which comes as chunks of UTF-8."""
    page, since_text = _Page(), 0
    parser = packages.etree(file).HTMLParser(target=page, no_network=True, huge_tree=True)
    parser.feed(" ")
    for chunk in markup:
        # Pages may be joined in one file, and the parser would stop at the end of the first.
        text = re.sub(r"(?i)</(?:html|body)\s*>", "<br>", chunk.decode(errors="replace"))
        for piece in _SLICE.findall(_EMPTY_IN_XML.sub("", text)):
            parser.feed(piece)
            if piece.endswith(">") and (tags := page.overdue_end_tags()):
                parser.feed(tags)
        if (since_text := 0 if page.lines else since_text + len(chunk)) > MAX_LINE_BYTES:
            raise too_long(file.name)
        yield page.take()
    parser.close()
    yield page.take()


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield the text that a browser would show, with a line for each block."""
    return text_of(file, file.chunks())
