"""The bases of the stages that write the model's files: model.sqlite and model.knm."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from knflow.errors import KnflowError
from knflow.formats.kinds import KNM_NAME, SQLITE_NAME
from knflow.formats.knm.fast import trie_of, write_fast
from knflow.formats.knm.small import write_quantised, write_small
from knflow.formats.knm.trie import Trie
from knflow.formats.parts import is_pruned
from knflow.formats.sqlite.ownership import refuse_to_replace_users_data, remove_journals
from knflow.options import LayoutOptions
from knflow.runtime.files import writing_back
from tasks.stage import Frames, Stage, Work
from tasks.stages.finished import client_budget, finished_model
from tasks.store.current import give_own_name, make_current

_EXPORTED = "ngrams.sqlite"


def _finished_file(stage: Stage) -> Path:
    """Return the path of a stage's file. Raises KnflowError if the stage is not finished."""
    _ = stage.stored.manifest  # It raises an error that says why, if the stage is not finished.
    return Path(stage.target.path)


class DatabaseStage(Stage):
    """The base of ExportSQLite.

    The database stays in this stage's folder until BuildIndex has published it with its index. From
    then on, model.sqlite is the file of both stages, so that the folder holds the rows once.
    """

    format_version = 2
    file_name = _EXPORTED

    def frames(self, context: str | None) -> Frames:
        from knflow.query.frames import view_frames

        return view_frames(_finished_file(self), "ngrams", context)

    def make(self, work: Work) -> None:
        from knflow.formats.sqlite.writer import export_ngrams  # It loads pandas, which is slow.

        parts = finished_model(self, work.scratch, with_sums=is_pruned(self.options))
        path = work.folder / _EXPORTED
        export_ngrams(parts, path, client_budget(self), work.progress)
        work.progress(1, "hashing the database")
        work.manifest.records = sum(parts.info.ngrams)
        work.keep(_EXPORTED)


class ModelFileStage(Stage):
    """A stage that publishes a file of the output folder's current model."""

    publishes = True

    def published_model(self) -> str:
        return self.final_stage().identity

    def publish(self, work: Work, finished: Path) -> None:
        """Publish the file, make its model the current one, and remove an earlier model's file."""
        give_own_name(self.build.workspace, self.published_model(), finished)
        super().publish(work, finished)
        coming = {request.publishes for request in self.requests()}
        make_current(self.build.workspace, self.published_model(), coming)


class IndexStage(ModelFileStage):
    """The base of BuildIndex."""

    file_name = SQLITE_NAME

    def check_destination(self) -> None:
        refuse_to_replace_users_data(self.build.workspace.folder / SQLITE_NAME)

    def frames(self, context: str | None) -> Frames:
        from knflow.query.frames import view_frames

        return view_frames(_finished_file(self), "predictions", context)

    def make(self, work: Work) -> None:
        """Add the index to a copy of the database, publish that, and delete the original."""
        from knflow.formats.sqlite.writer import add_index, copy_without_index

        exported, path = self.stage("ExportSQLite"), work.scratch / SQLITE_NAME
        with writing_back(path):
            work.progress(0, "copying the database")
            copy_without_index(Path(exported.target.path), path)
            if damage := exported.stored.damage():
                raise KnflowError(f"{damage} while it was being copied. Run the build again.")
            parts = finished_model(self, work.scratch)
            add_index(parts, path, client_budget(self), work.progress)
        work.manifest.records = sum(parts.info.ngrams)
        self.publish(work, path)
        remove_journals(self.build.workspace.root / SQLITE_NAME)
        exported.stored.hand_over(work.manifest.published)


def compile_model(stage: Stage, work: Work, path: Path, layout: LayoutOptions) -> None:
    """Write the final model of a stage's build to `path`, as a .knm file in this layout."""
    parts, room = finished_model(stage, work.scratch), (client_budget(stage), work.scratch)
    work.manifest.records = sum(parts.info.ngrams)
    with path.open("w+b") as file:
        if layout.quantize:
            write_quantised(parts, file, layout.quantize, *room, work.progress)
        elif layout.layout == "small":
            write_small(trie_of(parts, *room, work.progress), file)
        else:
            write_fast(parts, file, *room, work.progress)


class TrieStage(ModelFileStage):
    """The base of CompileModel."""

    file_name = KNM_NAME

    def frames(self, context: str | None) -> Frames:
        from knflow.query.frames import trie_frames

        return trie_frames(Trie.open(_finished_file(self)), context)

    def settings(self) -> Any:
        return asdict(self.options.only(LayoutOptions))

    def make(self, work: Work) -> None:
        with writing_back(path := work.scratch / KNM_NAME):
            compile_model(self, work, path, self.options.only(LayoutOptions))
        self.publish(work, path)
