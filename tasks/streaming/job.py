"""The mrjob side of every job: its arguments, its protocols and its side file."""

import json
import os
from collections.abc import Iterable
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

from mrjob.job import MRJob

from knflow.formats import blocks
from knflow.options import Options
from knflow.runtime.parallel import Budget
from tasks.store.records import Record, Role
from tasks.store.shipped import shipped_kernels
from tasks.streaming.lines import AssignmentProtocol, FragmentProtocol

NEW_KERNELS_PROPERTY = "knflow.new.kernels"  # On Hadoop, the folder for those that tasks compile.


def write_side_file(path: Path, settings: dict[str, Any], tables: Iterable[Record]) -> None:
    """Write the file that every task gets: a line of JSON, then the vocabulary-sized tables."""
    encoded = {table.role: b"".join(table.encoded()) for table in tables}
    sizes = {role: len(data) for role, data in encoded.items()}
    path.write_bytes(b"".join([json.dumps([settings, sizes]).encode(), b"\n", *encoded.values()]))


class StreamingJob(MRJob):
    """An mrjob job whose input lines are assignments, and whose output is receipts."""

    INPUT_PROTOCOL = AssignmentProtocol
    INTERNAL_PROTOCOL = OUTPUT_PROTOCOL = FragmentProtocol

    def configure_args(self) -> None:
        """Add --side, --shipped and --map-only to mrjob's own arguments."""
        super().configure_args()
        self.add_file_arg("--side", help="the settings and the vocabulary-sized tables")
        self.add_file_arg("--shipped", action="append", help="another file that every task needs")
        self.add_passthru_arg("--map-only", action="store_true", help="no key needs the shuffle")

    def execute(self) -> None:
        """Run one task, with the kernels that were shipped with it."""
        new = os.environ.get(NEW_KERNELS_PROPERTY.replace(".", "_"))
        with shipped_kernels(new) if new else nullcontext():
            super().execute()

    @cached_property
    def _side(self) -> tuple[dict[str, Any], dict[Role, Any]]:
        with open(self.options.side, "rb") as file:
            settings, sizes = json.loads(file.readline())
            return settings, {Role(r): blocks.decode(file.read(size)) for r, size in sizes.items()}

    def take_side(self, settings: dict[str, Any], tables: Iterable[Record]) -> None:
        """Take the settings and the tables directly, for a job in the client's own process."""
        self._side = settings, {each.role: each.table() for each in tables}

    @property
    def settings(self) -> dict[str, Any]:
        """The JSON values that the stage and the runner pass to every task."""
        return self._side[0]

    def side(self, role: Role) -> Any:
        """Return the vocabulary-sized table with this role, or None."""
        return self._side[1].get(role)

    @cached_property
    def build_options(self) -> Options:
        """These are knflow's options. The name `options` is taken by mrjob's own arguments."""
        return Options.of(self.settings["options"])

    @property
    def budget(self) -> Budget:
        """The memory and the threads that the task's process may use."""
        return Budget(**self.settings["budget"])
