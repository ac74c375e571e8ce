"""A build as one run finds it on the disk: its corpus files, its budget and its output folder."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import luigi

from knflow.errors import InputError, OptionError
from knflow.options import SourceOptions, VocabularyOptions
from knflow.runtime.parallel import Budget
from knflow.text.addresses import is_address, sealed
from knflow.text.sources import Source, find_sources
from tasks.runners.containers import container_budget, task_budget
from tasks.session import Session
from tasks.settings.corpus import paths_of
from tasks.settings.paths import FILE_OPTIONS, KEPT_MODEL, absolute, short
from tasks.spec import BuildSpec
from tasks.store.contents import Contents, Signature
from tasks.store.pins import hash_of_texts, is_own_model, pin, texts_in
from tasks.store.remote import find_anywhere, refuse_changed, share_secrets, with_copies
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

    @property
    def source_count(self) -> int:
        """How many sources are weighed, or 0 if the corpus is pooled."""
        return len(self.spec.corpus) if self.options.has_sources else 0

    @property
    def source_names(self) -> list[str]:
        """What to call each argument of the corpus: its path, or those of a task's output."""
        return [" ".join(map(short, paths_of(item))) for item in self.spec.corpus]

    @cached_property
    def contents(self) -> Contents:
        """The hashes of the files that this output folder's builds read."""
        return self.session.once((Contents, self.workspace.root), lambda: Contents(self.workspace))

    @cached_property
    def named_paths(self) -> list[str]:
        """The corpus's absolute paths, as named. Raises InputError until its tasks are done."""
        if waiting := [task for task in self.corpus_tasks if not task.complete()]:
            raise InputError(f"the corpus is not there yet: {waiting[0]} has to run first.")
        names = [absolute(path) for item in self.spec.corpus for path in paths_of(item)]
        if self.corpus_tasks:  # The addresses of their outputs are known only now.
            share_secrets(self.workspace, names)
        return names

    @cached_property
    def corpus_paths(self) -> list[str]:
        """The `named_paths`, with a pin in place of the output folder's own model."""
        names, place = self.named_paths, (self.workspace, self.contents)
        own = [name for name in names if is_own_model(name, self.workspace)]
        return [
            pin(name, *place, lambda: self.hash_of_added) if name in own else name for name in names
        ]

    def _files(self, names: list[str]) -> list[Source]:
        addresses = list(filter(is_address, names))
        local = find_sources([short(n) for n in names if not is_address(n)], self.workspace.root)
        return local + self.session.remote_sources(addresses, self.options.runner)

    def corpus_files(self) -> list[Source]:
        """Return the files of the corpus as it is named, on the local disk and elsewhere."""
        return self._files(self.named_paths)

    def refuse_changed(self) -> None:
        """List the corpus's addresses again, and raise InputError if a file there has changed."""
        addresses = filter(is_address, self.corpus_paths)
        refuse_changed(self.sources, find_anywhere(addresses, self.options.runner))

    def option_files(self, path: str | None) -> list[Source]:
        """Return the files that an option such as --tune names, or [] if it names none."""
        if path and is_address(path):
            return self._files([sealed(path)])
        return find_sources(filter(None, [path]))

    def held_out(self, path: str) -> list[Source]:
        """Return the files of a held-out text, ready to be read. The folder must be locked."""
        found = self.option_files(path)
        return with_copies(sealed(path), found, self.workspace) if is_address(path) else found

    @cached_property
    def _added(self) -> dict[Source, str]:
        """The corpus's files other than this folder's own model, each with its content's hash."""
        names = [
            n
            for n in self.named_paths
            if not (is_own_model(n, self.workspace) or KEPT_MODEL.search(n))
        ]
        files = [source for source in self._files(names) if source.is_corpus]
        return dict(zip(files, self.contents.hashes(files), strict=True))

    @property
    def hash_of_added(self) -> str:
        """One hash for all that the corpus has besides this folder's own model."""
        return hash_of_texts(list(self._added.values()))

    @cached_property
    def pins(self) -> list[str]:
        """The paths in the corpus that stand for a model of this folder."""
        return list(filter(KEPT_MODEL.search, self.corpus_paths))

    @cached_property
    def _pinned_texts(self) -> set[str]:
        return {
            text
            for each in self.pins
            if os.path.exists(each)
            for text in texts_in(each, self.contents)
        }

    @cached_property
    def texts_in_the_model(self) -> list[str]:
        """The corpus's files that are left out, since a pinned model has their text."""
        added = self._added.items() if self._pinned_texts else ()
        return [source.name for source, text in added if text in self._pinned_texts and source.size]

    @cached_property
    def _hashes(self) -> list[str]:
        return self.contents.hashes(self.sources)

    @cached_property
    def all_texts(self) -> list[str]:
        """The hashes of the files whose text the model has, itself or through a pin."""
        return sorted({*self._pinned_texts, *self._hashes})

    @cached_property
    def sources(self) -> list[Source]:
        """The corpus files. Raises InputError if any file that the build reads is missing."""
        for name in FILE_OPTIONS:
            self.option_files(getattr(self.options, name))
        found, left_out = self._files(self.corpus_paths), set(self.texts_in_the_model)
        return [source for source in found if source.name not in left_out]

    @cached_property
    def count_sources(self) -> list[Source]:
        """Those of `sources` that are models or files of counts."""
        return [s for s in self.sources if s.is_corpus and s.has_counts(self.options.format)]

    @cached_property
    def signatures(self) -> list[Signature]:
        """What stands for the corpus in a stage's identity."""
        return self.contents.signatures(self.sources)

    @cached_property
    def hash_of_sources(self) -> str:
        """One hash for the content of the corpus."""
        return hash_of_texts(self._hashes)

    def file_signature(self, path: str | None) -> list[Signature]:
        """Return the signature of the file that an option names, or [] if it names none."""
        return self.contents.signatures(self.option_files(path)) if path else []

    @property
    def budget(self) -> Budget:
        """One stage's memory and threads. Stages that run at once share the memory."""
        whole = Budget.of(self.options.memory, self.options.workers)
        return Budget.of(whole.memory // self.session.concurrent_stages, whole.workers)

    @cached_property
    def container(self) -> Budget | None:
        """What Python may use in one container of a cluster, or None if there are none."""
        return container_budget(self.options)

    @cached_property
    def job_budget(self) -> Budget:
        """The memory and the threads of a process that runs a job's mappers and reducers."""
        return task_budget(self.options, self.budget)

    def recorded(self) -> dict[str, Any]:
        """Return the options as they stand in the record of the last build."""
        values = vars(self.spec.options) | {"corpus": self.corpus_paths}
        return {
            k: list(value) if isinstance(value, tuple) else value for k, value in values.items()
        }


class SourceBuild(Build):
    """A build as the stages of one weighed source see it: with that text alone, and all its tokens.

    So their results depend on no other source, and are those of a plain build of that text.
    """

    def __init__(self, whole: Build, number: int) -> None:
        if not 1 <= number <= whole.source_count:
            raise OptionError(
                f"there is no source {number}: this build weighs {whole.source_count or 'none'}."
            )
        super().__init__(whole.spec, whole.session)
        self._whole, self._items = whole, whole.spec.corpus[:number]
        own = tuple(short(item) for item in self._items[-1:] if isinstance(item, str))
        plain = vars(VocabularyOptions()) | vars(SourceOptions())
        self.options, self.texts_in_the_model = replace(self.options, corpus=own, **plain), []

    @cached_property
    def corpus_paths(self) -> list[str]:
        paths = self._whole.corpus_paths
        *before, own = (len(paths_of(item)) for item in self._items)
        return paths[sum(before) :][:own]

    def recorded(self) -> dict[str, Any]:
        return self._whole.recorded()
