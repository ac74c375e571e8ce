"""Read an ARPA file, as any toolkit or editor leaves it."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from knflow.errors import InputError, ModelError
from knflow.estimate.listing import Listing, assemble, distinct_rows
from knflow.estimate.tables import rounded
from knflow.formats.arpa_writer import COMMENT, IMPOSSIBLE
from knflow.formats.info import ModelInfo
from knflow.formats.parsing import split_arpa_lines
from knflow.formats.parts import ModelParts
from knflow.options import MAX_ORDER, ReadOptions, TextOptions
from knflow.runtime.arrays import Floats, Ids, Integers, as_bytes
from knflow.text.decoding import count_lines
from knflow.text.reader import Reader
from knflow.text.sources import find_sources
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, UNK
from knflow.text.vocabulary import Vocabulary

MISSING_UNK = -100.0  # What KenLM assumes.
_ROUNDING = 1e-3  # Some toolkits round a probability of one to a little more.
_HEADING = re.compile(rb"\\(data\\|end\\|\d{1,3}-grams:)[ \t]*\n", re.IGNORECASE)


@dataclass
class _Section:
    """The rows under one heading, in the pieces in which they were read."""

    n: int
    line: int
    numbers: list[Floats] = field(default_factory=lambda: [np.empty((0, 2))])
    lines: list[Integers] = field(default_factory=lambda: [np.empty(0, np.int64)])
    ids: list[Ids] = field(default_factory=lambda: [np.empty(0, np.int32)])
    words: list[bytes] = field(default_factory=list)


def _segments(chunks: Iterable[bytes]) -> Iterator[tuple[bytes | None, bytes, int]]:
    """Headings and the runs of lines between them: (heading or None, lines, line number)."""
    line = 1
    for chunk in chunks:
        start = 0
        for match in _HEADING.finditer(chunk):
            begins = chunk.rfind(b"\n", 0, match.start()) + 1
            if not chunk[begins : match.start()].strip():
                yield None, chunk[start:begins], line
                line += count_lines(chunk[start:begins])
                yield match[1].lower(), b"", line
                start, line = match.end(), line + 1
        yield None, chunk[start:], line
        line += count_lines(chunk[start:])


class _Parser:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.declared: list[int] = []
        self.section: _Section | None = None
        self.listings: list[Listing] = []
        self.info: ModelInfo | None = None
        self.vocabulary = Vocabulary.of([])
        self.has_end = True

    def fail(self, line: int, problem: str) -> ModelError:
        return ModelError(
            f"{self.path}, line {line}: {problem}. Mend the file, or export it again."
        )

    def parse(self, chunks: Iterable[bytes]) -> None:
        started, line = False, 1
        for heading, text, line in _segments(chunks):
            if not started:
                started = heading == b"data\\"
                self._read_comment(text, line)
            elif heading is None and self.section is None:
                self._read_counts(text, line)
            elif heading is None:
                self._read_rows(text, line)
            elif self._next_section(heading, line):
                return
        if not started:
            raise ModelError(
                f"{self.path} is not a model: it is neither .knm nor SQLite, and has no \\data\\ "
                "line as ARPA does. Name a model file or an output folder."
            )
        raise self.fail(
            line + count_lines(text) - 1, "the file ends before \\end\\, so it is cut off"
        )

    def _read_comment(self, text: bytes, line: int) -> None:
        if line == 1 and text.startswith(COMMENT):
            try:
                self.info = ModelInfo.from_json(json.loads(text[len(COMMENT) : text.index(b"\n")]))
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
                raise self.fail(1, "knflow's comment is damaged; delete that line") from None

    def _read_counts(self, text: bytes, first_line: int) -> None:
        for line, content in enumerate(text.split(b"\n"), first_line):
            match = re.fullmatch(
                rb"\s*ngram\s+(\d{1,3})\s*=\s*(\d{1,18})\s*", content, re.IGNORECASE
            )
            if match and int(match[1]) == len(self.declared) + 1 <= MAX_ORDER:
                self.declared.append(int(match[2]))
            elif match and int(match[1]) > MAX_ORDER:
                raise self.fail(line, f"the order is above {MAX_ORDER}, which is knflow's limit")
            elif content.strip():
                raise self.fail(line, f"expected ngram {len(self.declared) + 1}=COUNT")

    def _read_rows(self, text: bytes, line: int) -> None:
        section = self.section
        assert section is not None
        room = count_lines(text) + 1
        numbers, lines = np.empty((room, 2)), np.empty(room, np.int64)
        buffer = np.empty(len(text), np.uint8)
        rows, size, bad = split_arpa_lines(as_bytes(text), section.n, numbers, buffer, lines)
        if bad >= 0:
            raise self.fail(
                line + bad, f"expected a number, {section.n} word(s) and perhaps a back-off weight"
            )
        section.numbers.append(numbers[:rows])
        section.lines.append(lines[:rows] + line)
        words = buffer[:size].tobytes()
        if section.n == 1:
            section.words += words.split(b" ")[:-1]
            return
        ids = self._as_written.ids_between(as_bytes(words), b" ")
        if len(unknown := np.flatnonzero(ids < 0)):
            word = words.split(b" ")[unknown[0]].decode(errors="replace")
            raise self.fail(
                line + lines[unknown[0] // section.n], f"{word!r} is not among the 1-grams"
            )
        section.ids.append(self._final_ids[ids])

    def _next_section(self, heading: bytes, line: int) -> bool:
        """Close the open section and open the next. Returns whether the file is finished."""
        if self.section:
            self.listings.append(self._close(self.section))
        n = len(self.listings) + 1
        if heading == b"end\\" and n > 1 and not any(self.declared[n - 1 :]):
            return True
        if n > len(self.declared) or heading != b"%d-grams:" % n:
            expected = (
                f"\\{n}-grams:"
                if n <= len(self.declared)
                else "\\end\\"
                if n > 1
                else "ngram 1=COUNT"
            )
            raise self.fail(line, f"expected {expected}")
        self.section = _Section(n, line)
        return False

    def _number_words(self, words: list[bytes]) -> Ids:
        as_written = Vocabulary.of(words)
        upper = b"<UNK>" in words and b"<unk>" not in words
        self.vocabulary = Vocabulary.of(set(words) - {b"<UNK>"}) if upper else as_written
        self._final_ids = self.vocabulary.ids_of(as_written.tokens)
        self._as_written = as_written
        self.has_end = b"</s>" in words
        return self._final_ids[as_written.ids_between(as_bytes(b" ".join(words)), b" ")]

    def _close(self, section: _Section) -> Listing:
        numbers = np.concatenate(section.numbers)
        lines = np.concatenate(section.lines)
        if len(lines) != self.declared[section.n - 1]:
            raise self.fail(
                section.line,
                f"{len(lines):,} n-grams follow, "
                f"but \\data\\ promises {self.declared[section.n - 1]:,}",
            )
        if len(impossible := np.flatnonzero(numbers[:, 0] > _ROUNDING)):
            raise self.fail(lines[impossible[0]], "the log10 probability is above 0")
        ids = self._number_words(section.words) if section.n == 1 else np.concatenate(section.ids)
        ngrams = ids.reshape(-1, section.n)
        distinct, index = distinct_rows(ngrams)
        if len(distinct) < len(ngrams):
            twice = np.flatnonzero(index == np.argmax(np.bincount(index)))
            raise self.fail(lines[twice[1]], f"it repeats the n-gram of line {lines[twice[0]]}")
        numbers[:, 0] = np.minimum(numbers[:, 0], 0)
        if self.info and self.info.smoothing not in ("imported", "merged"):  # knflow meant zero.
            numbers[numbers <= IMPOSSIBLE] = -np.inf
        if section.n == 1:
            absent = np.setdiff1d([UNK, BEGIN, END], ids).astype(np.int32)
            ngrams = np.concatenate([ngrams, absent[:, None]])
            filling = np.array([[MISSING_UNK, 0], [0, 0], [-np.inf, 0]])
            numbers = np.concatenate([numbers, filling[absent]])
            if self.info and self.info.text.boundaries == "none":
                numbers[ngrams[:, 0] == END, 0] = -np.inf
        log10s, backoffs = rounded(np.ascontiguousarray(numbers.T))
        return Listing(ngrams, log10s, backoffs)


def infer_unit(vocabulary: Vocabulary) -> str:
    """`char` if all tokens but marks such as <sil> are single characters."""
    tokens = [t for t in vocabulary.tokens[FIRST_TOKEN:] if not re.fullmatch(r"<.+>|\[.+\]", t)]
    return "char" if all(len(token) == 1 for token in tokens) else "word"


def read_arpa(path: Path, unit: str | None = None) -> ModelParts:
    """The whole model, in memory. Without `unit`, knflow's comment or the vocabulary tells it."""
    sources = find_sources([str(path)])
    try:
        try:
            (parser := _Parser(path)).parse(Reader(sources, ReadOptions("text")).chunks())
        except InputError:  # Not text in any one encoding. Its words may still be valid as bytes.
            raw = Reader(sources, ReadOptions("raw")).chunks()
            (parser := _Parser(path)).parse(chunk.replace(b"\r\n", b"\n") for chunk in raw)
    except InputError as error:
        raise ModelError(str(error)) from None
    boundaries = "sentence" if parser.has_end else "none"
    info = parser.info or ModelInfo(
        [], TextOptions(infer_unit(parser.vocabulary), boundaries=boundaries)
    )
    if unit:
        info = replace(info, text=replace(info.text, unit=unit))
    return ModelParts.of(info, parser.vocabulary, assemble(parser.listings))
