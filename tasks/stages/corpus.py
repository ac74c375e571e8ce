"""The first stage: from the user's files to passages of token ids."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from knflow.options import MAX_ORDER, ReadOptions, TextOptions
from knflow.runtime.parallel import ordered_map
from knflow.text.corpus import USUAL_ORDER, Passage, lead_for, passages
from knflow.text.reader import Reader
from tasks.stage import Stage, Work
from tasks.stages.build import file_signature, signatures
from tasks.stages.showing import refuse_context, result_records
from tasks.store.records import Record, Role

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_BYTES = 1 << 23


class CorpusStage(Stage):
    """The base of PrepareCorpus. It writes one passage into each part file."""

    counted = "tokens"

    def settings(self) -> Any:
        text = self.options.only(TextOptions).recorded()
        del text["boundaries"]  # Passages mark the end of each sentence either way.
        if self.options.tokenizer:
            text["tokenizer"] = file_signature(self.options.tokenizer)
        if self.options.order > USUAL_ORDER:  # The first release's passages overlap too little.
            text["order"] = MAX_ORDER
        return [signatures(self.build.sources), self.options.only(ReadOptions).recorded(), text]

    def make(self, work: Work) -> None:
        budget = self.build.budget
        reader = Reader(self.build.sources, self.options.only(ReadOptions))
        total = max(sum(source.size for source in reader.sources), 1)
        # A later build of another order may reuse these passages.
        tokens = 2 * budget.rows(lead_for(self.options.order) + 1)
        found = passages(
            reader.chunks(min(_CHUNK_BYTES, 3 * tokens, total // (2 * budget.workers) + 1)),
            self.options.only(TextOptions),
            reader.account,
            workers=budget.workers,
            max_tokens=min(2 * tokens, 1 << 22),
            scratch=work.scratch,
        )

        def write(numbered: tuple[int, Passage]) -> None:
            work.parts.write(numbered[0], [Record.of(Role.PASSAGE, 0, numbered[1])])

        for _ in ordered_map(write, enumerate(found), min(budget.workers, 2), ahead=0):
            work.progress(min(reader.position / total, 0.99))
        work.manifest.facts["input"] = asdict(reader.account)

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        from knflow.query.frames import sentence_frames

        refuse_context(self, context)
        return sentence_frames(record.table() for record in result_records(self))
