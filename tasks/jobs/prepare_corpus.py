"""The job of PrepareCorpus, for a corpus on the cluster's file system. It has no reducer.

Reads splits of the corpus files. Each map task writes its token blocks, in the order of the text,
to one part file that has the task's number.
"""

from collections.abc import Iterator
from dataclasses import asdict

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
        options = self.build_options
        splits = [Split(source_at(*file), start, stop) for *file, start, stop in assignment.inputs]
        reader = SplitReader(splits, options.only(ReadOptions), options.unit, self.budget)
        chunk_bytes, max_tokens = token_block_sizes(self.budget, options.order)
        with Attempt(self.settings, assignment.number) as attempt:
            chunks, text = reader.chunks(chunk_bytes), options.only(TextOptions)
            found = token_blocks(chunks, text, reader.report, max_tokens=max_tokens)
            attempt.save(
                assignment.number, (Record.of(Role.TOKEN_BLOCK, 0, each) for each in found)
            )
            attempt.receipt.totals.note_read(sum(each.stop - each.start for each in splits), 0)
            attempt.receipt.facts = {"input": asdict(reader.report), "encodings": reader.encodings}
            yield from attempt.report()


if __name__ == "__main__":
    PrepareCorpusJob.run()
