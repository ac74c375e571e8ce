"""The bases of the stages that make other kinds of model. They hold their data in memory."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from knflow.errors import InputError, import_extra
from knflow.formats.info import ModelInfo
from knflow.options import TextOptions
from knflow.runtime.arrays import Ids
from knflow.runtime.progress import Tally
from knflow.text.corpus import LEAD
from knflow.text.subwords import with_embedded_tokenizer
from tasks.stage import Frames, Stage, Work
from tasks.stages.counted import Counted, all_bigrams
from tasks.stages.showing import refuse_context

log = logging.getLogger("knflow")
_CLASSES = "classes.txt"


def _streams(stage: Stage, work: Work, order: int = 1, share: float = 0) -> Iterator[Ids]:
    """Yield each token block as ids of the final vocabulary, with the lead that `order` needs.

    Going through them is this `share` of the stage's work.
    """
    if given := stage.build.count_sources:
        raise InputError(
            f"{stage.name} needs the text itself, and {given[0].name} has only counts."
        )
    vocabulary = Counted(stage).unigrams.vocabulary
    records = [record for _, record in stage.stage("PrepareCorpus").stored.records(work.scratch)]
    reading = Tally(work.progress, "read {} tokens", sum(each.rows for each in records), (0, share))
    for record in records:
        yield record.table().ids_in(vocabulary, order)
        reading.add(record.rows)


def _class_of(induced: Stage) -> Ids:
    """Return each token's class, indexed by token id, from the file of InduceClasses."""
    lines = (induced.stored.folder / _CLASSES).read_bytes().split(b"\n")[:-1]
    return np.array([int(line.partition(b"\t")[0]) for line in lines], np.int32)


class InductionStage(Stage):
    """The base of InduceClasses."""

    file_name, counted = _CLASSES, "tokens"

    def settings(self) -> Any:
        return self.options.classes

    def make(self, work: Work) -> None:
        from knflow.estimate.classes import induce_classes

        unigrams = Counted(self).unigrams
        bigrams = all_bigrams(self.stage("BigramCounts"), work.scratch)
        class_of = induce_classes(unigrams.counts, bigrams, self.options.classes, work.progress)
        lines = map(
            b"%d\t%s\n".__mod__, zip(class_of.tolist(), unigrams.vocabulary.words, strict=True)
        )
        (work.folder / _CLASSES).write_bytes(b"".join(lines))
        work.keep(_CLASSES)
        work.manifest.records = len(class_of)

    def frames(self, context: str | None) -> Frames:
        import pandas as pd

        refuse_context(self, context)
        _ = self.stored.manifest  # It raises an error that says why, if the stage is not finished.
        words = Counted(self).unigrams.vocabulary.data.decode(errors="replace").split("\n")[:-1]
        yield pd.DataFrame({"class": _class_of(self), "token": words})


class ClassModelStage(Stage):
    """The base of ClassModel."""

    publishes, counted = True, "tokens"

    @property
    def file_name(self) -> str:
        return f"classes-{self.options.classes}.knm"

    def make(self, work: Work) -> None:
        from knflow.formats.knm.classes import write_class_model
        from knflow.training import estimate_classes

        options, unigrams = self.options, Counted(self).unigrams
        class_of = _class_of(self.stage("InduceClasses"))
        path = work.scratch / self.file_name
        streams, text = _streams(self, work, options.order, 0.8), options.only(TextOptions)
        of_classes = estimate_classes(streams, unigrams, class_of, options.order, text)
        with path.open("wb") as file:
            write_class_model(file, of_classes, unigrams, class_of, self.identity)
        work.manifest.records = len(class_of)
        self.publish(work, path)


class RecurrentStage(Stage):
    """The base of RecurrentModel."""

    publishes, file_name, counted = True, "recurrent.safetensors", "tokens"

    def settings(self) -> Any:
        return [self.options.hidden_size, self.options.epochs]

    def make(self, work: Work) -> None:
        import_extra("safetensors.torch", "neural", "The recurrent model")
        from knflow.estimate.recurrent import Training
        from knflow.query.scorers.recurrent import RecurrentScorer

        unigrams = Counted(self).unigrams
        checkpoints = self.build.workspace.checkpoints
        ids = np.concatenate([stream[LEAD:] for stream in _streams(self, work)])
        training = Training(ids, unigrams.counts, self.options.hidden_size, self.options.epochs)
        checkpoints.mkdir(exist_ok=True)
        checkpoint = checkpoints / f"{self.stored.name}.safetensors"
        if resumed := training.resume(checkpoint):
            log.info("%s goes on from step %d of %d", self.name, resumed, training.steps)
        training.run(checkpoint, work.scratch, self.build.budget.workers, work.progress)
        text = with_embedded_tokenizer(self.options.only(TextOptions))
        info = ModelInfo([len(unigrams)], text, "recurrent", identity=self.identity)
        RecurrentScorer(training.network, unigrams.vocabulary, info).save(
            path := work.scratch / self.file_name
        )
        work.manifest.records = len(ids)
        self.publish(work, path)
        checkpoint.unlink()
