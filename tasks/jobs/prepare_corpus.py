"""The job of PrepareCorpus, for a corpus on the cluster's file system. It has no reducer.

Reads splits of the corpus files. Each map task writes its token blocks, in the order of the text,
to a part file for each piece of the corpus that it has a share of.
"""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from operator import itemgetter

from knflow.options import ReadOptions, TextOptions
from knflow.text.corpus import token_block_sizes, token_blocks
from knflow.text.splits import Split, SplitReader
from tasks.store.hdfs_corpus import source_at
from tasks.store.records import Record, Role
from tasks.streaming.attempt import Attempt, Line
from tasks.streaming.job import StreamingJob
from tasks.streaming.lines import Assignment


class PrepareCorpusJob(StreamingJob):
    """This job decodes, cleans and tokenises the corpus where it is stored."""

    def mapper(self, key: None, assignment: Assignment) -> Iterator[Line]:
        """Save an assignment's token blocks, and yield a receipt that holds its reading report."""
        options, facts = self.build_options, []
        reading, text = options.only(ReadOptions), options.only(TextOptions)
        chunk_bytes, max_tokens = token_block_sizes(self.budget, options.order)
        with Attempt(self.settings, assignment.number) as attempt:
            for piece, inputs in groupby(assignment.inputs, itemgetter(0)):
                splits = [Split(source_at(*file), start, stop) for _, *file, start, stop in inputs]
                reader = SplitReader(splits, reading, options.unit, self.budget)
                found = token_blocks(
                    reader.chunks(chunk_bytes), text, reader.report, max_tokens=max_tokens
                )
                name = f"part-{assignment.number:05d}-{piece:05d}"
                attempt.save(piece, (Record.of(Role.TOKEN_BLOCK, 0, each) for each in found), name)
                attempt.receipt.totals.note_read(sum(each.stop - each.start for each in splits), 0)
                facts.append([piece, asdict(reader.report), reader.encodings])
            attempt.receipt.facts = {"pieces": facts}
            yield from attempt.report()
