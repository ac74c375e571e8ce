"""Part files: a stage's records on local disk, one file per key."""

import threading
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import xxhash

from knflow.runtime.arrays import Bytes
from tasks.store.manifest import Entry, Fingerprint, Manifest, count_ngrams
from tasks.store.records import SUMMARY, Pair, Record, Role


class PartWriter:
    """Writes part files into `folder`, and enters them in `manifest`. Any thread may call it."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._lock = threading.Lock()

    def write(self, key: int, records: Iterable[Record]) -> None:
        """All the records of one key."""
        name = "part-summary" if key == SUMMARY else f"part-{key:05d}"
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


def _fetch(path: Path, offset: int, size: int) -> Bytes:
    data = np.empty(size, np.uint8)
    with path.open("rb") as file:
        file.seek(offset)
        return data[: file.readinto(data.data)]


def stored_records(folder: Path, manifest: Manifest) -> list[Pair]:
    """The records of a folder's part files, in order of key. Each is read when it is asked for."""
    return [
        (
            at.key,
            Record(
                Role(at.role), at.n, at.rows, partial(_fetch, folder / at.file, at.offset, at.size)
            ),
        )
        for at in sorted(manifest.entries, key=lambda entry: (entry.key, entry.offset))
    ]
