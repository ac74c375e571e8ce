"""Common Crawl's WET files: the text of each page, as one record of a WARC file (ISO 28500)."""

import re
from collections.abc import Iterator
from typing import Any

from knflow.errors import InputError, import_extra
from knflow.text.decoding import MAX_LINE_BYTES, SKIPPED, too_long
from knflow.text.readers.file import CorpusFile, TextRecord
from knflow.text.refusal import Refusal
from knflow.text.report import BAD_BYTES

IS_BINARY = True
_FIELDS = {
    "url": "WARC-Target-URI",
    "date": "WARC-Date",
    "language": "WARC-Identified-Content-Language",
}


def detect(file: CorpusFile) -> bool:
    """Return whether the file starts with a WARC record's header."""
    return bool(re.match(rb"WARC/\d\.\d+\r?\n[\w-]+:", file.stream.head))


def _content(file: CorpusFile, record: Any) -> bytes:
    if not record.rec_headers.get_header("Content-Length", "").isdecimal():
        raise file.damaged("a record has no length")
    if record.length > MAX_LINE_BYTES:
        raise too_long(file.name)
    if len(content := record.raw_stream.read(record.length)) < record.length:
        raise file.damaged("a record is shorter than it says")
    return content


def _line(file: CorpusFile, content: bytes, url: str) -> bytes:
    try:
        return file.line_of(content.decode(file.options.encoding or "utf-8").strip("\r\n"), 0)
    except UnicodeDecodeError:
        if file.options.errors == "strict":
            encoding = (file.options.encoding or "utf-8").upper()
            problem = f"{file.name}: the record of {url} is not valid {encoding}."
            raise Refusal(problem, [{"errors": "skip"}]) from None
        file.report.drop(BAD_BYTES)
        return SKIPPED


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield the text of each page, with the fields `url`, `date` and `language`.

    Raises InputError if the file is damaged, or holds raw responses instead of their text.
    """
    warcio = import_extra("warcio", "documents", f"Reading {file.name}")
    try:
        for record in warcio.ArchiveIterator(file.stream, no_record_parse=True):
            if record.rec_type in ("response", "request"):
                raise InputError(
                    f"{file.name} is a WARC file of raw responses, not of their text. "
                    "Use the WET file that goes with it."
                )
            content = _content(file, record)
            if record.rec_type == "conversion":
                fields = {key: record.rec_headers.get_header(name) for key, name in _FIELDS.items()}
                yield fields, _line(file, content, fields["url"])
    except warcio.exceptions.ArchiveLoadFailed as error:
        raise file.damaged(str(error)[:80]) from None
