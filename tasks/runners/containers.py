"""The size of a task's container, and how its memory is shared between Java and Python."""

import re
from dataclasses import dataclass

from mrjob.conf import combine_jobconfs, load_opts_from_mrjob_confs

from knflow.options import MIN_TASK_MEMORY, RunOptions
from knflow.runtime.parallel import Budget

_DEFAULT_MEGABYTES = 2048
_JAVA_MEGABYTES = 350  # Beyond the heap: the task's JVM itself, and the one that opens its files.


def configured_jobconf() -> dict[str, str]:
    """Return the Hadoop properties that the user's mrjob.conf sets."""
    files = load_opts_from_mrjob_confs("hadoop")
    return combine_jobconfs(*(options.get("jobconf") for _, options in files))


@dataclass(frozen=True)
class Container:
    """A YARN container, which holds the JVM of Hadoop Streaming and one Python process."""

    megabytes: int

    @classmethod
    def of(cls, options: RunOptions) -> "Container":
        """Return the size that --task-memory gives, or else mrjob.conf, or else the default."""
        if options.task_memory:
            return cls(options.task_memory >> 20)
        sizes = [configured_jobconf().get(f"mapreduce.{s}.memory.mb") for s in ("map", "reduce")]
        known = [int(size) for size in sizes if size and size.isdecimal()]
        return cls(max(min(known, default=_DEFAULT_MEGABYTES), MIN_TASK_MEMORY >> 20))

    @property
    def heap_megabytes(self) -> int:
        """The JVM's heap. It can be small, as the JVM only sorts lines and spills them."""
        return min(max(self.megabytes // 6, 200), 1024)

    @property
    def budget(self) -> Budget:
        """What Java leaves of the container for Python, which gets one thread."""
        return Budget(self.megabytes - self.heap_megabytes - _JAVA_MEGABYTES << 20, 1)

    def properties(self, java_options: dict[str, str]) -> dict[str, str]:
        """Return Hadoop's memory properties for containers of this size.

        `java_options` has the JVM options for "map" and "reduce". All but their heap sizes are
        kept.
        """
        found = {"mapreduce.task.io.sort.mb": str(self.heap_megabytes // 3)}
        for side, options in java_options.items():
            kept = re.sub(r"-Xm[sx]\S+", "", options).strip()
            found[f"mapreduce.{side}.memory.mb"] = str(self.megabytes)
            found[f"mapreduce.{side}.java.opts"] = f"{kept} -Xms128m -Xmx{self.heap_megabytes}m"
        return found


def container_budget(options: RunOptions) -> Budget | None:
    """Return what Python may use in one container, or None if the build knows of no containers."""
    has_containers = options.task_memory or options.runner == "hadoop"
    return Container.of(options).budget if has_containers else None
