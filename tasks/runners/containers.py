"""The memory of one task, and how a container's is shared between Java and Python."""

import re
from dataclasses import dataclass
from typing import Any

from mrjob.conf import combine_jobconfs, load_opts_from_mrjob_confs

from knflow.options import MIN_MEMORY, MIN_TASK_MEMORY, RunOptions
from knflow.runtime.parallel import Budget
from tasks.store.java import SMALL_RESERVES

_DEFAULT_MEGABYTES = 2048
# The least heap, and what Java needs beyond it. On Hadoop, a second JVM opens the task's files.
_JAVA_MEGABYTES = {"hadoop": (200, 350), "spark": (480, 140)}
# The C library and OpenBLAS would otherwise reserve virtual memory for each of a node's cores.
_FRUGAL = {"GLIBC_TUNABLES": "glibc.malloc.arena_max=1", "OPENBLAS_NUM_THREADS": "1"}


def _configured(runner: str) -> list[dict[str, Any]]:
    return [options for _, options in load_opts_from_mrjob_confs(runner)]


def configured_jobconf(runner: str = "hadoop") -> dict[str, str]:
    """Return the properties that the user's mrjob.conf sets for Hadoop, or for Spark."""
    return combine_jobconfs(*(options.get("jobconf") for options in _configured(runner)))


def spark_master() -> str:
    """Return the address of Spark's master, as mrjob.conf gives it, or mrjob's default."""
    named = filter(None, (options.get("spark_master") for options in _configured("spark")))
    return str(["local[*]", *named][-1])


@dataclass(frozen=True)
class Container:
    """The room of one task on a cluster: a JVM of Hadoop's or Spark's, and one Python process."""

    megabytes: int
    runner: str = "hadoop"

    @classmethod
    def of(cls, options: RunOptions) -> "Container":
        """Return the size that --task-memory gives, or else mrjob.conf, or else the default."""
        runner = "spark" if options.runner == "spark" else "hadoop"
        if options.task_memory:
            return cls(options.task_memory >> 20, runner)
        jobconf = configured_jobconf(runner)
        sizes = [jobconf.get(f"mapreduce.{side}.memory.mb") for side in ("map", "reduce")]
        known = [int(size) for size in sizes if size and size.isdecimal()]
        return cls(max(min(known, default=_DEFAULT_MEGABYTES), MIN_TASK_MEMORY >> 20), runner)

    @property
    def heap_megabytes(self) -> int:
        """The JVM's heap. It can be small, as the JVM only sorts lines and spills them."""
        return min(max(self.megabytes // 6, _JAVA_MEGABYTES[self.runner][0]), 1024)

    @property
    def budget(self) -> Budget:
        """What Java leaves of the container for Python, which gets one thread."""
        java = self.heap_megabytes + _JAVA_MEGABYTES[self.runner][1]
        return Budget(self.megabytes - java << 20, 1)

    def properties(self) -> dict[str, str]:
        """Return Hadoop's properties for containers of this size, but for the JVM's options."""
        found = {"mapreduce.task.io.sort.mb": str(self.heap_megabytes // 3)}
        for side in ("map", "reduce"):
            found[f"mapreduce.{side}.memory.mb"] = str(self.megabytes)
            found |= {f"mapreduce.{side}.env.{name}": value for name, value in _FRUGAL.items()}
        return found

    def java_options(self, configured: str) -> str:
        """Return the configured options of a task's JVM, with this container's heap."""
        kept = re.sub(r"-(Xm[sx]|XX:(Initial|Max)HeapSize)\S+", "", configured).split(" ")
        heap = f"-Xms128m -Xmx{self.heap_megabytes}m"
        return " ".join(filter(None, [SMALL_RESERVES, *kept, heap]))

    def spark_properties(self, cores: int) -> dict[str, str]:
        """Return Spark's properties for executors that run `cores` such tasks at once."""
        return {
            "spark.executor.cores": str(cores),
            "spark.executor.memory": f"{cores * self.heap_megabytes}m",
            "spark.executor.memoryOverhead": f"{cores * (self.megabytes - self.heap_megabytes)}m",
        }


def _is_on_this_machine(options: RunOptions) -> bool:
    return options.runner != "hadoop" and (
        options.runner != "spark" or bool(re.fullmatch(r"local(\[.*\])?", spark_master()))
    )


def container_budget(options: RunOptions) -> Budget | None:
    """Return what Python may use in one container, or None if the build knows of no containers."""
    has_containers = options.task_memory or not _is_on_this_machine(options)
    return Container.of(options).budget if has_containers else None


def tasks_at_once(options: RunOptions) -> int:
    """Return how many tasks, each a process, fit in this machine's budget at a time."""
    whole = Budget.of(options.memory, options.workers)
    if options.runner == "spark" and (given := re.match(r"local(\[(\d+).*)?$", spark_master())):
        return int(given[2] or 1)
    return max(min(whole.workers, whole.memory // (options.task_memory or MIN_MEMORY)), 1)


def task_budget(options: RunOptions, whole: Budget) -> Budget:
    """Return the budget of a process that runs mappers and reducers. The client's is `whole`."""
    if options.runner in ("embedded", "inline"):
        return whole
    return container_budget(options) or Budget(whole.memory // tasks_at_once(options), 1)
