"""A stage's manifest: what it wrote, from what, and how to tell that it is still whole."""

import json
from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import xxhash

from knflow.formats.info import check_version
from knflow.runtime import system
from knflow.runtime.digests import Stretch, sum_of_pieces
from tasks.store.records import Role

NAME = "manifest.json"
VERSION = 2  # It added the checksums by pieces.
_BY_PIECES = "pieces:"
_MOST_SEEN = 1 << 16
_seen: dict[Hashable, "Fingerprint"] = {}  # What this process has found, by `_state_of` the file.


class Fingerprint(NamedTuple):
    """A file's size and checksum, by which a change to the file is noticed.

    The checksum is the file's XXH3 hash, or for a database the sum that `digests` defines.
    """

    size: int
    checksum: str

    @classmethod
    def of(cls, path: Path) -> Self:
        """Read a whole local file, and return its size and its XXH3 hash."""
        digest = xxhash.xxh3_64()
        with system.open_to_read(path) as file:
            for piece in iter(partial(file.read, 1 << 20), b""):
                digest.update(piece)
            return cls(file.tell(), digest.hexdigest())

    @classmethod
    def by_pieces(cls, path: Path, known: Iterable[Stretch] = (), size: int | None = None) -> Self:
        """Return the fingerprint of a file, or of its first `size` bytes, by `sum_of_pieces`."""
        size = path.stat().st_size if size is None else size
        with system.open_to_read(path) as file:
            return cls(size, f"{_BY_PIECES}{sum_of_pieces(file, size, known):016x}")

    def again(self, path: Path) -> "Fingerprint":
        """Read a whole file, and return its fingerprint of the same kind as this one."""
        return self.by_pieces(path) if self.checksum.startswith(_BY_PIECES) else self.of(path)

    def remember(self, path: Path) -> None:
        """Spare this process from reading a file that it has just written with this fingerprint."""
        _seen[_state_of(path, self)] = self

    @classmethod
    def found(
        cls, path: Path, expected: "Fingerprint", may_grow: bool = False
    ) -> "Fingerprint | None":
        """Return the fingerprint of a file that should match `expected`, or None if it is missing.

        The file is not read if its size is wrong, or if this process has read it and the system has
        recorded no change to it since. With `may_grow`, pages after a database's end are left out.
        """
        if not path.is_file():
            return None
        size, state = path.stat().st_size, _state_of(path, expected)
        if size > expected.size and may_grow and expected.checksum.startswith(_BY_PIECES):
            return cls.by_pieces(path, size=expected.size)
        if size != expected.size:
            return cls(size, "")
        if not (found := _seen.get(state)):
            if len(_seen) >= _MOST_SEEN:
                _seen.clear()
            found = _seen[state] = expected.again(path)
        return found

    def problem(self, name: str, found: "Fingerprint | None") -> str | None:
        """Return a phrase that says how the file `name` differs from this fingerprint, or None."""
        if found is None:
            return f"{name} is missing"
        if found.size < self.size:
            return f"{name} is cut short"
        return f"{name} was altered" if found != self else None


def _state_of(path: Path, expected: Fingerprint) -> Hashable:
    """Return what changes with a file's content, but not when its folder is renamed."""
    status, kind = path.stat(), expected.checksum.startswith(_BY_PIECES)
    file = (status.st_dev, status.st_ino, path.name) if status.st_ino else path
    return file, kind, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Entry(NamedTuple):
    """An entry says where one record lies in a part file, with its key, role, order and rows."""

    file: str
    offset: int
    size: int
    key: int
    role: str
    n: int
    rows: int


def count_ngrams(entries: list[Entry]) -> int:
    """Return the rows of these entries, without those of bookkeeping tables such as the plan."""
    return sum(entry.rows for entry in entries if Role(entry.role).holds_ngrams)


@dataclass
class Manifest:
    """A manifest lists a stage's files and records, and the runs of the stages that it read."""

    stage: str
    run: str = ""  # Differs each time the stage is made.
    inputs: dict[str, str] = field(default_factory=dict)  # The runs that it read, by folder name.
    files: dict[str, Fingerprint] = field(default_factory=dict)  # In the stage's folder,
    published: dict[str, Fingerprint] = field(default_factory=dict)  # in the output folder,
    remote_files: dict[str, Fingerprint] = field(default_factory=dict)  # and in `remote`, on HDFS.
    remote: str | None = None
    entries: list[Entry] = field(default_factory=list)
    records: int = 0  # How many n-grams it wrote.
    seconds: float = 0.0
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def is_in_lines(self) -> bool:
        """Whether its records are on HDFS as knflow 1.0's text, with no entries."""
        return bool(self.remote_files.keys() - {entry.file for entry in self.entries})

    @property
    def ngrams(self) -> int:
        """This counts the n-grams written. In knflow 1.0, `records` included bookkeeping rows."""
        return count_ngrams(self.entries) if self.entries and not self.remote else self.records

    @property
    def size(self) -> int:
        """The bytes of all the stage's files: local, published and on HDFS."""
        groups = (self.files, self.published, self.remote_files)
        return sum(fingerprint.size for group in groups for fingerprint in group.values())

    def write(self, folder: Path) -> None:
        """Write manifest.json into `folder`, with the format's version and its own checksum."""
        content = {"version": VERSION, **asdict(self), "bytes": self.size}
        (folder / NAME).write_text(json.dumps({**content, "checksum": _checksum(content)}) + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return a folder's manifest, or None if it is missing or damaged.

        Raises KnflowError if it is in a newer format than this knflow reads.
        """
        try:
            content = json.loads((folder / NAME).read_bytes())
            version = int(content["version"])
        except (OSError, ValueError, TypeError, KeyError):
            return None
        check_version(folder / NAME, version, VERSION)
        if content.pop("checksum", None) != _checksum(content):
            return None
        manifest = cls(**{each.name: content[each.name] for each in fields(cls)})
        manifest.entries = [Entry(*entry) for entry in manifest.entries]
        for group in (manifest.files, manifest.published, manifest.remote_files):
            group.update({name: Fingerprint(*values) for name, values in group.items()})
        return manifest


def _checksum(content: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(content).encode())
