"""Share a job's input among map tasks, and find out which keys need the shuffle at all."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from knflow.runtime.arrays import batches
from knflow.runtime.thresholds import threshold
from knflow.text.sources import Source
from knflow.text.splits import splits_of
from tasks.jobs.base import BlockJob
from tasks.store.part_files import StoredRecord
from tasks.store.records import Role
from tasks.streaming.lines import Assignment
from tasks.streaming.receipts import Totals

Item = TypeVar("Item")
TASK_BYTES = threshold(128 << 20, 1 << 16)  # The input of one task, as in Hadoop's usual block.
_OPENING_BYTES = 32 << 10  # Opening a file takes about as long as working on so many bytes.


@dataclass(frozen=True)
class Schedule:
    """A schedule has a job's map tasks, each reduce task's key, and the totals it must read."""

    assignments: list[Assignment]
    shuffled: list[int]
    expected: Totals


def _batches(items: Iterable[Item], weight: Callable[[Item], int], most: int) -> list[list[Item]]:
    """Cut items into one or more runs. A run of several items weighs at most `most`."""
    listed = list(items)
    weights = np.array([weight(item) for item in listed], np.int64)
    return [listed[start:stop] for start, stop in batches(weights, most)] or [[]]


def _partitions(
    job: BlockJob, blocks: list[StoredRecord]
) -> Iterator[tuple[int, list[StoredRecord]]]:
    """Yield the groups of blocks that must go to the same task, each with its key."""
    groups = defaultdict(list)
    for block in blocks:
        if block.entry.role in (Role.TOKEN_BLOCK, Role.GIVEN, Role.SOURCE):
            yield block.entry.key, [block]
        else:
            for key in job.destinations(block.entry) if job.JOINS else [block.entry.key]:
                groups[key].append(block)
    yield from sorted(groups.items())


def schedule_blocks(job: BlockJob, blocks: list[StoredRecord], task_bytes: int) -> Schedule:
    """Return a schedule that gives each task neighbouring partitions of about `task_bytes` in all.

    A key to which only one task sends rows is reduced in that task. The other keys are shuffled, as
    are the job's `gathered_keys`.
    """

    def weight(partition: tuple[int, list[StoredRecord]]) -> int:
        return sum(max(block.entry.size, _OPENING_BYTES) for block in partition[1])

    blocks = [block for block in blocks if job.reads(block.entry)]
    assignments, destinations, given = [], [], set[StoredRecord]()
    for number, batch in enumerate(_batches(_partitions(job, blocks), weight, task_bytes)):
        inputs = list(dict.fromkeys(block for _, group in batch for block in group))
        shared = [at for at, block in enumerate(inputs) if block in given]
        given.update(inputs)
        assignments.append(Assignment(number, inputs, shared=shared))
        destinations.append(
            {key for key, _ in batch}
            if job.JOINS
            else {key for block in inputs for key in job.destinations(block.entry)}
        )
    senders = Counter(key for keys in destinations for key in keys)
    shuffled = {key for key, count in senders.items() if count > 1}.union(job.gathered_keys())
    for assignment, keys in zip(assignments, destinations, strict=True):
        assignment.in_place = sorted(keys - shuffled)
    return Schedule(assignments, sorted(shuffled), Totals.of_reading(b.entry for b in blocks))


def schedule_shards(shards: list[Source], places: list[str], task_bytes: int) -> Schedule:
    """Return a schedule that gives each task whole shards, of about `task_bytes` in all.

    An input is a shard's number, its name, the place where a task finds it, and its status.
    """
    numbered = enumerate(zip(shards, places, strict=True))
    inputs: list[tuple[Any, ...]] = [
        (k, s.name, place, s.size, s.modified, s.named, *(s.remote if place == s.name else ()))
        for k, (s, place) in numbered
    ]
    shares = _batches(inputs, lambda each: max(each[3], _OPENING_BYTES), task_bytes)
    assignments = [Assignment(at, list(batch)) for at, batch in enumerate(shares)]
    return Schedule(assignments, [], Totals(bytes_read=sum(each.size for each in shards)))


def schedule_corpus(pieces: list[list[Source]], task_bytes: int) -> Schedule:
    """Return a schedule that gives each task about `task_bytes`: small files, or a split of one.

    An input is the number of its piece, a file, and a range of its bytes.
    """
    splits = (
        (number, split)
        for number, sources in enumerate(pieces)
        for source in sources
        for split in splits_of(source, task_bytes)
    )
    shares = _batches(splits, lambda s: max(s[1].stop - s[1].start, _OPENING_BYTES), task_bytes)
    assignments = [
        Assignment(at, [(n, s.name, s.size, s.modified, s.named, a, b) for n, (s, a, b) in batch])
        for at, batch in enumerate(shares)
    ]
    size = sum(source.size for sources in pieces for source in sources)
    return Schedule(assignments, [], Totals(bytes_read=size))
