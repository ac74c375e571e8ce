"""A finished stage's records as pandas tables with their tokens, for `knflow show`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from knflow.errors import OptionError
from tasks.stage import Frames, Stage
from tasks.stages.counted import Counted, StoredTables, all_counts
from tasks.store.records import SUMMARY, Record, Role

_NONE = SUMMARY - 1  # The key of no partition, whose empty table still has its columns.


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

    `role` is that of the stage's result.
    """
    from knflow.query.frames import TableFrames

    _ = stage.stored.manifest  # If the stage is unfinished, this says so.
    frames = TableFrames(Counted(stage).unigrams.vocabulary, stage.options.unit, context)
    with tempfile.TemporaryDirectory(prefix="knflow-") as scratch:  # For records on HDFS.
        counts = [each for each in stage.graph() if each in all_counts(stage)]
        tables = StoredTables([*counts, stage], Path(scratch))
        own = [(r.n, key) for key, r in stage.stored.records(Path(scratch)) if r.role == role]
        for n, key in sorted(each for each in own if frames.may_match(each[0])) or [(2, _NONE)]:
            yield from frames.of(tables.partition(key, n).whole(role))
