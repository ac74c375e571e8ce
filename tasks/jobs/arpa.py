"""The job of ExportARPA, which joins each n-gram's probability with its back-off weight.

Reads the probabilities of every order, and the counts for their n-grams. Writes a part file of ARPA
lines for each order and partition, with the n-grams in the same order. A weight is stored with its
context one order up, so it is sent to the partition that holds that context as an n-gram.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np

from knflow.estimate.tables import Rows
from knflow.formats.arpa.from_partitions import backoff_rows, entries_of
from knflow.formats.arpa.writer import ArpaWriter
from knflow.formats.info import ModelInfo
from tasks.jobs.base import BlockJob
from tasks.jobs.partition import Partition
from tasks.store.manifest import Entry
from tasks.store.records import Pair, Record, Role

_PLACES = 10**7  # More than a plan has partitions.


def arpa_key(n: int, partition: int | None = None) -> int:
    """Return the key of one partition's lines of order `n`, or by default of the order's heading.

    Keys ascend in the order of the ARPA file. The unigrams' summary counts as partition 0.
    """
    return n * _PLACES + (0 if partition is None else max(partition, 0) + 1)


def arpa_part_name(key: int) -> str:
    """Return the name of the part file for an `arpa_key`. The names sort as the keys do."""
    return "part-{:02d}-{:07d}".format(*divmod(key, _PLACES))


class ArpaJob(BlockJob):
    """This job prints the n-grams. The top order has no back-off weights, so it is not shuffled."""

    WRITES = Role.TEXT

    @cached_property
    def info(self) -> ModelInfo:
        return ModelInfo.from_json(self.settings["info"])

    @cached_property
    def writer(self) -> ArpaWriter:
        return ArpaWriter(self.info, self.unigrams.vocabulary, self.side(Role.LEVEL))

    def reads(self, block: Entry) -> bool:
        return block.role in (Role.LEVEL, Role.COUNTS)

    def destinations(self, block: Entry) -> list[int]:
        return [arpa_key(block.n, block.key)]

    def gathered_keys(self) -> list[int]:
        lower = range(1, self.info.order)
        return [arpa_key(n, partition) for n in lower for partition in self.plan.homes(n)]

    def file_name(self, key: int) -> str:
        return arpa_part_name(key)

    def mapper(self, key: int, record: Record) -> Iterator[Pair]:
        """Pass a block on to the reducer that prints its n-grams."""
        yield arpa_key(record.n, key), record

    def map_all(self, pairs: Iterable[Pair]) -> Iterator[Pair]:
        """Also send each partition's back-off weights one order down, with their contexts."""
        for key, group in groupby(pairs, itemgetter(0)):
            records = [record for _, record in group]
            yield from super().map_all((key, record) for record in records)
            for n in (each.n - 1 for each in records if each.role == Role.LEVEL and each.n > 1):
                rows, partitions = backoff_rows(Partition.of(n + 1, records).level(), self.plan)
                order = np.argsort(partitions, kind="stable")
                homes, starts = np.unique(partitions[order], return_index=True)
                pieces = np.split(rows[order], starts[1:])
                for home, some in zip(homes.tolist(), pieces, strict=False):
                    yield arpa_key(n, home), Record.of(Role.BACKOFFS, n, Rows(some))

    def reducer(self, key: int, records: Iterator[Record]) -> Iterator[Pair]:
        """Yield the ARPA text of one partition of one order."""
        found = list(records)
        level = Partition.of(found[0].n, found).level()
        sent = (record.table().rows for record in found if record.role == Role.BACKOFFS)
        pieces = entries_of(level, sent, self.info, len(self.unigrams))
        text = b"".join(map(self.writer.lines, pieces))
        yield key, Record.of_bytes(Role.TEXT, level.n, len(level), text)
