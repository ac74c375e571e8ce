"""Read an ARPA file, as any toolkit or editor leaves it: in one pass, and on all cores."""

import json
import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from knflow.errors import InputError, ModelError
from knflow.estimate.assembly import Assembly, Listing, RepeatedNgramError
from knflow.estimate.tables import Level, rounded
from knflow.formats.arpa.sections import SectionLines, Sections, fill_in_repeats, split_lines
from knflow.formats.arpa.writer import COMMENT
from knflow.formats.backoff_view import IMPOSSIBLE
from knflow.formats.foreign_words import ForeignWords, infer_unit
from knflow.formats.info import ModelInfo
from knflow.formats.kinds import refuse_sphinx
from knflow.formats.parts import ModelParts
from knflow.options import MAX_ORDER, TextOptions
from knflow.runtime import system
from knflow.runtime.arrays import Array, Bytes, Log10s, Mask
from knflow.runtime.parallel import Budget, ordered_map
from knflow.text.archives import ByteStream, unwrap
from knflow.text.decoding import undecoded_lines
from knflow.text.sources import refuse_pointer
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, UNK

Result = TypeVar("Result")
log = logging.getLogger("knflow")
_ROUNDING = 1e-3  # Some toolkits round a probability of one to a little more.
_COUNT = re.compile(rb"\s*ngram\s+(\d{1,3})\s*=\s*(\d{1,18})\s*", re.IGNORECASE)


class Leniency(NamedTuple):
    """These settings say how to treat two common faults of ARPA files.

    The defaults are KenLM's, except that a log10 probability up to _ROUNDING is always taken as 0.
    """

    missing_unknown: float = -100.0  # The log10 probability of <unk>, if it is not listed.
    allows_positive: bool = False  # Whether a log10 probability above 0 is taken as 0.


class _Rows(NamedTuple):
    """These are the parsed lines of one `SectionLines`, a row per n-gram. See `split_lines`."""

    log10_probabilities: Log10s
    log10_backoffs: Log10s
    lines: Array  # The number of each row's line, modulo 2^32.
    words: Bytes  # Those that are new, with a line feed after each.
    is_new: Mask  # For each word of each row, whether it differs from the one above.


class _Parser:
    """A parser reads a file from start to end, and raises ModelError at a line that is wrong.

    After `read_header`, `declared` has the promised number of n-grams of each order, `info` has the
    facts in knflow's comment if there is one, and `is_intermediate` marks IRSTLM's iARPA.
    """

    def __init__(self, path: Path, workers: int = 1, leniency: Leniency | None = None) -> None:
        self._path, self._sections, self._workers = path, Sections(_chunks(path)), workers
        self._leniency, self.is_intermediate = leniency or Leniency(), False
        self.info: ModelInfo | None = None
        self.declared: list[int] = []

    def fail(self, line: int, problem: str) -> ModelError:
        """Return the error to raise for a problem in a line."""
        return ModelError(
            f"{self._path}, line {line}: {problem}. Mend the file, or export it again."
        )

    def repeated(self, *lines: int) -> ModelError:
        """Return the error to raise for two lines that have the same n-gram."""
        return self.fail(max(lines), f"it repeats the n-gram of line {min(lines)}")

    def read_header(self) -> None:
        """Read the comment and the counts, up to the heading of the first n-grams."""
        while self._sections.heading != b"data\\":
            for run in self._sections.body():
                if run.first_line == 1:
                    self._read_comment(run.text.tobytes().partition(b"\n")[0])
            if self._sections.heading is None:
                raise ModelError(
                    f"{self._path} is not a model: it is neither .knm nor SQLite, and has no "
                    "\\data\\ line as ARPA does. Name a model file or an output folder."
                    + ("" if self._path.is_file() else " Only ARPA can come from a pipe.")
                )
        for run in self._sections.body():
            for line, text in enumerate(run.text.tobytes().split(b"\n"), run.first_line):
                self._read_count(line, text)
        if not self.declared and self._sections.heading:
            raise self.fail(self._sections.line, "expected ngram 1=COUNT")

    def _read_comment(self, text: bytes) -> None:
        self.is_intermediate = text.strip() == b"iARPA"  # Its values lack the lower order's share.
        if text.startswith(b"qARPA"):
            raise ModelError(
                f"{self._path} is in IRSTLM's quantised format, qARPA. "
                "Make ARPA of it with: compile-lm --text=yes"
            )
        if text.startswith(COMMENT):
            try:
                self.info = ModelInfo.from_json(json.loads(text[len(COMMENT) :]))
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
                raise self.fail(1, "knflow's comment is damaged; delete that line") from None

    def _read_count(self, line: int, text: bytes) -> None:
        match = _COUNT.fullmatch(text)
        if match and int(match[1]) == len(self.declared) + 1 <= MAX_ORDER:
            self.declared.append(int(match[2]))
        elif match and int(match[1]) > MAX_ORDER:
            raise self.fail(line, f"the order is above {MAX_ORDER}, which is knflow's limit")
        elif text.strip():
            raise self.fail(line, f"expected ngram {len(self.declared) + 1}=COUNT")

    def _rows(self, n: int, run: SectionLines) -> _Rows:
        numbers, lines = np.empty((2, run.lines + 1)), np.empty(run.lines + 1, np.int32)
        words = np.empty(len(run.text) + 16, np.uint8)
        is_new = np.empty((run.lines + 1, n), np.bool_)
        rows, size, bad = split_lines(run.text, numbers, words, is_new, lines, np.zeros(n, "i8"))
        if bad >= 0:
            problem = f"expected a number, {n} word(s) and perhaps a back-off weight"
            raise self.fail(run.first_line + bad, problem)
        numbers = numbers[:, :rows]
        if (
            len(impossible := np.flatnonzero(numbers[0] > _ROUNDING))
            and not self._leniency.allows_positive
        ):
            line = run.first_line + int(lines[impossible[0]])
            raise self.fail(line, "the log10 probability is above 0")
        np.minimum(numbers[0], 0, out=numbers[0])
        log10s, backoffs = values = rounded(numbers)
        if self.info and self.info.smoothing not in ("imported", "merged"):
            values[values <= -99] = -np.inf  # That is how knflow 1.0 wrote zero.
        values[values == IMPOSSIBLE] = -np.inf
        numbered = lines[:rows].view(np.uint32) + np.uint32(run.first_line % (1 << 32))
        return _Rows(log10s, backoffs, numbered, words[:size], is_new[:rows].ravel())

    def require_heading(self, heading: bytes) -> None:
        """Raise ModelError unless this heading, given without its first backslash, comes next."""
        line = self._sections.line
        if self._sections.heading is None:
            raise self.fail(line, "the file ends before \\end\\, so it is cut off")
        if self._sections.heading != heading:
            raise self.fail(line, f"expected \\{heading.decode()}")

    def section(self, n: int, use: Callable[[_Rows], Result]) -> list[Result]:
        """Call `use` on threads with each piece of order `n`, and return its results in order.

        Raises ModelError if the section does not have as many n-grams as the header promises.
        """
        if n > 1 and self._sections.heading == b"end\\" and not any(self.declared[n - 1 :]):
            return []
        self.require_heading(b"%d-grams:" % n)

        def work(run: SectionLines) -> tuple[int, Result]:
            return len((rows := self._rows(n, run)).lines), use(rows)

        line, promised = self._sections.line, self.declared[n - 1]
        done = list(ordered_map(work, self._sections.body(), self._workers, ahead=4))
        if self._sections.heading is None:
            self.require_heading(b"end\\")
        if (found := sum(count for count, _ in done)) != promised:
            raise self.fail(line, f"{found:,} n-grams follow, but \\data\\ promises {promised:,}")
        return [result for _, result in done]

    def unigrams(self) -> tuple[ForeignWords, Log10s, Log10s]:
        """Read order 1. Returns the words, and each id's log10 probability and back-off weight."""
        nothing = _Rows(*(np.empty(0, kind) for kind in ("f4", "f4", "u4", "u1", "?")))
        rows = _Rows(*map(np.concatenate, zip(nothing, *self.section(1, lambda r: r), strict=True)))
        words = ForeignWords(rows.words)
        listed = words.ids[np.cumsum(rows.is_new) - 1]
        ids, firsts = np.unique(listed, return_index=True)
        if len(repeats := np.delete(np.arange(len(listed)), firsts)):
            token = words.vocabulary.token(listed[repeats[0]])
            log.warning(
                "%s, line %d: %r is listed again; as in KenLM, its first line counts",
                *(self._path, rows.lines[repeats[0]], token),
            )
        log10s, backoffs = np.zeros((2, len(words.vocabulary)), np.float32)
        log10s[:FIRST_TOKEN] = self._leniency.missing_unknown, 0, -np.inf
        log10s[ids], backoffs[ids] = rows.log10_probabilities[firsts], rows.log10_backoffs[firsts]
        if BEGIN not in ids:  # To KenLM, it is then an unknown word.
            backoffs[BEGIN] = backoffs[UNK]
        if self.info and self.info.text.boundaries == "none":
            log10s[END] = -np.inf
        return words, log10s, backoffs

    def add(self, assembly: Assembly, words: ForeignWords, n: int, rows: _Rows) -> None:
        """Add rows of order `n` to `assembly`. Raises ModelError for a word with no unigram."""
        ids = words.ids_of(rows.words)
        if ids.min(initial=0) < 0:
            place = int(np.argmin(ids >= 0))
            word = rows.words.tobytes().split(b"\n")[place].decode(errors="replace")
            line = rows.lines[np.flatnonzero(rows.is_new)[place] // n]
            raise self.fail(line, f"{word!r} is not among the 1-grams")
        ngrams = np.empty((len(rows.lines), n), np.int32)
        fill_in_repeats(ids, rows.is_new.reshape(-1, n), ngrams)
        assembly.add(Listing(ngrams, *rows[:3]))


def _chunks(path: Path) -> Iterator[bytes]:
    """Yield the file's bytes in chunks of whole lines, unpacking it if it is compressed."""
    try:
        with system.open_to_read(path) as file:
            for stream in unwrap(ByteStream(str(path), file)):
                refuse_pointer(stream.name, stream.head)
                refuse_sphinx(path, stream.head)
                yield from undecoded_lines(stream)
    except InputError as error:
        raise ModelError(str(error)) from None


def read_counts(path: Path) -> list[int]:
    """Return the number of n-grams of each order that a file's header promises."""
    (parser := _Parser(path)).read_header()
    return parser.declared


def read_words(path: Path) -> ForeignWords:
    """Return a file's words. Their `ids` are in the order in which it lists its unigrams."""
    (parser := _Parser(path)).read_header()
    return parser.unigrams()[0]


def read_arpa(
    path: Path, budget: Budget, scratch: Path | None = None, leniency: Leniency | None = None
) -> ModelParts:
    """Read a whole model. What does not fit in the budget waits in the folder `scratch`.

    The text options come from knflow's comment, or else are guessed from the vocabulary. Raises
    ModelError for a malformed file, naming the line where it can.
    """
    parser = _Parser(path, budget.workers, leniency)
    parser.read_header()
    words, log10s, backoffs = parser.unigrams()
    unigrams, budget = Level.of_unigrams(log10s), budget.beside(words.vocabulary.cost)
    # A damaged header must not make the plan huge. No n-gram packs into less than a byte.
    most = path.stat().st_size if path.is_file() else 1 << 32
    sizes = [min(count, most) for count in parser.declared]
    assembly = Assembly(unigrams, sizes, budget, scratch, tag_type=np.uint32, keeps_tags=False)
    assembly.add(Listing(unigrams.ngrams, log10s, backoffs))
    for n in range(2, len(sizes) + 1):
        parser.section(n, partial(parser.add, assembly, words, n))
    parser.require_heading(b"end\\")
    try:
        levels = assembly.finish(parser.is_intermediate)
    except RepeatedNgramError as error:
        raise parser.repeated(*error.args) from None
    boundaries = "sentence" if END in words.ids else "none"
    info = parser.info or ModelInfo(
        [], TextOptions(infer_unit(words.vocabulary), boundaries=boundaries)
    )
    info = replace(info, unknown_word=words.unknown_word, encoding=words.encoding or info.encoding)
    return ModelParts.of(info, words.vocabulary, levels)
