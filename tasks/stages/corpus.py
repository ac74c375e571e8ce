"""The first stage, which turns the user's files into token blocks."""

import logging
from dataclasses import asdict
from typing import Any

from knflow.options import MAX_ORDER, ReadOptions, TextOptions
from knflow.runtime.machine import format_bytes
from knflow.runtime.parallel import ordered_map
from knflow.text.corpus import (
    USUAL_ORDER,
    TokenBlock,
    refuse_empty,
    token_block_sizes,
    token_blocks,
)
from knflow.text.reader import Reader, reason_to_leave_out, refuse_only_paperwork
from knflow.text.report import ReadingReport
from knflow.text.splits import refuse_mixed_encodings
from knflow.text.subwords import with_embedded_tokenizer
from tasks.build import file_signature, signatures
from tasks.jobs.prepare_corpus import PrepareCorpusJob
from tasks.runners import run_job
from tasks.runners.request import JobRequest
from tasks.settings.paths import is_hdfs
from tasks.stage import Frames, Stage, Work
from tasks.stages.showing import refuse_context, result_records
from tasks.store.hdfs_corpus import refuse_changed
from tasks.store.records import Record, Role

log = logging.getLogger("knflow")


class CorpusStage(Stage):
    """The base of PrepareCorpus.

    With --runner hadoop and no --dedupe, a corpus that is all on the cluster's file system is read
    there, by a map-only job. Any other is read by this process, which writes a part file per block.
    """

    counted = "tokens"

    def settings(self) -> Any:
        text = self.options.only(TextOptions).recorded()
        del text["boundaries"]  # Token blocks mark the end of each sentence either way.
        if self.options.tokenizer:
            text["tokenizer"] = file_signature(self.options.tokenizer)
        if self.options.order > USUAL_ORDER:  # knflow 1.0's token blocks overlap too little.
            text["order"] = MAX_ORDER
        return [signatures(self.build.sources), self.options.only(ReadOptions).recorded(), text]

    def make(self, work: Work) -> None:
        """Write the token blocks, and keep the reading report in the manifest."""
        on_cluster = self.options.runner == "hadoop"
        if on_cluster and (reason := self._reason_to_read_here()):
            on_cluster = False
            if any(is_hdfs(source.name) for source in self.build.sources):
                log.warning(
                    "PrepareCorpus runs on this machine, and not on the cluster: %s", reason
                )
        report = self._read_on_cluster(work) if on_cluster else self._read_here(work)
        refuse_changed(self.build.sources, self.build.spec.corpus)
        refuse_empty(report, self.options.only(TextOptions))
        work.manifest.facts["input"] = asdict(report)

    def _reason_to_read_here(self) -> str | None:
        """Return why the cluster's tasks cannot read the corpus, or None if they can."""
        if local := [each.name for each in self.build.sources if not is_hdfs(each.name)]:
            return f"{local[0]} is a local file."
        return "--dedupe must see all the lines." if self.options.dedupe else None

    def _read_on_cluster(self, work: Work) -> ReadingReport:
        report, sources = ReadingReport(), self.build.sources
        for source in sources:
            if not source.is_corpus:
                report.leave_out(source.name, reason_to_leave_out(source))
        tokenizer = with_embedded_tokenizer(self.options.only(TextOptions)).tokenizer
        build = self.build
        request = JobRequest(
            PrepareCorpusJob, work, self.options, build.job_budget, build.container
        )
        request.settings["options"]["tokenizer"] = tokenizer
        request.sources = [source for source in sources if source.is_corpus]
        encodings = []
        for receipt in run_job(request):
            report.add(ReadingReport(**receipt.facts["input"]))
            encodings += receipt.facts["encodings"]
        refuse_mixed_encodings(encodings)
        refuse_only_paperwork(report)
        return report

    def _read_here(self, work: Work) -> ReadingReport:
        budget, reading = self.build.budget, self.options.only(ReadOptions)
        reader = Reader(self.build.sources, reading, unit=self.options.unit, budget=budget)
        budget = budget.beside(reader.longest_window())
        total = max(sum(source.size for source in reader.sources), 1)
        chunk_bytes, max_tokens = token_block_sizes(budget, self.options.order)
        if container := self.build.container:  # A token block must fit in a task.
            max_tokens = min(max_tokens, token_block_sizes(container, self.options.order)[1])
        found = token_blocks(
            reader.chunks(size := min(chunk_bytes, total // (2 * budget.workers) + 1)),
            self.options.only(TextOptions),
            reader.report,
            workers=budget.workers,
            max_tokens=max_tokens,
            scratch=work.scratch,
        )

        def write(numbered: tuple[int, TokenBlock]) -> None:
            work.parts.write(numbered[0], [Record.of(Role.TOKEN_BLOCK, 0, numbered[1])])

        written = ordered_map(write, enumerate(found), min(budget.workers, 2), ahead=0)
        for blocks, _ in enumerate(written, 1):  # The reader is some chunks ahead of them.
            read = reader.position * min(blocks * size / max(reader.report.size, 1), 1)
            tokens = f"{work.manifest.records:,} tokens"
            done, whole, rate = map(format_bytes, (read, total, read / max(work.seconds, 1e-3)))
            work.progress(read / total, f"read {done} of {whole}, {tokens}, {rate}/s")
        return reader.report

    def frames(self, context: str | None) -> Frames:
        from knflow.query.frames import sentence_frames

        refuse_context(self, context)
        return sentence_frames(record.table() for record in result_records(self))
