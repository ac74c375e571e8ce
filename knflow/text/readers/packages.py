"""Read the zipped XML inside Word, Excel and EPUB files.

None of them has a use for entities of its own, so XML that declares any is refused. Nothing is
ever fetched.
"""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from knflow.errors import InputError, import_extra
from knflow.text.archives import DAMAGE, HEAD_BYTES
from knflow.text.decoding import MAX_LINE_BYTES
from knflow.text.readers.file import CorpusFile
from knflow.text.refusal import Refusal

XML_SETTINGS = {"resolve_entities": False, "no_network": True, "load_dtd": False}
# lxml raises kinds of SyntaxError. openpyxl lets through whatever its missing parts cause.
_FAULTS = (*DAMAGE, SyntaxError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


def etree(file: CorpusFile) -> Any:
    """Import and return lxml.etree. Raises KnflowError, naming the file, if it is not installed."""
    return import_extra("lxml.etree", "documents", f"Reading {file.name}")


def has_member(file: CorpusFile, pattern: str) -> bool:
    """Return whether the file is a zip package with a member whose name matches `pattern`."""
    package = file.stream.package
    return package is not None and any(map(re.compile(pattern).fullmatch, package.namelist()))


@contextmanager
def opened(file: CorpusFile) -> Iterator[zipfile.ZipFile]:
    """Yield a file's zip archive, and turn any fault in reading it into InputError."""
    if file.stream.package is None:
        problem = f"{file.name} is not of the format {file.options.format}."
        raise Refusal(problem, [{"format": "auto"}])
    try:
        yield file.stream.package
    except _FAULTS as error:
        raise file.damaged(error) from None


def check_xml(file: CorpusFile, name: str, is_held_whole: bool) -> None:
    """Raise InputError if a member declares entities, or is too large to be held whole."""
    with opened(file) as package, package.open(name) as member:
        if b"<!ENTITY" in member.read(HEAD_BYTES).replace(b"\0", b""):
            raise InputError(
                f"{file.name}:{name} declares XML entities, which knflow does not expand. "
                "Save the document again, or save it as text."
            )
        if is_held_whole and package.getinfo(name).file_size > MAX_LINE_BYTES:
            raise InputError(
                f"{file.name}:{name} unpacks to over {MAX_LINE_BYTES >> 20} MB, the limit for one "
                "part of a document. Split the document, or save it as text."
            )


def tree_of(file: CorpusFile, name: str) -> Any:
    """Parse a whole member, and return its root element. libxml2 limits nesting to 256 levels."""
    check_xml(file, name, is_held_whole=True)
    with opened(file) as package:
        return etree(file).fromstring(package.read(name), etree(file).XMLParser(**XML_SETTINGS))
