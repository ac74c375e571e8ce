"""The stage that prunes a model by entropy. Only a build with --prune-entropy has it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from knflow.errors import OptionError
from knflow.estimate.entropy import prune_by_entropy
from tasks.stage import Stage, Work
from tasks.stages.counted import Counted
from tasks.stages.finished import estimated_model
from tasks.stages.names import of_order
from tasks.stages.showing import record_frames
from tasks.store.records import SUMMARY, Record, Role

if TYPE_CHECKING:
    import pandas as pd


class PruneEntropy(Stage):
    """Drops the n-grams that matter least, by --prune-entropy. It holds the model in memory."""

    def check(self) -> None:
        if not self.options.prune_entropy:
            raise OptionError("PruneEntropy needs a threshold. Pass --prune-entropy 1e-7, say.")

    def requires(self) -> list[Stage]:
        return [self.stage(of_order(self.options.order, "PKN"))]

    def settings(self) -> Any:
        return self.options.prune_entropy

    def make(self, work: Work) -> None:
        levels = estimated_model(self, work.scratch).levels()
        work.progress(0.3)
        unigrams, *higher = prune_by_entropy(levels, self.settings())
        work.parts.write(SUMMARY, [Record.of(Role.LEVEL, 1, unigrams)])
        split = [dict(Counted(self).plan.split(level)) for level in higher]
        for key in sorted(set().union(*split)):
            found = (parts[key] for parts in split if key in parts)
            work.parts.write(key, (Record.of(Role.LEVEL, level.n, level) for level in found))

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        return record_frames(self, context)
