"""What the client tells a map task to do."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Assignment:
    """An assignment is the work of one map task, and one line of the job's input."""

    number: int
    inputs: list[Any]  # Blocks; or for the corpus, splits of its files.
    in_place: list[int] = field(default_factory=list)  # Keys that no other task has rows for.
    shared: list[int] = field(default_factory=list)  # The inputs that an earlier task reads too.
