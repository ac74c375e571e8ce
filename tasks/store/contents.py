"""Know files by their content, without reading again one that cannot have changed."""

import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any

import xxhash

from knflow.errors import InputError
from knflow.runtime.files import replacing
from knflow.text.addresses import is_address
from knflow.text.sources import Source
from tasks.settings.paths import KEPT_PIPE
from tasks.store import hdfs
from tasks.store.manifest import Manifest
from tasks.store.workspace import Workspace

Signature = tuple[Any, ...]  # A file's name, which can decide its format; its size; and its hash.
_ALWAYS_ASKED = 200  # Of files on a cluster, which show no time that cannot be set.
_SPARE_ENTRIES = 1000


def hash_of_values(*values: Any) -> str:
    """Return a hash of some JSON values."""
    return xxhash.xxh3_128_hexdigest(json.dumps(values).encode())


def _hash_of_bytes(file: IO[bytes], size: int = 1 << 20) -> str:
    digest = xxhash.xxh3_128()
    while piece := file.read(min(size + 1, 1 << 20)):
        digest.update(piece)
    return digest.hexdigest()


def _hash_by_fetching(source: Source) -> str:
    with source.open() as file:
        return _hash_of_bytes(file)


def _stamp(status: os.stat_result) -> list[int]:
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def _is_settled(status: os.stat_result, now: int) -> bool:
    """Return whether any later write would get a later time, even from a coarse clock."""
    tick = 2 * 10**9 if status.st_ctime_ns % 10**9 == 0 else 2 * 10**7
    return not 0 <= now - max(status.st_ctime_ns, status.st_mtime_ns) + tick < 2 * tick


class Contents:
    """The hashes of the files that an output folder's builds read, kept in stages/hashes.json.

    Releases up to 1.1 knew a file by its path, size and time. In a folder that one of them made,
    a file that is as old as the folder keeps that signature for as long as its content lasts, so
    that its stages keep their names.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._path = workspace, workspace.stages / "hashes.json"
        stored = workspace.read_json(self._path)
        if not (isinstance(stored, dict) and stored.keys() >= {"files", "earlier", "since"}):
            manifests = map(Manifest.read, workspace.stages.glob("PrepareCorpus-*"))
            is_earlier = any(each and "pieces" not in each.facts for each in manifests)
            stored = {"files": {}, "earlier": {}, "since": time.time_ns() * is_earlier}
        self._stored, self._is_saved, self._here = stored, True, os.getcwd()
        self._found: dict[tuple[Any, ...], str] = {}  # In this run, whose stages must agree.

    def _local_hash(self, name: str, key: str) -> str:
        known, status = self._stored["files"].get(key), os.stat(name)
        if known and known[:-1] == _stamp(status):
            return str(known[-1])
        now = time.time_ns()
        with open(name, "rb", buffering=0) as file:
            found = _hash_of_bytes(file, status.st_size)
        stamp = _stamp(status) if _is_settled(status, now) else []
        self._stored["files"][key], self._is_saved = [*stamp, found], False
        return found

    def _remote_hash(self, source: Source, trusts: bool) -> str:
        """Return what stands for a remote file's content: its version, if it has one.

        Else it is Hadoop's checksum, or the file's address and time. A file of which a web server
        tells nothing has to be fetched.
        """
        if source.version or source.remote:
            return hash_of_values(source.version) if source.version else _hash_by_fetching(source)
        stamp, known = [source.size, source.modified], self._stored["files"].get(source.name)
        if not (trusts and known and known[:-1] == stamp):
            found = [*stamp, hdfs.checksum(source.name) or f"{source.name} {source.modified}"]
            self._is_saved &= found == known
            self._stored["files"][source.name] = found
        return str(self._stored["files"][source.name][-1])

    def hash_of(self, name: str) -> str:
        """Return the hash of a local file's bytes. Raises InputError if it cannot be read."""
        try:
            return self._local_hash(name, os.path.join(self._here, name))
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}.") from None

    def hashes(self, sources: Iterable[Source]) -> list[str]:
        """Return a hash of the content of each corpus file."""
        files, found = [source for source in sources if source.is_corpus], []
        for source in files:
            if (key := (source.name, *source.state)) not in self._found:
                self._found[key] = (
                    self._remote_hash(source, len(files) > _ALWAYS_ASKED)
                    if is_address(source.name)
                    else self.hash_of(source.name)
                )
            found.append(self._found[key])
        return found

    def first_changed(self, sources: Iterable[Source]) -> str | None:
        """Return the name of a file that was known by its bytes, and no longer has those."""
        for source in sources:
            if not (source.is_hadoops or source.version):
                now = _hash_by_fetching(source) if source.remote else self.hash_of(source.name)
                if [now] != self.hashes([source]):
                    return source.name
        return None

    def _signature(self, source: Source, found: str) -> Signature:
        if kept := KEPT_PIPE.search(source.name):  # Its name is a hash of its text.
            return kept[1], source.size, 0
        is_remote = source.is_hadoops
        signature = os.path.basename(source.name), source.size, found
        if not (since := self._stored["since"]) or source.remote:
            return signature
        earlier, key = self._stored["earlier"], json.dumps(signature)
        if key not in earlier and source.modified * (10**6 if is_remote else 1) < since:
            path = source.name if is_remote else os.path.realpath(source.name)
            # Only the first content that is seen under an old signature may take it.
            if (old := json.dumps([path, source.size, source.modified])) not in earlier:
                earlier[key], earlier[old], self._is_saved = old, "", False
        return tuple(json.loads(earlier[key])) if key in earlier else signature

    def signatures(self, sources: Iterable[Source]) -> list[Signature]:
        """Return what stands for each corpus file in a stage's identity."""
        files = [source for source in sources if source.is_corpus]
        found = list(map(self._signature, files, self.hashes(files)))
        self.save()
        return found

    def save(self) -> None:
        """Keep the new hashes, if the output folder exists and can be written."""
        if self._is_saved or not self._workspace.stages.is_dir():
            return
        if len(files := self._stored["files"]) > 2 * len(self._found) + _SPARE_ENTRIES:
            self._stored["files"] = {k: v for k, v in files.items() if os.path.exists(k)}
        with suppress(OSError), replacing(self._path) as temporary:
            temporary.write_bytes(json.dumps(self._stored).encode())
        self._is_saved = True
