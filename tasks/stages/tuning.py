"""The stage that fits a smoother to held-out text. Only a build with --tune has it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from knflow.errors import OptionError
from knflow.estimate.tuning import HeldOut, tune
from knflow.options import ReadOptions, TextOptions
from knflow.text.corpus import read_ids
from tasks.stage import Stage, Work
from tasks.stages.counted import Counted, StoredTables
from tasks.stages.probabilities import smoothing_settings
from tasks.stages.showing import refuse_context
from tasks.store.records import SUMMARY, Role

if TYPE_CHECKING:
    import pandas as pd


class TuningStage(Stage):
    """The base of TuneSmoother."""

    counted = "tokens"

    def check(self) -> None:
        if not self.options.tune:
            raise OptionError("TuneSmoother needs held-out text. Name it with --tune.")

    def settings(self) -> Any:
        return smoothing_settings(self.options)

    def make(self, work: Work) -> None:
        options, counted = self.options, Counted(self)
        reading, text = options.only(ReadOptions), options.only(TextOptions)
        ids = read_ids(str(options.tune), reading, text, counted.unigrams.vocabulary)
        held_out = HeldOut(ids, counted.estimator.smoother, options.boundaries == "sentence")
        tables = StoredTables(self.earlier_stages(), work.scratch)
        orders = range(1, options.order + 1)
        for n in orders:
            for key in tables.keys(Role.COUNTS, n) if n > 1 else [SUMMARY]:
                held_out.observe(counted.count_tables(tables, n, key))
            work.progress(n / len(orders) / 2, f"looked up the held-out n-grams to order {n}")
        work.progress(0.5, f"fitting the smoother to {len(ids):,} tokens")
        work.manifest.records = len(ids)
        work.manifest.facts["parameters"] = tune(held_out, [counted.fit(n) for n in orders])

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        import pandas as pd

        refuse_context(self, context)
        by_order = enumerate(self.stored.manifest.facts["parameters"], 1)
        rows = [(n, k, value) for n, values in by_order for k, value in enumerate(values, 1)]
        yield pd.DataFrame(rows, columns=["n", "parameter", "value"])
