"""JSON Lines, and JSON arrays read one element at a time."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from knflow.errors import InputError
from knflow.text.decoding import MAX_LINE_BYTES, SKIPPED, too_long
from knflow.text.records import Records, split_lines

MAX_NESTING = 200
_DECODER = json.JSONDecoder(strict=False, parse_int=float)  # No limit on a number's digits.
_SPACE = re.compile(r"[\s\ufeff]*")
_TOO_DEEP = f"nested too deeply (the limit is {MAX_NESTING} levels or more)"


def json_format(head: bytes) -> str | None:
    """`jsonl` or `json` if the text starts like one of them."""
    if re.match(rb'\s*\{[ \t]*"[^"\n]*"\s*:', head):
        return "jsonl"
    if re.match(
        rb'\s*(\[\s*\{|\{)\s*"[^"\n]*"\s*:|\s*\[\s*"(?:[^"\\\n]|\\.)*+"\s*(,\s*"|\]\s*$)', head
    ):
        return "json"
    return None


def _text_of(record: Any, line: int, records: Records) -> bytes | None:
    if isinstance(record, dict):
        names = list(record)
        at = records.find_field(names)
        if at is None:
            records.reject(line, records.no_field(names, "field"))
            return None
        record = record[names[at]]
    return records.line_of(record, line)


def _parse_line(line: bytes, number: int, records: Records) -> Any:
    """The value on one line of JSON Lines, or None if the line is blank or was skipped."""
    text = line.decode().strip("\ufeff\x1c \t")
    try:
        return _DECODER.decode(text) if text else None
    except json.JSONDecodeError as error:
        records.reject(number, f"not valid JSON ({error.msg})")
    except RecursionError:
        records.reject(number, _TOO_DEEP)
    return None


def _text_of_line(line: bytes, number: int, records: Records) -> bytes:
    if line.strip() == b"null":
        return b""
    record = _parse_line(line, number, records)
    text = _text_of(record, number, records) if record is not None or not line.strip() else None
    return SKIPPED if text is None else text


def as_json_line(text: str) -> bytes:
    return json.dumps({"text": text}, ensure_ascii=False).encode() + b"\n"


def read_json_lines(
    chunks: Iterable[bytes], records: Records, first_line: int = 1
) -> Iterator[bytes]:
    """One line of text per line of JSON."""
    for number, line in enumerate(split_lines(chunks), first_line):
        yield _text_of_line(line, number, records) + b"\n"


class _Cursor:
    """A position in JSON text that arrives in chunks of whole lines."""

    def __init__(self, name: str, chunks: Iterable[bytes]) -> None:
        self._name, self._chunks = name, iter(chunks)
        self._text, self._at, self.line = "", 0, 1

    def _extend(self) -> bool:
        """Double the unread text, so that a long value is parsed only a few times."""
        parts = [self._text[self._at :]]
        if (size := len(parts[0])) > MAX_LINE_BYTES:
            raise too_long(self._name, self.line)
        for chunk in self._chunks:
            parts.append(chunk.decode())
            if (size := size - len(parts[-1])) < 0:
                break
        self._text, self._at = "".join(parts), 0
        return len(parts) > 1

    def _move(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self._at = to

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            self._move(_SPACE.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def take(self, allowed: str) -> str:
        if not (character := self.peek()) or character not in allowed:
            raise self._invalid(f"expected {' or '.join(allowed)}")
        self._at += 1
        return character

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                unfinished = error.pos == len(self._text) or error.msg.startswith("Unterminated")
                if not unfinished:
                    self._move(error.pos)
                if not (unfinished and self._extend()):
                    raise self._invalid(error.msg) from None
            except RecursionError:
                raise self._invalid(_TOO_DEEP) from None
            else:
                self._move(end)
                return value

    def _invalid(self, problem: str) -> InputError:
        return InputError(
            f"{self._name}, line {self.line}: not valid JSON ({problem}). "
            "If the file is cut off, download it again; if it is not JSON, pass --format."
        )


def _elements(cursor: _Cursor) -> Iterator[Any]:
    while first := cursor.peek():
        if first != "[":
            yield cursor.value()
            continue
        cursor.take("[")
        more = cursor.peek() != "]" or not cursor.take("]")
        while more:
            yield cursor.value()
            more = cursor.take(",]") == ","


def read_json(chunks: Iterable[bytes], records: Records) -> Iterator[bytes]:
    """One line of text per element of a JSON array, or per object in a run of objects."""
    cursor = _Cursor(records.name, chunks)
    for record in _elements(cursor):
        text = _text_of(record, cursor.line, records)
        yield (SKIPPED if text is None else text) + b"\n"
