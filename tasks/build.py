"""A build as one run finds it on the disk: its corpus files, its budget and its output folder."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import luigi

from knflow.errors import InputError
from knflow.runtime.parallel import Budget
from knflow.text.sources import Source, find_sources
from tasks.runners.containers import container_budget
from tasks.session import Session
from tasks.settings.corpus import paths_of
from tasks.settings.paths import FILE_OPTIONS, KEPT_PIPE, absolute, is_hdfs, short
from tasks.spec import BuildSpec
from tasks.store.workspace import Workspace


class Build:
    """What the stages with the same options share. It remembers what it finds on the disk.

    `options` are those of `spec`, with the short paths that messages should show.
    """

    def __init__(self, spec: BuildSpec, session: Session) -> None:
        self.spec, self.session = spec, session
        values = vars(spec.options)
        paths = {
            name: short(values[name]) for name in ("output_dir", *FILE_OPTIONS) if values[name]
        }
        self.options = replace(spec.options, corpus=tuple(map(short, values["corpus"])), **paths)  # type: ignore[arg-type]
        self.workspace = Workspace(self.options.output_dir)
        self.corpus_tasks = [item for item in spec.corpus if isinstance(item, luigi.Task)]

    @cached_property
    def corpus_paths(self) -> list[str]:
        """The corpus's absolute paths. Raises InputError until its tasks are done."""
        if waiting := [task for task in self.corpus_tasks if not task.complete()]:
            raise InputError(f"the corpus is not there yet: {waiting[0]} has to run first.")
        return [absolute(path) for item in self.spec.corpus for path in paths_of(item)]

    def corpus_files(self) -> list[Source]:
        """Return the files of the corpus, on local disk and on HDFS."""
        names = self.corpus_paths
        local = find_sources([short(n) for n in names if not is_hdfs(n)], self.workspace.root)
        return local + self.session.hdfs_sources(tuple(filter(is_hdfs, names)))

    @cached_property
    def sources(self) -> list[Source]:
        """The corpus files. Raises InputError if any file that the build reads is missing."""
        find_sources(filter(None, (getattr(self.options, name) for name in FILE_OPTIONS)))
        return self.corpus_files()

    @property
    def budget(self) -> Budget:
        """One stage's memory and threads. Stages that run at once share the memory."""
        whole = Budget.of(self.options.memory, self.options.workers)
        return Budget.of(whole.memory // self.session.concurrent_stages, whole.workers)

    @cached_property
    def container(self) -> Budget | None:
        """What Python may use in one container of a cluster, or None if there are none."""
        return container_budget(self.options)

    @property
    def job_budget(self) -> Budget:
        """The memory and the threads of a process that runs a job's mappers and reducers."""
        return (self.options.runner in ("hadoop", "spark") and self.container) or self.budget

    def recorded(self) -> dict[str, Any]:
        """Return the options as they stand in the record of the last build."""
        values = vars(self.spec.options) | {"corpus": self.corpus_paths}
        return {
            k: list(value) if isinstance(value, tuple) else value for k, value in values.items()
        }


def _signature(source: Source) -> tuple[str, int, int]:
    if kept := KEPT_PIPE.search(source.name):  # Its name is a hash of its text, wherever it lies.
        return kept[1], source.size, 0
    name = source.name if is_hdfs(source.name) else os.path.realpath(source.name)
    return name, source.size, source.modified


def signatures(sources: list[Source]) -> list[tuple[str, int, int]]:
    """Return each corpus file's path, size and modification time, for a stage's identity."""
    return [_signature(source) for source in sources if source.is_corpus]


def file_signature(path: str | None) -> list[tuple[str, int, int]]:
    """Return the `signatures` of the file that an option names, or [] if it names none."""
    return signatures(find_sources([path] if path else []))
