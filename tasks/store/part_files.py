"""Part files hold a stage's records, one file per key, in the same format on disk and on HDFS."""

import base64
import os
import tempfile
import threading
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from knflow.runtime.arrays import Bytes
from tasks.store import hdfs
from tasks.store.manifest import Entry, Fingerprint, Manifest, count_ngrams
from tasks.store.records import SUMMARY, Pair, Record, Role

SUMMARY_FILE = "part-summary"


class StoredRecord(NamedTuple):
    """This locates a record's block. `folder` is an absolute path, or an address on HDFS."""

    folder: str
    entry: Entry


def part_name(key: int) -> str:
    """Return the usual name of a key's part file, such as part-00003 or part-summary."""
    return SUMMARY_FILE if key == SUMMARY else f"part-{key:05d}"


class PartWriter:
    """This writes part files into `folder`, and enters them in `manifest`. Threads may share it."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._lock = threading.Lock()

    def write(self, key: int, records: Iterable[Record], name: str | None = None) -> list[Entry]:
        """Write all the records of one key to one file, or no file if there are none.

        Returns their entries. Call it once for each file. Its
        `name` is `part_name(key)` by default.
        """
        name = name or part_name(key)
        digest, entries, size = xxhash.xxh3_64(), [], 0
        for record in records:
            with (self.folder / name).open("ab") as file:
                for piece in record.encoded():
                    file.write(piece)
                    digest.update(piece)
                start, size = size, file.tell()
            entries.append(
                Entry(name, start, size - start, key, record.role, record.n, record.rows)
            )
        if entries:
            with self._lock:
                self.manifest.files[name] = Fingerprint(size, digest.hexdigest())
                self.manifest.entries += entries
                self.manifest.records += count_ngrams(entries)
        return entries


def _fetch(file: str, offset: int, size: int) -> Bytes:
    data = np.empty(size, np.uint8)
    with open(file, "rb") as opened:
        opened.seek(offset)
        return data[: opened.readinto(data.data)]


def record_at(folder: str, entry: Entry) -> Record:
    """Return a record of a local folder or of one on HDFS. It is read when it is asked for."""
    read = _fetch if os.path.isabs(folder) else hdfs.read
    fetch = partial(read, f"{folder}/{entry.file}", entry.offset, entry.size)
    return Record(Role(entry.role), entry.n, entry.rows, fetch)


def stored_blocks(folder: Path, manifest: Manifest) -> list[StoredRecord]:
    """Return a stage's blocks in order of key. Those that are not in `folder` are on HDFS."""
    local = os.path.abspath(folder)
    return [
        StoredRecord(local if entry.file in manifest.files else manifest.remote or local, entry)
        for entry in sorted(manifest.entries, key=lambda entry: (entry.key, entry.offset))
    ]


def records_of(blocks: Iterable[StoredRecord]) -> list[Pair]:
    """Return each block's key and record. A record is read only when it is asked for."""
    return [(block.entry.key, record_at(*block)) for block in blocks]


def copy_records(pairs: Iterable[Pair], scratch: Path) -> list[StoredRecord]:
    """Write records that are grouped by key into a new folder in `scratch`; return their blocks."""
    writer = PartWriter(Path(tempfile.mkdtemp(dir=scratch)), Manifest(""))
    for key, group in groupby(pairs, lambda pair: pair[0]):
        writer.write(key, (record for _, record in group))
    return stored_blocks(writer.folder, writer.manifest)


def records_in_lines(manifest: Manifest) -> Iterator[Pair]:
    """Yield the records that knflow 1.0 left on HDFS. A line is: key + 1, role, n, rows, base64."""
    for name in manifest.remote_files:
        with hdfs.open_file(f"{manifest.remote}/{name}") as file:
            for key, role, n, rows, data in filter(None, (line.split() for line in file)):
                label = Role(role.decode()), int(n), int(rows)
                yield int(key) - 1, Record.of_bytes(*label, base64.b64decode(data))
