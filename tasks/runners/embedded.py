"""The default runner: a job's mapper and reducer on threads, with no text protocol between them."""

from collections import defaultdict
from copy import copy
from dataclasses import replace
from functools import cache

from knflow.runtime.parallel import ordered_map
from knflow.runtime.spool import Spool
from tasks.jobs.base import BlockJob
from tasks.runners.request import JobRequest
from tasks.store.records import Pair, Record


@cache
def _unused(kind: type[BlockJob]) -> BlockJob:
    """A job to take copies of. mrjob takes longer to set one up than a small stage lasts."""
    return kind([])


def run(request: JobRequest) -> None:
    job = copy(_unused(request.job))  # type: ignore[arg-type]
    job.take_side(request.settings, request.side_tables)
    work = request.work
    budget = request.budget
    inputs = [pair for target in request.inputs for pair in target.records(work.scratch)]
    shuffled: dict[int, list[Record]] = defaultdict(list)

    def stored(record: Record) -> Record:
        return (
            record
            if record.fetch
            else replace(record, fetch=spool.hold(record.encoded()), held=None)
        )

    def map_one(pair: Pair) -> list[Pair]:
        return [(key, stored(record)) for key, record in job.mapper(*pair)]

    def reduce_one(key: int) -> None:
        work.parts.write(key, (record for _, record in job.reducer(key, iter(shuffled.pop(key)))))

    with Spool(budget.spare, work.scratch) as spool:
        for done, pairs in enumerate(ordered_map(map_one, inputs, budget.workers, ahead=8), 1):
            for key, record in pairs:
                shuffled[key].append(record)
                work.progress.mapped += record.rows if record.role.holds_ngrams else 0
            work.progress(done / len(inputs) / 2)
        keys = sorted(shuffled, key=lambda key: -sum(record.rows for record in shuffled[key]))
        for done, _ in enumerate(ordered_map(reduce_one, keys, budget.workers, ahead=len(keys)), 1):
            work.progress(0.5 + done / len(keys) * 0.49)
