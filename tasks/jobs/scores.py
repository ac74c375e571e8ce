"""The job of ScoreCorpus, which gives each document its perplexity. It has no reducer.

Reads whole shards, with the model that is shipped to each node. Writes a part file for each shard.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from knflow.errors import InputError
from knflow.estimate.tables import Scores
from knflow.options import ReadOptions
from knflow.runtime.parallel import Budget
from knflow.text.mirror import Kind
from knflow.text.reader import Reader
from knflow.text.sources import Source
from tasks.store.records import Record, Role
from tasks.store.remote import recall_secrets, source_in_a_task
from tasks.store.workspace import Workspace
from tasks.streaming.attempt import Attempt, Line
from tasks.streaming.job import StreamingJob
from tasks.streaming.lines import Assignment

if TYPE_CHECKING:
    from knflow.query.model import Model


def scores_of(
    model: "Model", source: Source, reading: ReadOptions, budget: Budget, facts: dict[str, Any]
) -> Iterator[Record]:
    """Yield a shard's scores, and then enter its kind and what was left out of it in `facts`."""
    from knflow.query.documents import measure

    reader = Reader([source], reading, unit=model.info.text.unit, budget=budget)
    for each in measure(
        model, ((b"", text) for text in reader.chunks(part=[source])), budget.workers
    ):
        yield Record.of(Role.SCORES, 0, Scores(each.perplexities, each.skipped))
    read = reader.report.read
    facts |= {"kind": Kind.of(source, *read[0]) if read else None, "dropped": reader.report.dropped}


def _assembled(described: Any, files: list[str], folder: Path) -> Path:
    """Return the path of a shipped model. A mixture's file is written anew, to name its parts."""
    if isinstance(described, int):
        return Path(files[described]).absolute()
    components = [
        each | {"model": str(_assembled(each["model"], files, folder))} if "model" in each else each
        for each in described["components"]
    ]
    path = folder / f"mixture-{len(list(folder.glob('mixture-*')))}.json"
    path.write_text(json.dumps(described | {"components": components}))
    return path


class ScoresJob(StreamingJob):
    """Scores its shards one by one. A bad one is reported in the receipt, and fails no task."""

    def mapper(self, key: None, assignment: Assignment) -> Iterator[Line]:
        """Save the scores of an assignment's shards, and yield a receipt with the facts of each."""
        from knflow.query.model import Model

        files, splitting = self.options.shipped, dict(self.settings["splitting"])
        if splitting["tokenizer"]:
            splitting["tokenizer"] = files[-1]
        reading = self.build_options.only(ReadOptions)
        if folder := self.settings["output_dir"]:
            recall_secrets(Workspace(folder))
        with Attempt(self.settings, assignment.number) as attempt:
            model = Model(_assembled(self.settings["model"], files, attempt.scratch), **splitting)
            for number, name, place, *status in assignment.inputs:
                source = source_in_a_task(place, *status).called(name)
                facts = attempt.receipt.facts[str(number)] = {}
                try:
                    attempt.save(number, scores_of(model, source, reading, self.budget, facts))
                except InputError as error:
                    facts["error"] = str(error)
                attempt.receipt.totals.note_read(source.size, 0)
            yield from attempt.report()
