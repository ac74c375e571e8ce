"""Transcripts with an utterance's id before its words: Kaldi's `text`, LibriSpeech, AISHELL."""

import re
from collections.abc import Iterator

from knflow.text.decoding import SKIPPED
from knflow.text.readers.file import SPACE, WORD, CorpusFile, TextRecord, split_lines

KEEPS_LINES = True
_ID = re.compile(rb"(?m)^(?!%s)%s*%s%s*" % (SKIPPED, SPACE, WORD, SPACE))
_LOOKS_LIKE_ID = re.compile(r"(?a)(?=\D*\d)[A-Za-z\d][\w.-]*[A-Za-z\d]")
# Years, dates, sums, versions, sections, and a number with a unit or a word.
_LOOKS_LIKE_TEXT = re.compile(
    r"(?i)v?[\d.]+|\d{4}-\d\d?(-\d\d?)?|\d\d?-\w{1,3}-(19|20)?\d\d|\d+-\d+|\d+(-?[a-z]+)+"
)
_USUAL_NAME = re.compile(r"(?:^|[/:\\])text(?:\.gz)?$|\.trans\.txt|transcript[^/\\]*$")


def detect(file: CorpusFile) -> bool:
    """Return whether the first lines each start with a different utterance id.

    The ids must also be long and alike, unless the file has a transcript's usual name.
    """
    if not (file.sample and _LOOKS_LIKE_ID.fullmatch((file.sample[0].split() or [""])[0])):
        return False
    rows = [line.split(None, 1) for line in file.sample if line.strip()]
    ids = [row[0] for row in rows]
    if len(set(ids)) < len(ids) or not all(map(_LOOKS_LIKE_ID.fullmatch, ids)):
        return False
    has_words = 2 * sum(len(row) > 1 and "\t" not in row[1].strip() for row in rows) > len(rows)
    if not has_words or 2 * sum(map(bool, map(_LOOKS_LIKE_TEXT.fullmatch, ids))) > len(ids):
        return False
    is_long = all(len(each) >= 8 and len(re.findall(r"\d", each)) >= 4 for each in ids)
    shapes = {re.sub("[A-Za-z]+", "a", re.sub(r"\d+", "0", each)) for each in ids}
    is_alike = len(shapes) <= 1 + len(ids) // 20 or len({each[:3] for each in ids}) == 1
    return bool(_USUAL_NAME.search(file.name)) or (len(ids) >= 3 and is_long and is_alike)


def _checked(file: CorpusFile) -> Iterator[bytes]:
    return file.chunks_like_the_first("kaldi", rb"%s*+(?![\w.-]*\d)\S" % SPACE, 0)


def chunks(file: CorpusFile) -> Iterator[bytes]:
    """Yield the lines without their ids."""
    return (_ID.sub(b"", chunk) for chunk in _checked(file))


def records(file: CorpusFile) -> Iterator[TextRecord]:
    """Yield each line without its id, which goes into the field `id`."""
    for line in split_lines(_checked(file)):
        found = _ID.match(line)
        yield ({"id": found[0].decode().strip()}, line[found.end() :]) if found else (None, line)
