"""The stages that write the model's files: model.sqlite and model.knm."""

import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from knflow.errors import KnflowError
from knflow.formats.kinds import KNM_NAME, SQLITE_NAME
from knflow.formats.knm_fast import write_fast
from knflow.formats.knm_small import write_small
from knflow.formats.parts import ModelParts
from knflow.formats.trie import Trie
from knflow.options import LayoutOptions
from knflow.parallel import Progress
from tasks.stage import Stage, Work
from tasks.stages.finished import final_stage, finished_model
from tasks.store.manifest import Fingerprint

_EXPORTED = "ngrams.sqlite"


def _watching(work: Work, path: Path, parts: ModelParts) -> Progress:
    """Progress in n-grams and in the bytes of a growing file."""

    def progress(done: float) -> None:
        work.manifest.records = round(done * sum(parts.info.ngrams))
        work.progress(min(done, 0.99))

    work.progress.written = lambda: path.stat().st_size if path.exists() else 0
    work.manifest.records = sum(parts.info.ngrams)
    return progress


class ExportSQLite(Stage):
    """The n-grams with their probabilities and all their counts, as a database with views."""

    def requires(self) -> list[Stage]:
        return [final_stage(self)]

    def make(self, work: Work) -> None:
        from knflow.formats.sqlite_writer import export_ngrams  # It loads pandas, which is slow.

        parts = finished_model(self, work.scratch, with_sums=True)
        path = work.folder / _EXPORTED
        export_ngrams(parts, path, self.build.budget, _watching(work, path, parts))
        work.keep(_EXPORTED)


class BuildIndex(Stage):
    """model.sqlite: the exported database, with the ten best next tokens of every context."""

    publishes = True

    def requires(self) -> list[Stage]:
        return [self.stage(ExportSQLite)]

    def make(self, work: Work) -> None:
        from knflow.formats.sqlite_writer import add_index

        exported = self.stage(ExportSQLite).target
        path = work.scratch / SQLITE_NAME
        shutil.copyfile(exported.folder / _EXPORTED, path)
        if Fingerprint.of(path) != exported.manifest.files[_EXPORTED]:
            raise KnflowError(
                f"{exported.folder / _EXPORTED} has just changed. Run the build again."
            )
        parts = finished_model(self, work.scratch)
        add_index(parts, path, self.build.budget, _watching(work, path, parts))
        self.publish(work, path)


def compile_model(stage: Stage, work: Work, path: Path, layout: LayoutOptions) -> None:
    parts = finished_model(stage, work.scratch)
    small = layout.quantize or layout.layout == "small"
    fast = work.scratch / "fast.knm" if small else path
    with fast.open("wb") as file:
        write_fast(parts, file, stage.build.budget, work.scratch, _watching(work, fast, parts))
    if small:
        with path.open("wb") as file:
            write_small(Trie.open(fast), file, layout.quantize)


class CompileModel(Stage):
    """model.knm: the model as a trie that is mapped into memory."""

    publishes = True

    def requires(self) -> list[Stage]:
        return [final_stage(self)]

    def settings(self) -> Any:
        return asdict(self.options.only(LayoutOptions))

    def make(self, work: Work) -> None:
        compile_model(self, work, path := work.scratch / KNM_NAME, self.options.only(LayoutOptions))
        self.publish(work, path)
