"""Turn what the user named (files, folders, globs, addresses, standard input) into sources."""

import errno
import glob
import os
import re
import shutil
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from operator import attrgetter
from pathlib import Path
from typing import IO, Any

from knflow.errors import InputError
from knflow.runtime import system
from knflow.text.addresses import is_address, sealed

STDIN, STDIN_NAME = "-", "standard input"
_OUTPUTS = re.compile(
    r"stages|history|dashboard|model\.(knm|sqlite.*)|classes-\d+\.knm|recurrent\.safetensors"
)
_COUNTS = re.compile(r"(?i)\.counts(\.(gz|bz2|xz|zst))?$")
_MODEL = re.compile(
    rb'(?m)^\\data\\\s+ngram +1 *=|\A\{\s*"format": "knflow-mixture"|'
    rb'<meta name="generator" content="knflow">'
)
_PAPERWORK = re.compile(
    r"(?i:(readme|licen[cs]es?|copying)([-_.](\w\w([-_]\w\w)?|mit|apache|cc.*|l?gpl.*|data))?"
    r"(\.(md|txt|rst|html?))?|citation(s?\.(cff|bib|md))?|(md5|sha\d+)(sums?)?(\.txt)?|checksums?(\.\w+)?|"
    r".*\.(md5|sha\d+)|luigi\.cfg|dataset[-_](infos?|dict|metadata)\.json|(state|metadata|datapackage|croissant)"
    r"\.json|cache-[\da-f]{16}.*\.arrow)|(NOTICE|AUTHORS|CHANGELOG|CHANGES|CONTRIBUTING|CITATION)"
    r"(\.(md|txt|rst))?|(BOOKS|CHAPTERS|SPEAKERS)\.TXT"
)


@dataclass(frozen=True)
class Source:
    """One input file, here or behind an address."""

    name: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    size: int = 0
    modified: int = 0
    named: bool = True  # The user named it, so it must be text. One that was only found need not.
    is_output: bool = False  # Whether a build of knflow's made it.
    is_marker: bool = False  # Whether it is a job's own file or folder, such as _SUCCESS.
    version: str = ""  # Of a remote file: its ETag or the like, which stands for its content.
    remote: tuple[Any, ...] = ()  # If fsspec reads it, its `RemoteFile`.

    @property
    def state(self) -> tuple[int, int, str]:
        """What a listing shows of its content. A later listing shows any change in this."""
        return self.size, self.modified, self.version

    @property
    def is_hadoops(self) -> bool:
        """Whether Hadoop's client reads it."""
        return is_address(self.name) and not self.remote

    @cached_property
    def is_corpus(self) -> bool:
        """This is true if the user named the file, or if it is no output, marker or paperwork."""
        return self.named or not (self.is_output or self.is_marker or is_paperwork(self.name))

    @property
    def is_model(self) -> bool:
        """Whether the user named it, and its name is that of one of knflow's models."""
        return self.named and self.name.lower().endswith((".knm", ".sqlite"))

    def called(self, name: str) -> "Source":
        """Return this copy of a file under the name of the original, which is never looked at."""
        return self if name == self.name else replace(self, name=name, modified=0)

    def copy_to(self, path: Path) -> None:
        """Write its bytes to a local file."""
        with self.open() as file, path.open("wb") as copy:
            shutil.copyfileobj(file, copy, 1 << 20)

    def has_counts(self, format: str) -> bool:
        """Return whether it is a model or a file of counts, given the option --format."""
        is_named_so = format == "auto" and _COUNTS.search(self.name)
        return self.is_model or format == "counts" or bool(is_named_so)

    def changed(
        self, opened: IO[bytes] | None, at_first: os.stat_result | None
    ) -> os.stat_result | None:
        """Return a local file's status if it is no longer as it was listed, or else None.

        While it is `opened`, that file is asked: if it was replaced whole, it is still read whole.
        `at_first` is its status as it was opened, which also shows a write whose time was put back.
        """
        if not self.modified or is_address(self.name):
            return None
        held = opened if opened and not opened.closed else None
        with suppress(OSError):
            now = os.fstat(held.fileno()) if held else os.stat(self.name)
            if not stat.S_ISREG(now.st_mode):
                return None
            if (now.st_size, now.st_mtime_ns) != (self.size, self.modified):
                return now
            if held and at_first and _was_written(self.name, at_first, now):
                return now
        return None


def _was_written(name: str, before: os.stat_result, now: os.stat_result) -> bool:
    """Return whether a file's change time moved, but not for a new mode, link, owner or name."""
    is_moved = now.st_ctime_ns != before.st_ctime_ns
    return is_moved and now[:6] == before[:6] and os.path.samestat(now, os.stat(name))


def changed_while_read(name: str) -> InputError:
    """Return the error for a file of which only a fragment, or a blend, may have been read."""
    return InputError(f"{name} changed while it was read. Once it is whole, run this again.")


def is_hidden(relative: str) -> bool:
    """Return whether a path in a folder or archive has a part that is a dot file or __MACOSX."""
    parts = relative.split("/")
    return any(
        (part[:1] == "." and part not in (".", "..")) or part == "__MACOSX" for part in parts
    )


def is_paperwork(name: str) -> bool:
    """Return whether a file's name is that of a data set's README, licence or metadata."""
    return bool(_PAPERWORK.fullmatch(re.split(r"[/:\\]", name)[-1]))


def refuse_pointer(name: str, head: bytes) -> None:
    """Raise InputError if a file is a Git LFS pointer, which stands in for the real file."""
    if re.match(rb"(?:\xef\xbb\xbf)?version https://\S+/spec/v\d\s+(?:ext-.*\s+)*oid \w+:", head):
        raise InputError(
            f"{name} is a Git LFS pointer, and not the file itself. Run `git lfs pull` in its "
            "repository, or download the file by its own link."
        )


def _is_output(path: Path) -> bool:
    """Return whether a path is, or lies in, something that a build left in its output folder."""
    return bool(_OUTPUTS.search(str(path))) and any(
        _OUTPUTS.fullmatch(each.name) and (each.parent / "stages" / "logs").is_dir()
        for each in (path, *path.parents)
    )


def _is_marker(path: Path) -> bool:
    """Return whether a name starts with `_`, in a folder that a Hadoop or Spark job wrote."""
    return path.name.startswith("_") and any(
        next(path.parent.glob(sign), None) for sign in ("part-*", "_SUCCESS", "_temporary")
    )


def is_model(head: bytes) -> bool:
    """Return whether a text file is an ARPA model, a mixture, or the report of `knflow compare`."""
    start = head[:4096]
    return (b"\\data\\" in start or b"knflow" in start) and bool(_MODEL.search(start))


def _opened(name: str) -> IO[bytes]:
    return open(name, "rb")


def local_source(name: str, size: int, modified: int, named: bool) -> Source:
    """Return the source for a local file that another process has listed."""
    return Source(name, partial(_opened, name), size, modified, named)


def _file(path: Path, named: bool) -> Source:
    status = path.stat()
    kinds = (False, False) if named else (_is_output(path), _is_marker(path))
    facts = (status.st_size, status.st_mtime_ns, named, *kinds)
    return Source(str(path), partial(_opened, str(path)), *facts)


def _is_entered(path: Path) -> bool:
    """Return whether a path that was found is a folder whose files belong to the corpus."""
    return path.is_dir() and not (_is_output(path) or _is_marker(path))


def _is(test: Callable[[], bool]) -> bool:
    """Return the answer of a folder entry's test, or False for a link that leads in a circle."""
    try:
        return test()
    except OSError as error:
        if error.errno != errno.ELOOP:
            raise
        return False


def _folder(path: Path, visited: set[Path]) -> Iterator[Source]:
    if path.resolve() in visited:
        return
    visited.add(path.resolve())
    with os.scandir(path) as entries:
        shown = sorted(
            (each for each in entries if not is_hidden(each.name)), key=attrgetter("name")
        )
    for entry in shown:
        if _is(entry.is_dir) and _is_entered(path / entry.name):
            yield from _folder(path / entry.name, visited)
        elif _is(entry.is_file) or _is(entry.is_dir):
            yield _file(path / entry.name, named=False)


def _expand(pattern: str, left_out: Path | None) -> Iterator[Source]:
    if pattern == STDIN or (pattern == "/dev/stdin" and not os.path.exists(pattern)):
        yield Source(STDIN_NAME, lambda: nullcontext(sys.stdin.buffer))
        return
    if is_address(pattern):
        from knflow.text.remote import find_remote

        yield from find_remote(pattern)
        return
    visited = {left_out} if left_out else set()
    if os.path.isdir(pattern):
        if Path(pattern).resolve() == left_out:
            raise InputError(f"{pattern} is also the output folder. Pass another --output-dir.")
        yield from _folder(Path(pattern), visited)
    elif os.path.exists(pattern):
        yield _file(Path(pattern), named=True)
    elif matches := sorted(map(Path, glob.glob(pattern, recursive=True))):
        for match in matches:
            if "__MACOSX" in match.parts or left_out in match.resolve().parents:
                continue
            is_named = is_paperwork(pattern) and match.name == Path(pattern).name
            unnamed = (each for each in match.parents if each.name not in Path(pattern).parts)
            match = next(filter(_is_marker, unnamed), match)
            yield from _folder(match, visited) if _is_entered(match) else [_file(match, is_named)]
    else:
        raise InputError(f"{pattern}: no such file or folder. Check the name.")


def find_sources(
    patterns: Iterable[str | os.PathLike[str]], leave_out: Path | None = None
) -> list[Source]:
    """Return the files that `patterns` name, each once, in order.

    A pattern is a file, a folder, a glob, an address for fsspec, or `-` for standard input. Folders
    and globs give nothing from the output folder `leave_out`. Raises InputError if a pattern gives
    no file, cannot be read, or is that folder.
    """
    found: dict[tuple[str, str], Source] = {}
    real = cache(os.path.realpath)  # For folders, each of which may have many files.
    for pattern in (sealed(system.path_of_address(os.fspath(each))) for each in patterns):
        try:
            sources = list(_expand(pattern, leave_out.resolve() if leave_out else None))
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
        if not sources:
            raise InputError(f"{pattern} holds no files. Name a file or folder with text in it.")
        for source in sources:
            folder, name = os.path.split(source.name)
            is_link = os.path.islink(source.name)
            key = (folder if source.remote else real(folder), name)
            key = os.path.split(os.path.realpath(source.name)) if is_link else key
            if key not in found or source.named:
                found[key] = source
    return list(found.values())
