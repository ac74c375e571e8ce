"""What a stage asks of a runner."""

from dataclasses import dataclass
from pathlib import Path

from tasks.jobs.base import BlockJob
from tasks.stage import Work
from tasks.stages.build import Build
from tasks.store.target import StageTarget


@dataclass(frozen=True)
class JobRequest:
    job: type[BlockJob]
    name: str
    side_file: Path
    inputs: list[StageTarget]
    reducers: int
    build: Build
    work: Work  # The runner writes the output into it.
