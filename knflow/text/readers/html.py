"""HTML: a line for each paragraph, heading, item and cell that a browser would show.

Lexbor parses it by the HTML standard. That takes the whole text into a tree, in a time that grows
with the square of its depth. So a page is parsed in pieces, each of which starts by opening the
elements that the one before left open.
"""

import re
from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

from knflow.runtime.thresholds import threshold
from knflow.text.decoding import MAX_LINE_BYTES, too_long
from knflow.text.readers.file import CorpusFile

_BLOCKS = (
    "address,article,aside,blockquote,br,button,caption,center,dd,details,dialog,div,dl,dt,"
    "fieldset,figcaption,figure,footer,form,h1,h2,h3,h4,h5,h6,header,hr,legend,li,main,menu,nav,"
    "ol,option,p,pre,section,summary,table,td,th,tr,ul,xmp,"
    "doc,headline,seg,sentence,text"  # These are not HTML, but corpora in SGML and XML have them.
)
_UNSHOWN = (
    "title,script,style,template,noembed,noframes,iframe,svg,select,datalist,textarea,object,"
    "audio,video,canvas,rt,rtc,rp,annotation,annotation-xml"
)
_OTHERS = (
    "a,abbr,b,big,body,cite,code,em,font,head,html,i,img,input,label,link,meta,q,ruby,s,small,"
    "span,strong,sub,sup,tbody,thead,tt,u"
)
_START = re.compile(
    rb"(?is)\s*(?:(?:<\?xml[^>]*>|<!--.*?-->)\s*){0,9}+"
    rb"<(?:!doctype\s+html|html|head|body)\b[^>]*>\s*<"
)
_REWRITES = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        (r"<(title|script|style|textarea|iframe)\b[^<>]*/>", ""),  # It would never be closed.
        (r"<(/?)noscript\b", r"<\1noembed"),  # As in a browser that runs scripts.
        # Pages may be joined in one file, so none of them may end it.
        (r"</(?:html|body)\s*>|</?frameset\b[^<>]*>", "<br>"),
        (r"<t[dh]\b[^<>]*>", r"\g<0><br>"),  # Outside a table, these tags would be ignored.
    )
]
_XML_SYNTAX = re.compile(
    r"(?s)<!\[CDATA\[(?P<text>.*?)\]\]>|<!--.*?-->|<\?.*?\?>|<!DOCTYPE[^<>\[]*\[.*?\]\s*>|"
    r"""<(?P<end>/?)(?:[\w.-]+:|(?=[^<>]*/>))(?P<tag>[\w.-]+)(?P<rest>(?:[^<>"']|"[^"<]*"|'[^'<]*')*+)>"""
)
_HIDING_STYLE = re.compile(r"(?i)\bdisplay\s*:\s*none|\bvisibility\s*:\s*hidden")
_SPACES = re.compile(r" [ \t\n\r\f]+|[\t\n\r\f][ \t\n\r\f]*")
_PIECE = threshold(1 << 16, 40)  # Characters.
_CUT = re.compile(r"[<\n]")
_DEEPEST = 256  # So many open elements are carried into the next piece.
_END_OF_PIECE = '<template id="knflow-end"></template>'  # It may stand anywhere, even in a table.
_BREAK = "\0"  # The parser never gives this character.


def detect(file: CorpusFile) -> bool:
    """Return whether the file starts as an HTML page does, or is named as one and has a tag."""
    is_named_so = file.suffix in ("html", "htm", "xhtml", "shtml")
    return bool(_START.match(file.head) or (is_named_so and re.search(rb"<[a-zA-Z]", file.head)))


def foreign_element(markup: bytes) -> str | None:
    """Return the first element that HTML lacks, if such elements hold much of the text."""
    known = f"{_BLOCKS},{_UNSHOWN},{_OTHERS}".split(",")
    tags = re.findall(
        r"<([a-z][\w:-]{0,30})[^<>]*>[ \t]*[^<\s]", markup.decode(errors="ignore").lower()
    )
    foreign = [tag for tag in tags if tag not in known]
    return foreign[0] if len(foreign) > 0.1 * len(tags) else None


def _in_html_syntax(found: re.Match[str]) -> str:
    """Return HTML for what only XML has: CDATA, a prefix, or any element that closes itself."""
    if not (tag := found["tag"]):
        return escape(found["text"] or "")
    is_empty = found["rest"].endswith("/") and tag != "br"  # To HTML, </br> is a second break.
    return f"<{found['end']}{tag}{found['rest']}>" + f"</{tag}>" * is_empty


def _is_hidden(element: Any) -> bool:
    attributes = element.attributes
    is_hidden = "hidden" in attributes or _HIDING_STYLE.search(attributes.get("style") or "")
    return bool(is_hidden) and element.tag not in ("html", "body")


def _start_tags(still_open: list[Any]) -> str:
    """Return the tags that open these elements again. Of very many, the innermost stay closed."""
    hiding = [each for each in still_open[_DEEPEST:] if _is_hidden(each)][:1]
    tags = (
        f"<{each.tag} knflow-open{' hidden' * _is_hidden(each)}>"
        for each in still_open[:_DEEPEST] + hiding
    )
    return "".join(tags) + "<!---->"  # A line feed right after <pre> would be dropped.


def _parsed(markup: str, is_last: bool) -> tuple[str, str] | None:
    """Return a piece's text with _BREAK between its lines, and the tags that start the next piece.

    Returns None if the piece ends within a tag, a comment or a script.
    """
    from selectolax.lexbor import LexborHTMLParser

    tree: Any = LexborHTMLParser(markup + _END_OF_PIECE * (not is_last))
    still_open = []
    if not is_last:
        if (element := tree.css_first("template#knflow-end")) is None:
            return None
        while (element := element.parent).is_element_node:
            still_open.append(element)
    start_tags, open_ids = _start_tags(still_open[::-1]), {each.mem_id for each in still_open}
    # From the last to the first, so that no element is touched after one around it is gone.
    for element in reversed(tree.css(f":is({_UNSHOWN},[hidden],[style])")):
        if element.tag in _UNSHOWN.split(",") or _is_hidden(element):
            element.decompose(recursive=False)
    for element in tree.css(_BLOCKS):
        if "knflow-open" not in element.attrs:
            element.insert_before(_BREAK)
        if element.mem_id not in open_ids:
            element.insert_after(_BREAK)
    for element in reversed(tree.css("pre,xmp,plaintext")):
        element.replace_with(element.text().replace("\n", _BREAK))
    return tree.root.text().replace("\xad", ""), start_tags  # A soft hyphen is not shown.


def _texts(file: CorpusFile, markup: Iterable[bytes], is_xml: bool) -> Iterator[str]:
    """Yield the text of each piece of a page, with _BREAK between its lines."""

    def as_html(piece: str) -> str:
        piece = _XML_SYNTAX.sub(_in_html_syntax, piece) if is_xml else piece
        for pattern, replacement in _REWRITES:
            piece = pattern.sub(replacement, piece)
        return piece

    waiting, start_tags, size = "", "", _PIECE
    for chunk in markup:
        waiting, start = waiting + chunk.decode(errors="replace"), 0
        while cut := _CUT.search(waiting, start + size):
            piece = as_html(waiting[start : cut.start()])
            is_whole = not (is_xml and re.search(r"<!\[CDATA\[|<\?|<!DOCTYPE[^<>]*\[", piece))
            if is_whole and (found := _parsed(start_tags + piece, is_last=False)):
                (text, start_tags), start, size = found, cut.start(), _PIECE
                yield text
            else:
                size *= 2
        if len(waiting := waiting[start:]) > MAX_LINE_BYTES:
            raise too_long(file.name)
    yield (_parsed(start_tags + as_html(waiting), is_last=True) or [""])[0] + _BREAK


def text_of(file: CorpusFile, markup: Iterable[bytes], is_xml: bool = False) -> Iterator[bytes]:
    """Yield the text of one page, which comes as chunks of UTF-8. XHTML `is_xml`."""
    begun: list[str] = []
    size = 0
    for text in _texts(file, markup, is_xml):
        lines, has_break, rest = text.rpartition(_BREAK)
        if has_break:
            found = _SPACES.sub(" ", "".join([*begun, lines])).split(_BREAK)
            yield "".join(f"{line.strip(' ')}\n" for line in found if line.strip()).encode()
            begun, size = [], 0
        begun.append(rest)
        if (size := size + len(rest)) > MAX_LINE_BYTES:
            raise too_long(file.name)


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield the text that a browser would show, with a line for each block."""
    is_xml = file.suffix == "xhtml" or file.head.lstrip().startswith(b"<?xml")
    return text_of(file, file.chunks(), is_xml)
