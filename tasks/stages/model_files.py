"""The bases of the stages that write the model's files: model.sqlite and model.knm."""

import shutil
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from knflow.errors import KnflowError
from knflow.formats.kinds import KNM_NAME, SQLITE_NAME
from knflow.formats.knm_fast import write_fast
from knflow.formats.knm_small import write_small
from knflow.formats.parts import ModelParts
from knflow.formats.trie import Trie
from knflow.options import LayoutOptions
from knflow.parallel import Progress
from tasks.stage import Stage, Work
from tasks.stages.finished import finished_model

if TYPE_CHECKING:
    import pandas as pd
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


def _finished_file(stage: Stage) -> Path:
    _ = stage.target.manifest  # It raises an error that says why, if the stage is not finished.
    return Path(stage.target.path)


class DatabaseStage(Stage):
    """The base of ExportSQLite."""

    file_name = _EXPORTED

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        from knflow.query.frames import view_frames

        return view_frames(_finished_file(self), "ngrams", context)

    def make(self, work: Work) -> None:
        from knflow.formats.sqlite_writer import export_ngrams  # It loads pandas, which is slow.

        parts = finished_model(self, work.scratch, with_sums=True)
        path = work.folder / _EXPORTED
        export_ngrams(parts, path, self.build.budget, _watching(work, path, parts))
        work.keep(_EXPORTED)


class IndexStage(Stage):
    """The base of BuildIndex."""

    publishes, file_name = True, SQLITE_NAME

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        from knflow.query.frames import view_frames

        return view_frames(_finished_file(self), "predictions", context)

    def make(self, work: Work) -> None:
        from knflow.formats.sqlite_writer import add_index

        exported = self.stage("ExportSQLite").target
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


class TrieStage(Stage):
    """The base of CompileModel."""

    publishes, file_name = True, KNM_NAME

    def frames(self, context: str | None) -> Iterator["pd.DataFrame"]:
        from knflow.query.frames import trie_frames

        return trie_frames(Trie.open(_finished_file(self)), context)

    def settings(self) -> Any:
        return asdict(self.options.only(LayoutOptions))

    def make(self, work: Work) -> None:
        compile_model(self, work, path := work.scratch / KNM_NAME, self.options.only(LayoutOptions))
        self.publish(work, path)
