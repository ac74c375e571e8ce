"""The stage that prunes a model by entropy. Only a build with --prune-entropy has it."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from knflow.errors import OptionError
from knflow.estimate.entropy import prune_by_entropy
from tasks.stage import Stage, Work
from tasks.stages.counted import cost_of_vocabulary
from tasks.stages.finished import client_budget, estimated_model
from tasks.stages.showing import record_frames
from tasks.store.records import SUMMARY, Record, Role

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("knflow")


class PruningStage(Stage):
    """The base of PruneEntropy."""

    def check(self) -> None:
        if not self.options.prune_entropy:
            raise OptionError("PruneEntropy needs a threshold. Pass --prune-entropy 1e-7, say.")

    def settings(self) -> Any:
        return self.options.prune_entropy

    def make(self, work: Work) -> None:
        if self.options.runner == "hadoop":
            log.warning("--prune-entropy runs on this machine, which reads the whole model for it.")
        model = estimated_model(self, work.scratch)
        budget = client_budget(self).beside(cost_of_vocabulary(self))
        model = prune_by_entropy(model, self.settings(), budget, work.scratch, work.progress)
        work.parts.write(SUMMARY, [Record.of(Role.LEVEL, 1, model.unigrams)])
        for key in range(len(model.plan)):
            levels = (model.load(key, n) for n in range(2, model.order + 1))
            work.parts.write(key, (Record.of(Role.LEVEL, each.n, each) for each in levels if each))
            work.progress(1, f"wrote {work.manifest.records:,} of {sum(model.ngrams):,} n-grams")

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        return record_frames(self, context)
