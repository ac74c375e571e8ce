"""The first stage, which turns the user's files into token blocks."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from knflow.errors import InputError
from knflow.formats.kinds import KNM_NAME
from knflow.options import MAX_ORDER, ReadOptions, TextOptions
from knflow.runtime.machine import format_bytes
from knflow.runtime.parallel import ordered_map
from knflow.text.addresses import is_address
from knflow.text.corpus import (
    USUAL_ORDER,
    TokenBlock,
    refuse_empty,
    to_tokenise,
    token_block_sizes,
    token_blocks_of_parts,
)
from knflow.text.reader import Reader, reason_to_leave_out, refuse_only_paperwork
from knflow.text.report import ReadingReport
from knflow.text.sources import Source, changed_while_read
from knflow.text.splits import refuse_mixed_encodings
from knflow.text.subwords import tokenizer_file, with_embedded_tokenizer
from tasks.jobs.prepare_corpus import PrepareCorpusJob
from tasks.runners import run_job
from tasks.runners.request import JobRequest, is_on_the_cluster
from tasks.stage import Frames, Stage, Work
from tasks.stages.showing import refuse_context, result_records
from tasks.store.cleaning import family_of
from tasks.store.history import History, current_identity
from tasks.store.manifest import Entry
from tasks.store.pieces import Piece, pieces_of, record, take_over
from tasks.store.records import Record, Role

log = logging.getLogger("knflow")


class CorpusStage(Stage):
    """The base of PrepareCorpus.

    With --runner hadoop and no --dedupe, a corpus that is all on the cluster's file system is read
    there, by a map-only job. Any other is read by this process, which writes a part file per block.
    Either way, the blocks of files that an earlier build has read are taken over.
    """

    counted = "tokens"

    def _reading(self) -> list[Any]:
        """Return the options that decide a file's token blocks."""
        text = self.options.only(TextOptions).recorded()
        del text["boundaries"]  # Token blocks mark the end of each sentence either way.
        if self.options.tokenizer:
            text["tokenizer"] = self.build.file_signature(tokenizer_file(self.options.tokenizer))
        if self.options.order > USUAL_ORDER:  # knflow 1.0's token blocks overlap too little.
            text["order"] = MAX_ORDER
        return [self.options.only(ReadOptions).recorded(), text]

    def settings(self) -> Any:
        given = [[self.options.order, self.options.boundaries]] if self.build.count_sources else []
        return [self.build.signatures, *self._reading(), *given]

    def make(self, work: Work) -> None:
        """Write the blocks, and keep the reading report in the manifest."""
        build, report = self.build, ReadingReport()
        self._warn_about_models()
        given = self._read_counts(work)
        texts = [s for s in build.sources if s.is_corpus and s not in build.count_sources]
        on_cluster = self._is_for_the_cluster(texts)
        pieces = self._pieces(work, texts, on_cluster)
        unread = [piece for piece in pieces if not piece.origin]
        if kept := sum(len(piece.sources) for piece in pieces if piece.origin):
            log.info(
                "%s of %s files are unchanged, and are not read", f"{kept:,}", f"{len(texts):,}"
            )
        (self._read_on_cluster if on_cluster else self._read_here)(work, unread)
        take_over(pieces, work)
        record([given, *pieces], work.manifest)
        if on_cluster:
            work.move_to_hdfs()
        build.refuse_changed()
        if changed := build.contents.first_changed(
            s for piece in (given, *unread) for s in piece.sources
        ):
            raise changed_while_read(changed)
        for piece in (given, *pieces):
            report.add(piece.report)
        for source in build.sources:
            if not source.is_corpus:
                report.leave_out(source.name, reason_to_leave_out(source))
        refuse_only_paperwork(report)
        if self.source_number and not report.tokens:
            name = build.source_names[self.source_number - 1]
            raise InputError(
                f"the source {name} has no tokens. Leave it out, or see `knflow preview`."
            )
        refuse_empty(report, self.options.only(TextOptions))
        work.manifest.records = report.tokens + report.lines
        work.manifest.facts |= {"input": asdict(report), "content": build.hash_of_sources}
        work.manifest.facts["family"] = family_of(build.corpus_paths)

    def _warn_about_models(self) -> None:
        """Say so where a model among the sources does not get the text that one might expect."""
        build = self.build
        if names := build.texts_in_the_model[:5]:
            log.warning("left out %s, since the model has that text already", ", ".join(names))
        current = History(build.workspace).get(current_identity(build.workspace))
        is_same_base = current and [current.base] == [Path(each).name for each in build.pins]
        if current and is_same_base and current.added != build.hash_of_added:
            log.warning(
                "the text that was last added has changed, and this takes its place. To add it as "
                "well, roll back, and name the model and the text to `knflow build`"
            )
        for name in build.options.corpus:
            if (model := Path(name, KNM_NAME)).is_file():
                log.warning("%s is left out. To add its text, name that file itself", model)

    def _is_for_the_cluster(self, texts: list[Source]) -> bool:
        """Return whether the cluster's tasks read the text. If some lies there and not, say why."""
        if self.options.runner != "hadoop" or not any(is_address(each.name) for each in texts):
            return False
        local = [f"only it can read {each.name}." for each in texts if not is_on_the_cluster(each)]
        if reasons := local or ["--dedupe must see all the lines."] * self.options.dedupe:
            log.warning(
                "PrepareCorpus runs on this machine, and not on the cluster: %s", reasons[0]
            )
        return not reasons

    def _block_sizes(self) -> tuple[int, int]:
        """Return the bytes of text in a chunk, and the tokens in a block, which must fit a task."""
        chunk_bytes, max_tokens = token_block_sizes(self.build.budget, self.options.order)
        if container := self.build.container:
            max_tokens = min(max_tokens, token_block_sizes(container, self.options.order)[1])
        return chunk_bytes, max_tokens

    def _pieces(self, work: Work, texts: list[Source], on_cluster: bool) -> list[Piece]:
        if self.options.dedupe:
            if any(work.workspace.stages.glob("PrepareCorpus-*")):
                log.warning(
                    "--dedupe must see all the lines, so unchanged files are read again too"
                )
            return [Piece(texts, "", "")]
        budget = self.build.job_budget
        most = (
            token_block_sizes(budget, self.options.order)[1]
            if on_cluster
            else self._block_sizes()[1]
        )
        settings = [version("knflow"), *self._reading()]  # A release may read a file otherwise.
        # A file that is left out when it is found is refused when it is named.
        pairs = zip(texts, self.build.contents.signatures(texts), strict=True)
        signatures = [(source.named, *signature) for source, signature in pairs]
        return pieces_of(texts, signatures, work, settings, on_cluster, most)

    def _read_counts(self, work: Work) -> Piece:
        """Write the blocks of the sources that are models or files of counts."""
        piece = Piece(self.build.count_sources, "", "")
        if not piece.sources:
            return piece
        from knflow.formats.count_sources import count_blocks

        budget = min(self.build.budget, self.build.job_budget, key=lambda each: each.rows(1))
        for source in piece.sources:
            for block in count_blocks(source, self.options, budget, work.scratch, piece.report):
                name, n = f"part-given-{len(piece.blocks):05d}", getattr(block, "n", 1)
                piece.blocks += work.parts.write(0, [Record.of(Role.GIVEN, n, block)], name)
                work.progress(0, f"read {work.manifest.records:,} counts of {source.name}")
        return piece

    def _read_on_cluster(self, work: Work, pieces: list[Piece]) -> None:
        from tasks.runners.hadoop import folder_for

        build, encodings = self.build, []
        work.manifest.remote = folder_for(work, self.options.hdfs_dir)
        request = JobRequest(
            PrepareCorpusJob, work, self.options, build.job_budget, build.container
        )
        tokenizer = with_embedded_tokenizer(self.options.only(TextOptions)).tokenizer
        request.settings["options"]["tokenizer"] = tokenizer
        request.pieces = [piece.sources for piece in pieces]
        for receipt in run_job(request) if pieces else []:
            for entry in (Entry(*each) for each in receipt.entries):
                pieces[entry.key].blocks.append(entry)
            for number, report, found in receipt.facts["pieces"]:
                pieces[number].report.add(ReadingReport(**report))
                encodings += found
        refuse_mixed_encodings(encodings)

    def _read_here(self, work: Work, pieces: list[Piece]) -> None:
        budget, text = self.build.budget, self.options.only(TextOptions)
        reading = self.options.only(ReadOptions)
        reader = Reader(self.build.sources, reading, unit=text.unit, budget=budget)
        budget = budget.beside(reader.longest_window(s for piece in pieces for s in piece.sources))
        total = max(sum(source.size for piece in pieces for source in piece.sources), 1)
        chunk_bytes, max_tokens = map(
            min, self._block_sizes(), token_block_sizes(budget, self.options.order)
        )
        size = min(chunk_bytes, total // (2 * budget.workers) + 1)
        by_report, taken = {id(piece.report): piece for piece in pieces}, 0

        def chunks() -> Iterator[tuple[ReadingReport, bytes]]:
            nonlocal taken
            for piece in pieces:
                reader.report, is_first = piece.report, piece is pieces[0]
                found = reader.chunks(size, piece.sources)
                for chunk in to_tokenise(found, text, piece.report, work.scratch, warns=is_first):
                    taken += 1
                    yield chunk

        def write(
            numbered: tuple[int, tuple[ReadingReport, TokenBlock]],
        ) -> tuple[Piece, list[Entry]]:
            number, (report, block) = numbered
            records = [Record.of(Role.TOKEN_BLOCK, 0, block)]
            return by_report[id(report)], work.parts.write(number, records)

        blocks = token_blocks_of_parts(chunks(), text, budget.workers, max_tokens)
        written = ordered_map(write, enumerate(blocks), min(budget.workers, 2), ahead=0)
        for count, (piece, entries) in enumerate(written, 1):
            piece.blocks += entries
            read = reader.position * count / max(count, taken)  # The reader is some chunks ahead.
            tokens = f"{work.manifest.records:,} tokens"
            done, whole, rate = map(format_bytes, (read, total, read / max(work.seconds, 1e-3)))
            work.progress(read / total, f"read {done} of {whole}, {tokens}, {rate}/s")

    def frames(self, context: str | None) -> Frames:
        from knflow.query.frames import sentence_frames

        refuse_context(self, context)
        return sentence_frames(
            each.table() for each in result_records(self) if each.role == Role.TOKEN_BLOCK
        )
