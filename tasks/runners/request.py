"""What a stage asks of a runner."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from knflow.runtime.parallel import Budget
from tasks.jobs.base import BlockJob, write_side_file
from tasks.stage import Work
from tasks.stages.build import Build
from tasks.store.records import Record
from tasks.store.target import StageTarget


@dataclass(frozen=True)
class JobRequest:
    job: type[BlockJob]
    name: str
    settings: dict[str, Any]
    side_tables: list[Record]
    inputs: list[StageTarget]
    reducers: int
    build: Build
    budget: Budget
    work: Work  # The runner writes the output into it.

    @cached_property
    def side_file(self) -> Path:
        """The settings and the side tables, in a file for the job's tasks."""
        write_side_file(path := self.work.scratch / "side.txt", self.settings, self.side_tables)
        return path
