"""Assignments and records as lines of text, which is all that Hadoop Streaming can carry."""

import base64
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from knflow.errors import KnflowError
from knflow.runtime.thresholds import threshold
from tasks.store.records import Pair, Record, Role
from tasks.streaming.receipts import Receipt

FRAGMENT_BYTES = threshold(1 << 20, 997)  # No line is much longer: a JVM holds several copies.
_LETTERS, _PLACES, _FIRST_LETTER = 31, 5, ord("0")


@dataclass
class Assignment:
    """The work of one map task, and one line of the job's input."""

    number: int
    inputs: list[Any]  # Blocks; or for the corpus, splits of its files.
    in_place: list[int] = field(default_factory=list)  # Keys that no other task has rows for.
    shared: list[int] = field(default_factory=list)  # The inputs that an earlier task reads too.


class AssignmentProtocol:
    """This mrjob protocol encodes a job's input, which is a line of JSON for each map task."""

    def write(self, key: None, assignment: Assignment) -> bytes:
        """Return an assignment as a line of JSON, without the newline."""
        return json.dumps(asdict(assignment), separators=(",", ":")).encode()

    def read(self, line: bytes) -> tuple[None, Assignment]:
        """Return (None, assignment) for a line. Raises KnflowError if it is not whole JSON."""
        # Hadoop's NLineInputFormat puts the line's offset and a tab first.
        try:
            return None, Assignment(**json.loads(line.rpartition(b"\t")[2]))
        except ValueError:
            raise KnflowError(
                "a task's assignment was cut short. The cluster must let a job raise "
                "mapreduce.input.linerecordreader.line.maxlength."
            ) from None


class Fragment(NamedTuple):
    """A fragment is a piece of a record's encoding that fits on one line.

    `origin` tells its record from all others of the job. It is number `place`, from 0, of `pieces`.
    """

    key: int
    role: str
    n: int
    rows: int
    origin: str
    place: int
    pieces: int
    data: bytes


class FragmentProtocol:
    """This mrjob protocol encodes the shuffle and the job's output, a fragment on each line."""

    def write(self, label: bytes, fragment: Fragment) -> bytes:
        """Return a line with the label that Hadoop hashes, a JSON heading and base64 data."""
        heading = json.dumps(fragment[:-1], separators=(",", ":")).encode()
        return b"%s\t%s %s" % (label, heading, base64.b64encode(fragment.data))

    def read(self, line: bytes) -> tuple[bytes, Fragment]:
        """Return the label and the fragment of a line that `write` made."""
        label, _, value = line.partition(b"\t")
        heading, _, data = value.partition(b" ")
        fields: list[Any] = [*json.loads(heading), base64.b64decode(data)]
        return label, Fragment(*fields)


def label_for(reducer: int, reducers: int) -> bytes:
    """Return a key that Hadoop's HashPartitioner sends to number `reducer` of `reducers`.

    Hadoop hashes a text as a number in base 31 whose digits are a 1 and then the text's bytes (see
    `WritableComparator.hashBytes`). So five bytes that each run through 31 values give a run of
    consecutive hashes, with no overflow.
    """
    lowest = _LETTERS**_PLACES + sum(_FIRST_LETTER * _LETTERS**place for place in range(_PLACES))
    number = (reducer - lowest) % reducers
    digits = (number // _LETTERS**place % _LETTERS for place in reversed(range(_PLACES)))
    return bytes(_FIRST_LETTER + digit for digit in digits)


def fragments_of(key: int, record: Record, origin: str) -> Iterator[Fragment]:
    """Yield a record's encoding as one or more fragments of at most FRAGMENT_BYTES each."""
    data = b"".join(record.encoded())
    starts = range(0, len(data) or 1, FRAGMENT_BYTES)
    label = key, record.role.value, record.n, record.rows, origin
    for place, start in enumerate(starts):
        yield Fragment(*label, place, len(starts), data[start : start + FRAGMENT_BYTES])


def assembled(fragments: Iterable[Fragment]) -> Iterator[Pair]:
    """Yield each (key, record) as soon as all its fragments have arrived, in whatever order.

    Raises KnflowError at the end if a record still lacks a fragment.
    """
    waiting: dict[str, dict[int, bytes]] = defaultdict(dict)
    for each in fragments:
        pieces = waiting[each.origin]
        pieces[each.place] = each.data
        if len(pieces) == each.pieces:
            data = b"".join(data for _, data in sorted(waiting.pop(each.origin).items()))
            yield each.key, Record.of_bytes(Role(each.role), each.n, each.rows, data)
    if waiting:
        raise KnflowError("a part of a block was lost on its way between two tasks.")


def receipts_in(lines: Iterable[bytes]) -> list[Receipt]:
    """Return the receipts in the lines of a job's output."""
    fragments = (FragmentProtocol().read(line)[1] for line in lines if line.strip())
    return [Receipt.of(record) for _, record in assembled(fragments)]
