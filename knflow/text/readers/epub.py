"""EPUB 2 and 3: the pages in the order of the spine, without the table of contents."""

import posixpath
from collections.abc import Iterator
from urllib.parse import unquote

from knflow.errors import InputError
from knflow.text.archives import ByteStream
from knflow.text.decoding import Decoder
from knflow.text.readers import html, packages
from knflow.text.readers.file import CorpusFile

IS_BINARY = True
_CONTAINER, _ENCRYPTION = "META-INF/container.xml", "META-INF/encryption.xml"


def detect(file: CorpusFile) -> bool:
    """Return whether the file is a zip package with EPUB's container.xml."""
    return packages.has_member(file, _CONTAINER)


def _pages(file: CorpusFile) -> list[str]:
    root = packages.tree_of(file, _CONTAINER).find(".//{*}rootfile").attrib["full-path"]
    book = packages.tree_of(file, root)
    items = {item.get("id"): item for item in book.iterfind("{*}manifest/{*}item")}
    spine = [items[entry.get("idref")] for entry in book.iterfind("{*}spine/{*}itemref")]
    return [
        posixpath.normpath(posixpath.join(posixpath.dirname(root), unquote(item.attrib["href"])))
        for item in spine
        if "html" in item.get("media-type", "html")
        and "nav" not in item.get("properties", "").split()
    ]


def _encrypted(file: CorpusFile) -> set[str]:
    if not packages.has_member(file, _ENCRYPTION):
        return set()
    references = packages.tree_of(file, _ENCRYPTION).iterfind(".//{*}CipherReference")
    return {unquote(each.get("URI", "")) for each in references}


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield the text of each page, which is XHTML. Raises InputError if a page is encrypted."""
    with packages.opened(file) as package:
        if _encrypted(file).intersection(pages := _pages(file)):
            raise InputError(f"{file.name} is encrypted (DRM). Use a copy that is not.")
        for name in pages:
            packages.check_xml(file, name, is_held_whole=False)
            with package.open(name) as member:
                page = ByteStream(f"{file.name}:{name}", member)
                yield from html.text_of(file, Decoder(page, file.options, file.report), is_xml=True)
