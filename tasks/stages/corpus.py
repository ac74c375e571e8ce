"""The first stage: from the user's files to passages of token ids."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from knflow.options import MAX_ORDER, ReadOptions, TextOptions
from knflow.runtime.parallel import ordered_map
from knflow.text.corpus import Passage, passages
from knflow.text.reader import Reader
from tasks.stage import Stage, Work
from tasks.stages.build import signatures
from tasks.stages.showing import refuse_context, result_records
from tasks.store.records import Record, Role

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_BYTES = 1 << 23


class CorpusStage(Stage):
    """The base of PrepareCorpus. It writes one passage into each part file."""

    counted = "tokens"

    def settings(self) -> Any:
        text = asdict(self.options.only(TextOptions))
        del text["boundaries"]  # Passages mark the end of each sentence either way.
        return [signatures(self.build.sources), asdict(self.options.only(ReadOptions)), text]

    def make(self, work: Work) -> None:
        budget = self.build.budget
        reader = Reader(self.build.sources, self.options.only(ReadOptions))
        total = max(sum(source.size for source in reader.sources), 1)
        tokens = 2 * budget.rows(MAX_ORDER)  # A later build of any order may reuse these passages.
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
