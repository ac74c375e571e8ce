"""What a stage asks of a runner, and how the runner enters the result in the stage's manifest."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from knflow.errors import KnflowError
from knflow.options import Options
from knflow.runtime.files import link_or_copy
from knflow.runtime.parallel import Budget
from knflow.text.addresses import labels_in
from knflow.text.sources import Source
from tasks.runners.failures import advice_for
from tasks.runners.schedule import Schedule
from tasks.store.manifest import count_ngrams
from tasks.store.part_files import StoredRecord
from tasks.store.records import Record, Role
from tasks.store.stored_stage import StoredStage
from tasks.store.work import Work
from tasks.streaming.job import StreamingJob, write_side_file
from tasks.streaming.launcher import script_for
from tasks.streaming.lines import AssignmentProtocol
from tasks.streaming.receipts import Receipt, Totals

log = logging.getLogger("knflow")
_MOST_WARNINGS = 10


def is_on_the_cluster(source: Source) -> bool:
    """Return whether Hadoop's tasks can read a file where it lies. They are given no password."""
    return source.is_hadoops and not labels_in(source.name)


@dataclass
class JobRequest:
    """A job for a runner, with its input, and the place for its result."""

    job: type[StreamingJob]
    work: Work
    options: Options
    budget: Budget  # Of a process that runs mappers and reducers.
    container: Budget | None  # Of one task on a cluster, by which partitions are sized.
    side_tables: list[Record] = field(default_factory=list)
    inputs: list[StoredStage] = field(default_factory=list)  # The stages whose records it reads,
    pieces: list[list[Source]] = field(default_factory=list)  # or the corpus's files, in runs,
    shards: list[Source] = field(default_factory=list)  # or files, each of which is read whole.
    shipped: list[Path] = field(default_factory=list)  # Files that every node gets a copy of.
    again: str = "run `knflow rerun`"  # What to do after a failure.
    reads_sources: bool = False  # Whether `inputs` are the counts of each weighed source in turn.

    def __post_init__(self) -> None:
        self.settings: dict[str, Any] = {  # The JSON values that every task gets.
            "options": asdict(self.options) | {"corpus": []},
            "budget": asdict(self.budget),
            "container": self.container and asdict(self.container),
        }

    def blocks(self, find: Callable[[StoredStage], list[StoredRecord]]) -> list[StoredRecord]:
        """Return the blocks that `find` gives for the inputs. A source's get its number as key."""
        return [
            block._replace(entry=block.entry._replace(key=number, role=Role.SOURCE))
            if self.reads_sources
            else block
            for number, stage in enumerate(self.inputs)
            for block in find(stage)
        ]

    def job_here(self) -> Any:
        """Return the job as an object in this process, with its side tables."""
        job = self.job([])
        job.take_side(self.settings, self.side_tables)
        return job

    def job_to_ship(self, arguments: list[str]) -> Any:
        """Return the job for one of mrjob's runners, whose tasks start in the launcher's script."""
        job, script = self.job(arguments), self.work.scratch / "knflow_job.py"
        script.write_text(script_for(self.job), encoding="utf-8")
        job.mr_job_script = lambda: str(script)
        return job

    def job_arguments(self, schedule: Schedule, shares_disk: bool) -> list[str]:
        """Write the side file, and return the arguments that every mrjob runner needs.

        If the runner `shares_disk` with this process, its tasks write into the stage's folder.
        """
        work = self.work
        places = {"folder": work.folder, "scratch": work.scratch}
        settings = self.settings | {"shuffled": schedule.shuffled}
        settings |= {name: str(place) if shares_disk else None for name, place in places.items()}
        settings["output_dir"] = str(work.workspace.root) if shares_disk else None
        write_side_file(side := work.scratch / "side", settings, self.side_tables)
        arguments = [f"--side={side}", f"--local-tmp-dir={work.scratch}", "--no-bootstrap-mrjob"]
        for number, file in enumerate(self.shipped):  # mrjob takes a # for the start of a name.
            suffixes = "".join(file.suffixes).replace("#", "")
            link_or_copy(file, link := work.scratch / f"shipped-{number}{suffixes}")
            arguments.append(f"--shipped={link}")
        return arguments if schedule.shuffled else [*arguments, "--map-only"]

    def failure(self, cause: str) -> KnflowError:
        """Return the error to raise for a failed job, which names the cause and the stage's log."""
        log_file = self.work.workspace.log_file(self.work.name)
        advice = advice_for(cause) or f"Mend the cause, and {self.again}."
        return KnflowError(
            f"the {self.options.runner} job failed: {cause}\n"
            f"Its messages are in {log_file}. {advice}"
        )

    def check_totals(self, found: Totals, expected: Totals) -> None:
        """Record the job's totals in the manifest, or raise KnflowError if they do not add up."""
        found.check(expected)
        self.work.manifest.facts["totals"] = asdict(found)

    def settle(self, schedule: Schedule, receipts: list[Receipt]) -> list[Receipt]:
        """Check a job's receipts, enter its records in the manifest, and log its tasks' warnings.

        Returns the receipts in order of task. Raises KnflowError if the totals do not add up, or
        unless each map task left exactly one receipt.
        """
        receipts = sorted(receipts, key=lambda each: each.number or 0)
        self.check_totals(Totals.sum(each.totals for each in receipts), schedule.expected)
        numbers = [each.number for each in receipts if each.number is not None]
        if numbers != [each.number for each in schedule.assignments]:
            raise self.failure("a map task left no receipt, or left two.")
        manifest = self.work.manifest
        manifest.entries += sorted(entry for each in receipts for entry in each.entries)
        manifest.records = count_ngrams(manifest.entries)
        warnings = dict.fromkeys(warning for each in receipts for warning in each.warnings)
        for warning in list(warnings)[:_MOST_WARNINGS]:
            log.warning(warning)
        return receipts


def write_assignments(assignments: list[Any], path: Path) -> Path:
    """Write a job's input, a line for each map task, to `path`, and return that path."""
    with path.open("wb") as file:
        file.writelines(AssignmentProtocol().write(None, each) + b"\n" for each in assignments)
    return path
