"""The graph of a filter: ScoreCorpus scores a pool's shards, and FilterCorpus mirrors them.

These tasks have no part in a build, but use its runners and its store. That store is a hidden
folder of the mirror, where each shard's scores are a result of their own.
"""

import copy
from abc import abstractmethod
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any, Self

import luigi

from knflow.errors import InputError, KnflowError, OptionError
from knflow.formats.kinds import model_file
from knflow.options import FilterOptions, Options, ReadOptions, RunOptions
from knflow.runtime import system
from knflow.runtime.parallel import Budget
from knflow.text.fields import refuse_score_field
from tasks.failures import wrapped
from tasks.parameters import PARAMETERS, CorpusParameter, OptionParameter
from tasks.progress import report_finished, report_progress
from tasks.runners.yarn import kill_abandoned_jobs
from tasks.session import Session
from tasks.settings.corpus import corpus_as_text, paths_of
from tasks.settings.paths import absolute, short
from tasks.spec import DECLARED
from tasks.stage import Stage
from tasks.stages.scoring import Scoring
from tasks.store.contents import hash_of_values
from tasks.store.manifest import Manifest
from tasks.store.mirror import Mirror, Rule, Written
from tasks.store.mirror_report import all_scores, report_path, write_report
from tasks.store.pool import find_shards
from tasks.store.remote import share_secrets
from tasks.store.stored_stage import StoredStage
from tasks.store.work import Work, logged, making

_SPLITTING = ("unit", "tokenizer", "normalize")
_AS_IN_A_BUILD = [each.name for group in (ReadOptions, RunOptions) for each in fields(group)]
_PARAMETER_OF = {name: "threads" if name == "workers" else name for name in _AS_IN_A_BUILD}


def _paths_parameter(description: str) -> CorpusParameter:
    (parameter := CorpusParameter(DECLARED["corpus"])).description = description
    return parameter


class FolderTarget(luigi.LocalTarget):
    """A folder that exists, for Luigi, while the task that fills it is complete."""

    def __init__(self, path: Path, task: luigi.Task) -> None:
        super().__init__(str(path))
        self._task = task

    def exists(self) -> bool:
        return bool(self._task.complete())


class FilterTask(luigi.Task):
    """What ScoreCorpus and FilterCorpus share. As for a stage, a session caches what is on disk."""

    documents = _paths_parameter(
        "The pool: files, folders, globs, addresses, or a task that makes them."
    )
    model = _paths_parameter("An output folder or a model file, or a task that makes one.")
    vars().update({name: PARAMETERS[name] for name in [*_PARAMETER_OF.values(), *_SPLITTING]})
    _session: Session | None = None

    @property
    def task_module(self) -> str:
        """The module that the dashboard's command to rerun the task imports."""
        return "workflows" if type(self).__module__ == __name__ else type(self).__module__

    def in_session(self, session: Session | None) -> Self:
        """Return a copy of this task that belongs to `session`."""
        (task := copy.copy(self))._session = session
        return task

    def to_str_params(
        self, only_significant: bool = False, only_public: bool = False
    ) -> dict[str, str]:
        """Return the parameters as text, without the unset ones."""
        texts = {k: v for k, v in super().to_str_params(only_significant, only_public).items() if v}
        for name in texts.keys() & {"documents", "model"} if not only_significant else ():
            texts[name] = corpus_as_text(self.param_kwargs[name], with_paths=True)
        return texts

    def __hash__(self) -> int:
        return hash(self.task_id)  # Luigi stores its hash, which is wrong in a spawned process.

    def __repr__(self) -> str:
        shown = self.to_str_params(only_significant=True)
        return f"{self.task_family}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    @property
    def options(self) -> Options:
        """The options that it shares with a build: how to read, and where to run."""
        return Options.of({name: self.param_kwargs[own] for name, own in _PARAMETER_OF.items()})

    @property
    def mirror(self) -> Mirror:
        """The output folder. Raises OptionError unless it and the documents are named."""
        if not (self.documents and self.param_kwargs["output_dir"]):
            raise OptionError(f"{self.task_family} needs --documents and --output-dir. Name both.")
        return Mirror(short(self.param_kwargs["output_dir"]))

    @property
    def upstream(self) -> list[luigi.Task]:
        """The tasks that make the documents or the model."""
        given = [*(self.documents or ()), *(self.model or ())]
        return [each for each in given if isinstance(each, luigi.Task)]

    def _model_path(self) -> Path:
        items = self.model or ["output"]
        paths = [path for item in items for path in paths_of(item)]
        if len(paths) != 1:
            raise OptionError(f"--model stands for {len(paths)} files. Name one model.")
        is_built = isinstance(items[0], Stage) and Path(paths[0]).name.startswith("model.")
        return model_file(items[0].build.workspace.folder if is_built else short(paths[0]))

    def _scoring(self) -> Scoring:
        """Return the pool and the model as they are now. Raises InputError until they are made."""

        def find() -> Scoring:
            mirror = self.mirror
            if waiting := [task for task in self.upstream if not task.complete()]:
                raise InputError(f"{waiting[0]} has to run first.")
            if (runner := self.options.runner) in ("hadoop", "spark", "local"):
                system.require_posix(f"--runner {runner}")
            names = [absolute(path) for item in self.documents for path in paths_of(item)]
            splitting = {name: self.param_kwargs[name] for name in _SPLITTING}
            share_secrets(mirror.workspace, names)
            shards = find_shards(names, mirror.folder, runner)
            return Scoring(shards, self._model_path(), splitting, self.options, mirror)

        key = Scoring, self.clone(ScoreCorpus).task_id
        return self._session.once(key, find) if self._session else find()

    @abstractmethod
    def _stored(self, scoring: Scoring) -> StoredStage:
        """Return the task's result in the mirror's store."""

    @abstractmethod
    def _make(self, scoring: Scoring, work: Work) -> None:
        """Do the task's work, and enter what to tell of it in the manifest, as the fact "said"."""

    def check(self) -> None:
        """Raise KnflowError for what would stop the task, as far as that can be known yet."""
        _ = self.mirror if self.upstream else self._scoring()

    def complete(self) -> bool:
        try:
            return self._stored(self._scoring()).problem() is None
        except KnflowError:  # Running it will say why.
            return False

    def run(self) -> None:
        task = self if self._session else self.in_session(Session())
        assert task._session
        task._scoring()  # A pool that is refused leaves no trace in the folder.
        with task._session.turn(workspace := task.mirror.workspace):
            kill_abandoned_jobs(workspace)
            if (stored := task._stored(scoring := task._scoring())).problem():
                with logged(stored), making(stored, partial(report_progress, self)) as work:
                    task._make(scoring, work)
                report_finished(self, stored.manifest.seconds, stored.manifest.facts["said"])

    def on_failure(self, exception: BaseException) -> str:
        """Return what the dashboard shows as the cause."""
        if isinstance(exception, KnflowError):
            return "\n".join(wrapped(str(exception), "The report has"))
        return str(super().on_failure(exception))


class ScoreCorpus(FilterTask):
    """Reads each shard of --documents that has no scores yet, and writes its perplexities.

    On a cluster this is a map-only job. A shard that cannot be read is noted, and stops no other.
    """

    def requires(self) -> list[luigi.Task]:
        return self.upstream

    def output(self) -> FolderTarget:
        return FolderTarget(self.mirror.workspace.root, self)

    def _stored(self, scoring: Scoring) -> StoredStage:
        return scoring.stored

    def _make(self, scoring: Scoring, work: Work) -> None:
        scoring.make(work)


class FilterCorpus(FilterTask):
    """Reads the shards and their scores, and writes the documents that pass to --output-dir.

    Each shard gets a copy at the same relative path, and the report goes to .knflow/report.json.
    """

    vars().update({each.name: OptionParameter(each) for each in fields(FilterOptions)})

    def requires(self) -> list[luigi.Task]:
        return [self.clone(ScoreCorpus).in_session(self._session)]

    def output(self) -> FolderTarget:
        return FolderTarget(self.mirror.folder.absolute(), self)

    @property
    def limits(self) -> FilterOptions:
        """The options that say what is kept. Raises OptionError if they do not go together."""
        limits = FilterOptions.of(
            {f.name: self.param_kwargs[f.name] for f in fields(FilterOptions)}
        )
        refuse_score_field(limits.score_field, self.options.only(ReadOptions))
        return limits

    def _rule(self, cuts: Any = None) -> Rule:
        return Rule(cuts, asdict(limits := self.limits), limits.score_field, limits.folders)

    def check(self) -> None:
        rule = self._rule()
        super().check()
        if not (self.upstream or self.complete()):
            (scoring := self._scoring()).mirror.check(scoring.shards, scoring.reading, rule)

    def _stored(self, scoring: Scoring) -> StoredStage:
        def objection(made: Manifest) -> str | None:
            files = (Written(*each) for each in made.facts["files"])
            is_whole = report_path(scoring.mirror).exists() and all(
                map(scoring.mirror.is_intact, files)
            )
            return None if is_whole else "one of its files is missing, or was altered"

        shards = [(each.source.name, str(each.path)) for each in scoring.shards]
        key = hash_of_values(scoring.stored.name, shards, asdict(self.limits))
        name = f"FilterCorpus-{key[:16]}"
        return StoredStage(scoring.mirror.workspace, name, [scoring.stored], objection=objection)

    def _make(self, scoring: Scoring, work: Work) -> None:
        from knflow.apps.filtering.by_perplexity import PerplexityHistogram, cuts_for

        mirror, (scored, failed) = scoring.mirror, scoring.outcome()
        mirror.check(scoring.shards, scoring.reading, self._rule())
        for earlier in mirror.workspace.stages.glob("FilterCorpus-*"):
            mirror.workspace.discard(earlier.name)
        if failed:  # So the next run tries them again, since the cause may lie elsewhere.
            mirror.workspace.discard(scoring.stored.name)
        rule = self._rule(cuts_for(self.limits, lambda: all_scores(scored)))
        workers = Budget.of(scoring.options.memory, scoring.options.workers).workers
        outcomes = mirror.update(scored, failed, scoring.reading, rule, workers, work.progress)
        seen = PerplexityHistogram()
        for scores in all_scores(scored):
            seen.add(scores)
        write_report(
            mirror, rule, scored, outcomes, model=str(scoring.model_path), histogram=seen.rows()
        )
        scoring.discard_others()
        work.manifest.facts["files"] = [file for each in outcomes for file in each.copies]
        work.manifest.facts["said"] = f"{sum(each.is_new for each in outcomes):,} shard(s) written"
