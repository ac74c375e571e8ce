"""The scores of a pool's documents, which a mirror keeps for each shard by itself."""

import json
import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from knflow.errors import InputError, ModelError
from knflow.estimate.tables import Scores
from knflow.formats.kinds import kind_of, model_file
from knflow.options import Options, ReadOptions
from knflow.runtime.machine import format_bytes
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.progress import Tally
from knflow.text.mirror import Kind
from knflow.text.sources import Source, changed_while_read
from knflow.text.subwords import tokenizer_file
from tasks.jobs.scores import ScoresJob, scores_of
from tasks.runners import run_job
from tasks.runners.containers import container_budget, task_budget
from tasks.runners.request import JobRequest
from tasks.store import hdfs
from tasks.store.contents import Contents, hash_of_values
from tasks.store.manifest import Manifest
from tasks.store.mirror import Mirror, Outcome, Scored
from tasks.store.part_files import records_of, stored_blocks
from tasks.store.pool import Shard
from tasks.store.records import Record
from tasks.store.stored_stage import StoredStage
from tasks.store.work import Work, making

if TYPE_CHECKING:
    from knflow.query.model import Model

log = logging.getLogger("knflow")
_SHARD, _DEEPEST_MIXTURE = "Shard", 20


def _described(path: Path, files: list[Path], depth: int = 0) -> Any:
    """Add a model's files to `files`. Returns its number there, or a mixture with such numbers."""
    if kind_of(path) != "mixture":
        files.append(path)
        return len(files) - 1
    try:
        mixture = json.loads(path.read_bytes())
        for each in mixture["components"] if depth < _DEEPEST_MIXTURE else ():
            if "model" in each:
                part = model_file(path.resolve().parent / each["model"])
                each["model"] = _described(part, files, depth + 1)
    except (ValueError, TypeError, KeyError, RecursionError):
        return None  # Opening it will say what is wrong.
    return mixture


def _blocks(stored: StoredStage) -> Iterator[Scores]:
    return (record.table() for _, record in stored.records(stored.folder))


@dataclass
class Scoring:
    """A pool, a model and the mirror that has their scores, as one run finds them on the disk.

    `splitting` has the unit, tokenizer and normalize that the user gave for the model.
    """

    shards: list[Shard]
    model_path: Path
    splitting: dict[str, Any]
    options: Options
    mirror: Mirror

    def __post_init__(self) -> None:
        self._contents, self._files = Contents(self.mirror.workspace), list[Path]()
        self._model = _described(self.model_path, self._files)
        self._files += [Path(tokenizer_file(name))] if (name := self.splitting["tokenizer"]) else []
        self._hashes = self._hashes_of_model()
        self.reading = self.options.only(ReadOptions)

    def _hashes_of_model(self) -> list[str]:
        return [self._contents.hash_of(str(each)) for each in self._files]

    def _signature(self, source: Source) -> list[Any]:
        """Return what stands for a shard: its content, and what else decides how it is read."""
        try:
            return [os.path.basename(source.name), source.named, *self._contents.hashes([source])]
        except InputError:  # Scoring it will say why.
            return [source.name]

    @cached_property
    def _results(self) -> list[StoredStage]:
        """Where each shard's scores are kept. The name is a hash of all that they follow from."""
        splitting, sources = self.splitting | {"tokenizer": None}, [s.source for s in self.shards]
        common = hash_of_values(
            version("knflow"), self._model, self._hashes, splitting, asdict(self.reading)
        )
        with suppress(InputError):
            self._contents.hashes(sources)  # All at once, since a cluster is then asked less.
        names = [f"{_SHARD}-{hash_of_values(common, self._signature(each))}" for each in sources]
        self._contents.save()
        results = {name: StoredStage(self.mirror.workspace, name) for name in names}
        return [results[name] for name in names]

    @cached_property
    def stored(self) -> StoredStage:
        """The result of ScoreCorpus, which holds once each shard has its scores or has failed."""
        name = f"ScoreCorpus-{hash_of_values([each.name for each in self._results])[:16]}"
        return StoredStage(self.mirror.workspace, name, objection=self._objection)

    def _objection(self, made: Manifest) -> str | None:
        lacking = (each for each in self._results if each.name not in made.facts["errors"])
        return next(filter(None, map(StoredStage.problem, lacking)), None)

    def open_model(self) -> "Model":
        """Open the model. Raises ModelError if it cannot filter, or was replaced just now."""
        from knflow.query.model import Model, scorer_of

        model = Model(self.model_path, **self.splitting)
        scorer_of(model).need_probabilities("filter")
        self._need_same_model()
        return model

    def _need_same_model(self) -> None:
        if self._hashes_of_model() != self._hashes:
            raise ModelError(f"{self.model_path} has changed since this run began. Run it again.")

    def _keep(self, stored: StoredStage, records: Iterable[Record], facts: dict[str, Any]) -> None:
        with making(stored, lambda *_: None) as work:
            work.parts.write(0, records)
            work.manifest.facts = facts

    def _score_here(self, work: Work, unscored: list[tuple[StoredStage, Shard]]) -> dict[str, str]:
        from knflow.query.model import scorer_of

        model, budget = self.open_model(), Budget.of(self.options.memory, self.options.workers)
        at_once = 1 if scorer_of(model).adapts else min(budget.workers, len(unscored))
        share, errors = Budget(budget.memory // at_once, budget.workers // at_once), {}
        scoring = Tally(work.progress, "scored {} shards", len(unscored))

        def score(pair: tuple[StoredStage, Shard]) -> None:
            (stored, shard), facts = pair, dict[str, Any]()
            try:
                self._keep(
                    stored, scores_of(model, shard.source, self.reading, share, facts), facts
                )
            except InputError as error:
                errors[stored.name] = str(error)
            scoring.add(1, shard.source.size)

        list(ordered_map(score, unscored, at_once, ahead=8 * at_once))
        return errors

    def _score_by_job(
        self, work: Work, unscored: list[tuple[StoredStage, Shard]]
    ) -> dict[str, str]:
        self.open_model()  # A model that is of no use should not wait for the cluster to say so.
        options, container = self.options, container_budget(self.options)
        budget = replace(task_budget(options, Budget.of(options.memory)), workers=1)
        request = JobRequest(ScoresJob, work, options, budget, container)
        request.shards, request.shipped = [shard.source for _, shard in unscored], self._files
        request.settings |= {"model": self._model, "splitting": self.splitting}
        request.again = "run this again"
        facts = {int(k): v for receipt in run_job(request) for k, v in receipt.facts.items()}
        self._need_same_model()  # It may have changed on its way to the nodes.
        records, errors = defaultdict(list), {}
        for key, record in records_of(stored_blocks(work.folder, work.manifest)):
            records[key].append(record)
        for number, (stored, _) in enumerate(unscored):
            if "error" in facts[number]:
                errors[stored.name] = facts[number]["error"]
            else:
                self._keep(stored, records[number], facts[number])
        if work.manifest.remote:
            hdfs.remove(work.manifest.remote)
        for name in work.manifest.files:
            (work.folder / name).unlink()
        work.manifest = Manifest(work.manifest.stage, work.manifest.run, facts=work.manifest.facts)
        return errors

    def make(self, work: Work) -> None:
        """Score the shards that have no scores yet, and note why any of them failed."""
        pairs = zip(self._results, self.shards, strict=True)
        unscored = list({stored: shard for stored, shard in pairs if stored.problem()}.items())
        score = self._score_here if self.options.runner == "embedded" else self._score_by_job
        errors = score(work, unscored) if unscored else {}
        size = format_bytes(sum(shard.source.size for _, shard in unscored))
        work.manifest.facts |= {
            "errors": errors,
            "said": f"{len(unscored):,} shard(s) scored, {size}",
        }
        self._contents.save()

    def outcome(self) -> tuple[list[Scored], list[Outcome]]:
        """Return the shards that have documents, and those that failed. Logs what was left out."""
        errors, dropped = self.stored.manifest.facts["errors"], Counter[str]()
        scored, failed = [], []
        for shard, stored in zip(self.shards, self._results, strict=True):
            if stored.problem():
                error = errors.get(stored.name) or str(changed_while_read(shard.source.name))
                failed.append(Outcome(shard, error=error))
                continue
            dropped.update((facts := stored.manifest.facts)["dropped"])
            if facts["kind"]:
                scored.append(
                    Scored(shard, stored.name, Kind(*facts["kind"]), partial(_blocks, stored))
                )
        for reason, count in dropped.items():
            log.warning("left out %s: %d", reason, count)
        return scored, failed

    def discard_others(self) -> None:
        """Remove the scores of other shards and models, and the results that went with them."""
        workspace = self.mirror.workspace
        used = {each.name for each in [self.stored, *self._results]}
        for kind in (_SHARD, self.stored.stage):
            for name in {each.name for each in workspace.stages.glob(f"{kind}-*")} - used:
                workspace.discard(name)
                workspace.log_file(name).unlink(missing_ok=True)
