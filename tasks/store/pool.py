"""The shards of a pool of documents, each with the path that its copy gets in a mirror."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from knflow.errors import InputError, OptionError
from knflow.options import ReadOptions
from knflow.text.addresses import is_address, is_web, links_of
from knflow.text.mirror import kind_of, mirrored_name
from knflow.text.sources import Source, find_sources, is_hidden, local_source
from tasks.settings.paths import short
from tasks.store.inputs import is_pipe
from tasks.store.remote import find_anywhere


class Shard(NamedTuple):
    """One file of a pool, and its path below the folder or glob that named it."""

    source: Source
    path: PurePosixPath

    def copy(self, stays: bool) -> PurePosixPath:
        """Return the path of its copy, which depends on whether its format `stays`."""
        return self.path.with_name(mirrored_name(self.path.name, stays))


def _parts(name: str) -> tuple[str, ...]:
    """Return the steps of a path. None of a server's can lead out of the mirror."""
    if not is_address(name):
        return Path(name).parts
    place = next(link for link in links_of(name) if "://" in link).partition("://")[2]
    steps = re.split(r"[/\\]", unquote(place) if is_web(name) else place)
    return tuple(step.replace(":", "_") for step in steps if step.strip("."))


def _fixed_parts(pattern: str) -> tuple[str, ...]:
    """Return the start of a pattern, up to its first wildcard."""
    if os.path.exists(pattern):
        return _parts(pattern)
    return tuple(
        takewhile(lambda part: not glob.has_magic(part) and "{" not in part, _parts(pattern))
    )


def _refuse_overlap(pattern: str, sources: list[Source], folder: Path) -> None:
    """Raise OptionError if the pool has files in `folder`, or would have once they are written."""
    places = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    if "**" in pattern:
        places.append(os.path.join(os.curdir, *_fixed_parts(pattern)))
    output, folders = folder.resolve(), {os.path.dirname(each.name) for each in sources}
    linked = [each.name for each in sources if os.path.islink(each.name)]
    has_output = any(output.is_relative_to(os.path.realpath(p)) for p in places if os.path.isdir(p))
    if has_output or any(
        Path(each).resolve().is_relative_to(output) for each in [*folders, *linked]
    ):
        raise OptionError(
            f"the output folder {folder} overlaps the pool {pattern}, so the next run would read "
            "what this one wrote. Name a folder outside the pool."
        )


def _broken_links(pattern: str) -> list[Source]:
    """Return the links in a folder that lead nowhere. They are shards that cannot be read now."""
    found = []
    for folder, folders, names in os.walk(pattern):
        folders[:] = sorted(name for name in folders if not is_hidden(name))
        found += [os.path.join(folder, name) for name in sorted(names) if not is_hidden(name)]
    return [local_source(name, 0, 0, False) for name in found if not os.path.exists(name)]


def find_shards(patterns: Iterable[str], folder: Path, runner: str = "embedded") -> list[Shard]:
    """Return the shards that `patterns` name, each once, for a mirror in `folder`.

    Raises InputError if there are none, and OptionError if the folder overlaps them.
    """
    found: dict[str, Shard] = {}
    for pattern in map(short, patterns):
        if is_pipe(pattern):
            raise OptionError(
                "a pipe has no name to mirror. Name files, or leave out --output-dir."
            )
        if is_address(pattern):
            sources = find_anywhere([pattern], runner)
        else:
            _refuse_overlap(pattern, sources := find_sources([pattern]), folder)
            sources += _broken_links(pattern)
        depth = len(_fixed_parts(pattern))
        for source in (each for each in sources if each.is_corpus):
            parts = _parts(source.name)
            found.setdefault(
                source.name, Shard(source, PurePosixPath(*parts[depth:] or parts[-1:]))
            )
    if not found:
        raise InputError("the pool has only files about the data. To read such a file, name it.")
    return list(found.values())


def refuse_clashes(
    shards: list[Shard],
    reading: ReadOptions,
    score_field: str | None,
    check_free: Callable[[PurePosixPath], None],
) -> None:
    """Raise OptionError if two shards would get one name, or if `check_free` raises it for one.

    A copy's name depends on the shard's format. Only shards that might clash are opened for that.
    """
    possible: dict[str, list[tuple[Shard, PurePosixPath]]] = defaultdict(list)
    for shard in shards:
        for path in {shard.copy(stays=True), shard.copy(stays=False)}:
            possible[os.path.normcase(path)].append((shard, path))

    def gets(shard: Shard, path: PurePosixPath) -> bool:
        with suppress(InputError):  # It will fail by itself, in its turn.
            kind = kind_of(shard.source, reading)
            return bool(kind and shard.copy(kind.stays(score_field)) == path)
        return False

    for rivals in possible.values():
        names = [each[0].source.name for each in rivals if gets(*each)] if rivals[1:] else []
        if names[1:]:
            raise OptionError(
                f"{names[0]} and {names[1]} would both be written as {rivals[0][1]}. Rename one; "
                "or if they are in different folders, name a folder or a glob that has both."
            )
        try:
            check_free(rivals[0][1])
        except OptionError:
            if any(gets(*each) for each in rivals):
                raise
