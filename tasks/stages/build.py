"""One build: its options from every origin, its corpus files, and its output folder."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import luigi

from knflow.errors import OptionError
from knflow.estimate.probabilities import check_smoothing
from knflow.options import Options
from knflow.parallel import Budget
from knflow.settings import read_toml
from knflow.text.sources import STDIN, Source, find_sources
from tasks.store import hdfs
from tasks.store.manifest import Fingerprint
from tasks.store.workspace import Workspace

_HERE = Path(__file__).parents[1]
SAMPLE = _HERE / "sample.txt"
CONFIG = _HERE / "config" if (_HERE / "config").is_dir() else _HERE.parent / "config"
_PATHS = ("output_dir", "vocab", "tune", "prune_vocab")


def find_config(name: str) -> Path:
    """A TOML file, or else the preset of that name that ships with knflow."""
    path = Path(name).expanduser()
    preset = CONFIG / f"{path.name.removesuffix('.toml')}.toml"
    if not path.exists() and path.parent in (Path(), Path("config")) and preset.exists():
        return preset
    if not path.exists():
        presets = ", ".join(sorted(each.stem for each in CONFIG.glob("*.toml")))
        raise OptionError(f"--config {name}: no such file. The presets are {presets}.")
    return path


def given_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Flags win over the TOML file, and that over the [knflow] section of luigi.cfg."""
    flags = {name: value for name, value in given.items() if value not in (None, ())}
    settings = luigi.configuration.get_config()
    section = dict(settings.items("knflow")) if settings.has_section("knflow") else {}
    config = flags.pop("config", None) or section.get("config")
    section.pop("config", None)
    values = Options.known(section, "luigi.cfg, [knflow]")
    if config:
        path = find_config(config)
        values |= Options.known(read_toml(path), str(path))
    return values | flags


def resolve_options(given: Mapping[str, Any]) -> Options:
    options = Options.of(given_options(given))
    check_smoothing(options)
    return options


def _kept_copy(source: Source, workspace: Workspace) -> str:
    """A pipe can be read only once, and a stage may have to run again. So its text is kept."""
    with workspace.locked(), workspace.scratch("input") as scratch:
        with source.open() as pipe, (scratch / "text").open("wb") as copy:
            shutil.copyfileobj(pipe, copy, 1 << 20)
        kept = workspace.inputs / f"stdin-{Fingerprint.of(scratch / 'text').checksum}"
        if not kept.exists():
            kept.parent.mkdir(exist_ok=True)
            (scratch / "text").rename(kept)
    return str(kept)


@dataclass
class Build:
    options: Options
    workspace: Workspace
    sources: list[Source]
    concurrent_stages: int = 1  # Luigi's own --workers: the processes that share the memory.
    stages: dict[type, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Options) -> Self:
        workspace, corpus = Workspace(options.output_dir), []
        for name in options.corpus or [str(SAMPLE)]:
            is_pipe = name == STDIN or (os.path.exists(name) and Path(name).is_fifo())
            corpus.append(_kept_copy(find_sources([name])[0], workspace) if is_pipe else name)
        sources = find_sources([name for name in corpus if not hdfs.is_hdfs(name)], workspace.root)
        sources += [
            each for name in filter(hdfs.is_hdfs, corpus) for each in hdfs.find_hdfs_sources(name)
        ]
        for name in _PATHS[1:]:
            find_sources(filter(None, [getattr(options, name)]))
        return cls(replace(options, corpus=tuple(corpus)), workspace, sources)

    def variant(self, **changes: Any) -> Self:
        """The same corpus and folder under other options. Equal stages are shared."""
        return replace(self, options=replace(self.options, **changes), stages={})

    @cached_property
    def budget(self) -> Budget:
        whole = Budget.of(self.options.memory, self.options.workers)
        return Budget.of(whole.memory // self.concurrent_stages, whole.workers)

    @property
    def uses_sample(self) -> bool:
        return self.options.corpus == (str(SAMPLE),)

    def remembered(self) -> dict[str, Any]:
        """The options, in a form that means the same from any working folder."""
        values = asdict(self.options)
        values |= {name: os.path.abspath(values[name]) for name in _PATHS if values[name]}
        corpus = [
            name if hdfs.is_hdfs(name) else os.path.abspath(name) for name in values["corpus"]
        ]
        return values | {"corpus": corpus}


def signatures(sources: list[Source]) -> list[tuple[str, int, int]]:
    """What identifies files: path, size and modification time."""
    return [
        (s.name if hdfs.is_hdfs(s.name) else os.path.realpath(s.name), s.size, s.modified)
        for s in sources
    ]


def file_signature(path: str | None) -> list[tuple[str, int, int]]:
    return signatures(find_sources([path] if path else []))
