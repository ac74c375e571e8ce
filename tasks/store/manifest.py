"""A stage's manifest: what it wrote, from what, and how to tell that it is still whole."""

import json
from dataclasses import asdict, dataclass, field, fields
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import xxhash

from knflow.formats.info import check_version
from knflow.runtime import system
from tasks.store.records import Role

NAME = "manifest.json"
VERSION = 1


class Fingerprint(NamedTuple):
    """A fingerprint is a file's size and checksum, by which a change to the file is noticed."""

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
    def found(cls, path: Path, expected: "Fingerprint") -> "Fingerprint | None":
        """Return the fingerprint of a file that should match `expected`, or None if it is missing.

        The file is not read if its size is wrong, or if this process has read it and the system has
        recorded no change to it since.
        """
        if not path.is_file():
            return None
        status = path.stat()
        if status.st_size != expected.size:
            return cls(status.st_size, "")
        return _cached_fingerprint(path, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)

    def problem(self, name: str, found: "Fingerprint | None") -> str | None:
        """Return a phrase that says how the file `name` differs from this fingerprint, or None."""
        if found is None:
            return f"{name} is missing"
        if found.size < self.size:
            return f"{name} is cut short"
        return f"{name} was altered" if found != self else None


@lru_cache(maxsize=1 << 16)
def _cached_fingerprint(path: Path, *version: int) -> Fingerprint:
    """Return a file's fingerprint, which is cached for as long as its `version` is the same."""
    return Fingerprint.of(path)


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
