"""The stages of `knflow compare`. They measure a model, and publish nothing."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from knflow.estimate.counting import add_counts
from knflow.estimate.tables import Counts
from knflow.options import LayoutOptions
from knflow.query.model import Model
from tasks.stage import Stage, Work, graph_of
from tasks.stages.build import Build, file_signature
from tasks.stages.counted import Counted, all_bigrams
from tasks.stages.counts import COUNTS
from tasks.stages.finished import final_stage
from tasks.stages.model_files import compile_model
from tasks.stages.probabilities import Probabilities, TuneSmoother
from workflows.comparing.assessment import assess, held_out_counts


class AssessModel(Stage):
    """One model's perplexity, accuracy, size and time on a test file."""

    is_remembered = False

    def __init__(self, *, build: Build, test: Path) -> None:
        self.test = test
        super().__init__(build=build)

    def requires(self) -> list[Stage]:
        return [final_stage(self)]

    def settings(self) -> Any:
        return file_signature(str(self.test))

    def to_str_params(self, *args: Any, **kwargs: Any) -> dict[str, str]:
        return {"smoothing": self.options.smoothing, "order": str(self.options.order)}

    def make(self, work: Work) -> None:
        compile_model(self, work, path := work.scratch / "model.knm", LayoutOptions())
        own = [s for s in graph_of(self.requires()) if isinstance(s, Probabilities | TuneSmoother)]
        seconds = work.progress.seconds + sum(stage.target.manifest.seconds for stage in own)
        row = assess(Model(path), [self.test.read_bytes()])
        work.manifest.facts = row | {"bytes": path.stat().st_size, "seconds": seconds}


class HeldOutCounts(Stage):
    """How the bigram counts of half the corpus predict those of the other half."""

    is_remembered = False

    def __init__(self, *, build: Build, half: Build) -> None:
        self._half = COUNTS[2](build=half)
        super().__init__(build=build)

    def requires(self) -> list[Stage]:
        return [self._half, self.stage(COUNTS[2])]

    def make(self, work: Work) -> None:
        half, whole = (all_bigrams(stage, work.scratch) for stage in self.requires())
        vocabulary = Counted(self).unigrams.vocabulary
        ids = vocabulary.ids_of(Counted(self._half).unigrams.vocabulary.tokens)
        half = add_counts(
            [replace(half, contexts=ids[half.contexts], tokens=ids[half.tokens]), Counts.empty(2)],
            2,
        )
        joint = "" if self.options.unit == "char" else " "
        work.manifest.facts["rows"] = held_out_counts(half, whole, vocabulary.tokens, joint)
