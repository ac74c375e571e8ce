"""A finished stage's records as pandas tables with their tokens, for `knflow show`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from knflow.errors import OptionError
from knflow.estimate.counting import context_counts
from knflow.estimate.tables import Counts, Level
from tasks.stage import Frames, Stage
from tasks.stages.counted import Counted
from tasks.store.records import Record, Role


def refuse_context(stage: Stage, context: str | None) -> None:
    """Raise OptionError if a context is given. It is for the stages whose tables have none."""
    if context is not None:
        raise OptionError(f"the table of {stage.name} has no contexts. Leave --context out.")


def result_records(stage: Stage) -> Iterator[Record]:
    """Yield the records that hold a stage's result, from the lowest order to the highest."""
    with tempfile.TemporaryDirectory(prefix="knflow-") as scratch:  # For records on HDFS.
        records = [r for _, r in stage.stored.records(Path(scratch)) if r.role.holds_ngrams]
        yield from sorted(records, key=lambda record: record.n)


def record_frames(stage: Stage, context: str | None, role: Role = Role.LEVEL) -> Frames:
    """Yield a finished stage's n-grams as DataFrames, only those of `context` if it is given.

    If the stage wrote no n-grams, `role` chooses the columns of the empty table.
    """
    from knflow.query.frames import TableFrames

    records = result_records(stage)
    first = next(records, None)  # If the stage is unfinished, this says so.
    frames = TableFrames(Counted(stage).unigrams.vocabulary, stage.options.unit, context)
    if first is None:
        empty = Counts.empty(2)
        sums = dict.fromkeys((Role.STARTS, Role.MIDDLES), context_counts(empty))
        tables: dict[Role, Any] = {**sums, Role.LEVEL: Level.empty(2)}
        yield from frames.of(tables.get(role, empty))
        return
    yield from frames.of(first.table())
    for record in records:
        if frames.may_match(record.n):
            yield from frames.of(record.table())
