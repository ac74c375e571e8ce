"""The default runner: a job's mapper and reducer on threads, with no text protocol between them."""

from collections import defaultdict

from knflow.runtime.parallel import ordered_map
from knflow.runtime.progress import Tally
from knflow.runtime.spool import Spool
from tasks.runners.request import JobRequest
from tasks.store.part_files import StoredRecord, record_at
from tasks.store.records import Pair, Record
from tasks.streaming.receipts import Receipt, Totals


def run(request: JobRequest) -> list[Receipt]:
    """Map every input block, group the records by key, and reduce the largest keys first.

    Records that do not fit in memory wait on disk. There are no tasks, so it returns no receipts.
    """
    job, work, budget = request.job_here(), request.work, request.budget
    stored = (block for each in request.inputs for block in each.blocks(work.scratch))
    blocks = [block for block in stored if job.reads(block.entry)]
    shuffled: dict[int, list[Record]] = defaultdict(list)
    totals = Totals()

    def map_one(block: StoredRecord) -> list[Pair]:
        pairs = job.mapper(block.entry.key, record_at(*block))
        return [(key, record if record.fetch else record.spooled(spool)) for key, record in pairs]

    def reduce_one(key: int) -> list[Record]:
        records = shuffled.pop(key)
        reduced = (record for _, record in job.reducer(key, iter(records)))
        work.parts.write(key, reduced, job.file_name(key))
        return records

    expected = Totals.of_reading(block.entry for block in blocks)
    halfway = 0 if job.JOINS else 0.5  # A join's mapper only passes blocks on.
    with Spool(budget.spare, work.scratch) as spool:
        mapping = Tally(work.progress, "mapped {} rows", expected.rows_read, (0, halfway))
        mapped = ordered_map(map_one, blocks, budget.workers, ahead=8)
        for block, pairs in zip(blocks, mapped, strict=True):
            totals.note_read(block.entry.size, block.entry.rows)
            for key, record in pairs:
                shuffled[key].append(record)
                totals.note_sent(record)
            mapping.add(block.entry.rows)
        keys = sorted(shuffled, key=lambda key: -sum(record.rows for record in shuffled[key]))
        reducing = Tally(work.progress, "reduced {} rows", totals.rows_sent, (halfway, 1))
        for records in ordered_map(reduce_one, keys, budget.workers, ahead=len(keys)):
            for record in records:
                totals.note_received(record)
            reducing.add(sum(record.rows for record in records))
    request.check_totals(totals, expected)
    return []
