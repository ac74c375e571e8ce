"""A mirror: a folder with a filtered copy of each shard of a pool, and the record of what is ours.

All else that knflow keeps there is in a hidden folder, which readers pass over.
"""

import json
import logging
import os
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import xxhash

from knflow.errors import InputError, OptionError
from knflow.estimate.tables import Scores
from knflow.options import ReadOptions
from knflow.query.cuts import Cuts, buckets_of
from knflow.runtime import system
from knflow.runtime.arrays import Floats, Integers
from knflow.runtime.files import publish, replacing
from knflow.runtime.parallel import ordered_map
from knflow.runtime.progress import Progress, Tally
from knflow.text.addresses import is_address, sealed
from knflow.text.mirror import Kind, copy_records
from knflow.text.sources import changed_while_read
from tasks.store.contents import hash_of_values
from tasks.store.manifest import Fingerprint
from tasks.store.pool import Shard, refuse_clashes
from tasks.store.workspace import Workspace

log = logging.getLogger("knflow")
OWN_FOLDER = ".knflow"


class Scored(NamedTuple):
    """A shard with its documents' scores. `key` stands for all that those follow from."""

    shard: Shard
    key: str
    kind: Kind
    blocks: Callable[[], Iterable[Scores]]


@dataclass(frozen=True)
class Rule:
    """Which documents go where: those of bucket i to `folders[i]`, and any others nowhere.

    Without `cuts`, all go to the first. With `highest_first`, the cuts are of the negated scores.
    `options` are those that the rule follows from.
    """

    cuts: Cuts | None
    options: dict[str, Any]
    score_field: str | None = None
    folders: tuple[str, ...] = ("",)
    highest_first: bool = False

    def choices(self, scored: Scored, cuts: Cuts | None) -> Iterator[tuple[Integers, Floats]]:
        """Yield the buckets and the scores of a shard's documents, and move `cuts` past them."""
        for block in scored.blocks():
            ranked = -block.values if self.highest_first else block.values
            yield buckets_of(ranked, block.skipped, cuts), block.values


class Written(NamedTuple):
    """A file that knflow wrote in a mirror. `key` stands for all that its bytes follow from."""

    path: str
    key: str
    documents: int
    size: int
    checksum: str
    modified: int


@dataclass
class Outcome:
    """What became of one shard: its documents, and its copies or else its `error`."""

    shard: Shard
    documents: int = 0
    copies: list[Written] = field(default_factory=list)
    error: str | None = None
    is_new: bool = False


class _Cursor:
    """Hands out a shard's buckets and scores in any portions."""

    def __init__(self, name: str, blocks: Iterator[tuple[Integers, Floats]]) -> None:
        self._name, self._blocks, self._left = name, blocks, (np.empty(0, np.int64), np.empty(0))

    def take(self, size: int) -> tuple[Integers, Floats]:
        buckets, scores = self._left
        while len(buckets) < size:
            if (more := next(self._blocks, None)) is None:
                raise changed_while_read(self._name)
            buckets, scores = np.append(buckets, more[0]), np.append(scores, more[1])
        self._left = buckets[size:], scores[size:]
        return buckets[:size], scores[:size]

    def finish(self) -> None:
        if len(self._left[0]) or any(len(each[0]) for each in self._blocks):
            raise changed_while_read(self._name)


class Mirror:
    """The folder, and its journal of the files that knflow wrote. Only those are ever replaced."""

    def __init__(self, folder: str | Path) -> None:
        if is_address(str(folder)) or os.path.isfile(folder):
            raise OptionError(
                f"--output-dir cannot be {sealed(str(folder))}. Name a folder on this machine."
            )
        self.folder, self.workspace = Path(folder), Workspace(Path(folder, OWN_FOLDER))
        self._journal = self.workspace.root / "written.jsonl"

    @cached_property
    def written(self) -> dict[str, Written]:
        """The journal's last entry for each path."""
        found = {}
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else ():
            with suppress(ValueError, TypeError):  # A kill may have cut the last line short.
                entry = Written(*json.loads(line))
                if not ((path := Path(entry.path)).anchor or os.pardir in path.parts):
                    found[entry.path] = entry
        return found

    def is_intact(self, file: Written) -> bool:
        """Return whether a file is still as it was written."""
        if not (path := self.folder / file.path).is_file():
            return False
        status, expected = path.stat(), Fingerprint(file.size, file.checksum)
        is_untouched = (status.st_size, status.st_mtime_ns) == (file.size, file.modified)
        return is_untouched or Fingerprint.found(path, expected) == expected

    def _check_free(self, path: PurePosixPath) -> None:
        place = self.folder / path
        in_the_way = [self.folder / each for each in path.parents if (self.folder / each).is_file()]
        if os.path.lexists(place):
            in_the_way.append(place)
        for each in in_the_way:
            if each.is_dir() or each.relative_to(self.folder).as_posix() not in self.written:
                raise OptionError(
                    f"{each} is in the way, and knflow did not write it. Move it, or name another "
                    "--output-dir."
                )

    def check(self, shards: list[Shard], reading: ReadOptions, rule: Rule) -> None:
        """Raise OptionError if the shards' copies would replace each other, or a user's file."""

        def check_free(path: PurePosixPath) -> None:
            for folder in rule.folders:
                self._check_free(folder / path)

        refuse_clashes(shards, reading, rule.score_field, check_free)

    def _set_aside_if_altered(self, name: str) -> None:
        """Move a file of ours that someone has changed since, so that their work is not lost."""
        if (
            (file := self.written.get(name))
            and (self.folder / name).is_file()
            and not self.is_intact(file)
        ):
            place = self.workspace.folder / "altered" / secrets.token_hex(4) / Path(name).name
            place.parent.mkdir(parents=True)
            system.replace(self.folder / name, place)
            log.warning(
                "%s was altered since it was written, and is now %s", self.folder / name, place
            )

    def _hand_in(self, finished: Path, name: str, key: str, documents: int, lock: Any) -> Written:
        """Enter a finished file in the journal, and only then move it into place."""
        file = Written(name, key, documents, *Fingerprint.of(finished), finished.stat().st_mtime_ns)
        self._check_free(PurePosixPath(name))
        self._set_aside_if_altered(name)
        with lock, self._journal.open("ab") as journal:
            journal.write(b"\n" + json.dumps(file).encode())
            journal.flush()
            os.fsync(journal.fileno())
        self.written[name] = file
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        publish(finished, self.folder / name)
        return file

    def _remove_all_but(self, names: set[str]) -> None:
        """Remove our other files, and the folders that this leaves empty. An altered one stays."""
        for name in self.written.keys() - names:
            if self.is_intact(self.written.pop(name)):
                system.remove(self.folder / name)
                with suppress(OSError):
                    for parent in Path(name).parents[:-1]:
                        (self.folder / parent).rmdir()

    def update(
        self,
        scored: list[Scored],
        failed: list[Outcome],
        reading: ReadOptions,
        rule: Rule,
        workers: int,
        progress: Progress,
    ) -> list[Outcome]:
        """Write each shard's copies, unless they are there already, and remove the outdated ones.

        A shard that cannot be read keeps its earlier copy, as do those that have `failed` before.
        The caller must hold the workspace's lock.
        """
        vars(self).pop("written", None)
        lock, spared = threading.Lock(), [each.shard for each in failed]

        def names_of(shard: Shard, *stays: bool) -> list[str]:
            return [str(folder / shard.copy(each)) for each in stays for folder in rule.folders]

        def planned() -> Iterator[tuple[Scored, Cuts | None, str, int]]:
            cuts = rule.cuts and rule.cuts.copy()
            for each in scored:
                first, digest, documents = cuts and cuts.copy(), xxhash.xxh3_128(), 0
                for buckets, scores in rule.choices(each, cuts):
                    digest.update(
                        buckets.tobytes() + (scores.tobytes() if rule.score_field else b"")
                    )
                    documents += len(buckets)
                key = hash_of_values(each.key, rule.options, digest.hexdigest())
                yield each, first, key, documents

        def write(plan: tuple[Scored, Cuts | None, str, int]) -> Outcome:
            each, cuts, key, documents = plan
            names = names_of(each.shard, each.kind.stays(rule.score_field))
            source = each.shard.source
            found = [file for file in map(self.written.get, names) if file and file.key == key]
            if len(found) == len(names) and all(map(self.is_intact, found)):
                return Outcome(each.shard, documents, found)
            cursor = _Cursor(source.name, rule.choices(each, cuts))
            with self.workspace.scratch("shard") as scratch:
                paths = [scratch / str(at) for at in range(len(names))]
                try:
                    with ExitStack() as stack:
                        outputs: list[Any] = [
                            stack.enter_context(path.open("wb")) for path in paths
                        ]
                        counts = copy_records(
                            source, each.kind, reading, outputs, cursor.take, rule.score_field
                        )
                    cursor.finish()
                except InputError as error:
                    return Outcome(each.shard, error=str(error))
                copies = zip(paths, names, counts, strict=True)
                found = [
                    self._hand_in(path, name, key, count, lock) for path, name, count in copies
                ]
            return Outcome(each.shard, documents, found, is_new=True)

        wanted = {n for s in scored for n in names_of(s.shard, s.kind.stays(rule.score_field))}
        self._remove_all_but(wanted.union(*(names_of(each, True, False) for each in spared)))
        outcomes, writing = [], Tally(progress, "mirrored {} shards", len(scored))
        for outcome in ordered_map(write, planned(), workers, ahead=8 * workers):
            outcomes.append(outcome)
            writing.add(1)
        with replacing(self._journal) as journal:
            journal.write_bytes("\n".join(map(json.dumps, self.written.values())).encode())
        return outcomes + failed
