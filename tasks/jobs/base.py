"""What the jobs share: the line protocol, and the side file that every task gets a copy of."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from mrjob.job import MRJob

from knflow.estimate.plan import Plan
from knflow.estimate.tables import Successors
from knflow.estimate.unigrams import Unigrams
from knflow.options import Options
from knflow.text.vocabulary import Vocabulary
from tasks.store.records import SUMMARY, LineProtocol, Pair, Record, Role

COUNTER_GROUP, ROWS_COUNTER = "knflow", "rows"


def write_side_file(path: Path, settings: dict[str, Any], tables: Iterable[Record]) -> None:
    """A line of JSON, then vocabulary-sized tables. On Hadoop it goes by distributed cache."""
    lines = [json.dumps(settings).encode(), *(LineProtocol().write(SUMMARY, t) for t in tables)]
    path.write_bytes(b"\n".join(lines))


def by_label(records: Iterable[Record]) -> dict[tuple[Role, int], list[Record]]:
    """Records by role and order. They reach a reducer in no fixed order."""
    groups = defaultdict(list)
    for record in sorted(records, key=lambda record: (record.role, record.n)):
        groups[record.role, record.n].append(record)
    return dict(groups)


class BlockJob(MRJob):
    """Mappers and reducers keep no state, so one instance can serve several threads."""

    INPUT_PROTOCOL = INTERNAL_PROTOCOL = OUTPUT_PROTOCOL = LineProtocol
    WRITES = Role.COUNTS  # The kind of table that is its result.

    def configure_args(self) -> None:
        super().configure_args()
        self.add_file_arg("--side", help="the settings and the vocabulary-sized tables")

    @cached_property
    def _side_lines(self) -> list[bytes]:
        return Path(self.options.side).read_bytes().split(b"\n")

    @cached_property
    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = json.loads(self._side_lines[0])
        return settings

    @cached_property
    def _side_tables(self) -> dict[Role, Any]:
        records = (LineProtocol().read(line)[1] for line in self._side_lines[1:])
        return {record.role: record.table() for record in records}

    def take_side(self, settings: dict[str, Any], tables: Iterable[Record]) -> None:
        """Take what the side file would hold. A job in the client's own process needs no file."""
        self.settings, self._side_tables = settings, {each.role: each.table() for each in tables}

    def side(self, role: Role) -> Any:
        return self._side_tables.get(role)

    @cached_property
    def build_options(self) -> Options:
        return Options.of(self.settings["options"])

    @property
    def n(self) -> int:
        """The order that this job writes."""
        return int(self.settings["n"])

    @property
    def boundaries(self) -> bool:
        return self.build_options.boundaries == "sentence"

    @property
    def plan(self) -> Plan:
        plan: Plan = self.side(Role.PLAN)
        return plan

    @property
    def unigrams(self) -> Unigrams:
        unigrams: Unigrams = self.side(Role.UNIGRAMS)
        return unigrams

    @property
    def listed(self) -> Vocabulary | None:
        """The tokens of --vocab or --prune-vocab, whichever this job heeds."""
        words = self.settings.get("listed")
        return Vocabulary(words.encode(errors="surrogateescape")) if words else None

    def routed(self, role: Role, table: Successors) -> Iterator[Pair]:
        """A table's parts, each keyed by its partition. Unigrams go to the summary."""
        for key, part in self.plan.split(table) if table.n > 1 else [(SUMMARY, table)]:
            yield key, Record.of(role, table.n, part)

    def reduce_pairs(self, pairs: Iterable[Pair], step_num: int = 0) -> Iterator[Pair]:
        """As in mrjob, and count the n-grams, so that the client need not read the output."""
        for key, record in super().reduce_pairs(pairs, step_num):
            if record.role.holds_ngrams:
                self.increment_counter(COUNTER_GROUP, ROWS_COUNTER, record.rows)
            yield key, record
