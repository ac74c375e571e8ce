"""The output folder: where stages, logs and the record of the last build live, and its lock."""

import json
import logging
import os
import secrets
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash
from filelock import FileLock, Timeout

from knflow.errors import KnflowError
from tasks.store import hdfs
from tasks.store.manifest import Fingerprint, Manifest

log = logging.getLogger("knflow")
_UNFINISHED = ".unfinished-"
_held: set[Path] = set()  # Locked by this process, or by the one that it was forked from.


def file_error(error: OSError) -> KnflowError:
    where = f"{error.filename}: " if error.filename else ""
    return KnflowError(
        f"{where}{error.strerror or error}. Free some space, or choose a writable --output-dir, "
        "and run it again: finished stages are kept."
    )


class Workspace:
    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.root = self.folder.resolve()
        self.stages = self.root / "stages"
        self.logs = self.stages / "logs"
        self.inputs = self.stages / "input"  # Copies of standard input.
        self.checkpoints = self.stages / "checkpoints"
        self._remote: dict[str, dict[str, Fingerprint]] = {}
        self.sound: dict[str, Manifest] = {}  # The stages checked or made in this build.

    def remote_root(self, hdfs_dir: str) -> str:
        """This output folder's own place on HDFS, so that no two folders share a stage."""
        owner = xxhash.xxh32_hexdigest(socket.gethostname().encode() + bytes(self.root))
        return hdfs.absolute(f"{hdfs_dir.rstrip('/')}/{owner}")

    def remote_files(self, root: str) -> dict[str, Fingerprint]:
        """The part files of all stages under an HDFS folder. HDFS is asked once."""
        if root not in self._remote:
            self._remote[root] = hdfs.fingerprints(f"{hdfs.literal(root)}/*/part-*")
        return self._remote[root]

    def _lock(self) -> FileLock:
        return FileLock(self.stages / ".lock")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Wait for any other build in this folder, and sweep up after one that was killed."""
        if self.root in _held:
            yield
            return
        lock = self._lock()
        try:
            self.stages.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(blocking=False)
            except Timeout:
                log.warning("another build is using %s; waiting for it to finish", self.folder)
                lock.acquire()
                self.sound.clear()
                self._remote.clear()
        except OSError as error:
            raise file_error(error) from None
        _held.add(self.root)
        try:
            self._sweep()
            yield
        finally:
            _held.discard(self.root)
            self._sweep()
            lock.release()

    def is_busy(self) -> bool:
        """Whether a build is running here."""
        try:
            with self._lock().acquire(blocking=False):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    def unfinished(self) -> dict[Path, str]:
        """Temporary folders, each with the name that it was to get."""
        found = self.stages.glob(f"{_UNFINISHED}*")
        return {path: path.name.removeprefix(_UNFINISHED).rpartition(".")[0] for path in found}

    def _sweep(self) -> None:
        for path in self.unfinished():
            shutil.rmtree(path, ignore_errors=True)

    def _temporary(self, name: str) -> Path:
        return self.stages / f"{_UNFINISHED}{name}.{secrets.token_hex(4)}"

    @contextmanager
    def scratch(self, name: str) -> Iterator[Path]:
        """A folder that is deleted afterwards, unless it has been renamed."""
        (folder := self._temporary(name)).mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def discard(self, name: str) -> None:
        """Remove a stage's folder, in one step as far as anyone else can see."""
        self.sound.pop(name, None)
        with suppress(FileNotFoundError):
            shutil.rmtree((self.stages / name).rename(self._temporary("discarded")))

    def write_json(self, path: Path, value: Any) -> None:
        with self.scratch("note") as folder:
            (folder / path.name).write_text(json.dumps(value, indent=1) + "\n")
            path.parent.mkdir(exist_ok=True)
            os.replace(folder / path.name, path)

    def read_json(self, path: Path) -> Any:
        try:
            return json.loads(path.read_bytes())
        except (OSError, ValueError):
            return None

    @property
    def last_build_file(self) -> Path:
        return self.stages / "last-build.json"

    def remember(self, build: dict[str, Any]) -> None:
        try:
            self.write_json(self.last_build_file, build)
        except OSError as error:
            raise file_error(error) from None

    def log_file(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def failure_file(self, name: str) -> Path:
        return self.logs / f"{name}.failure.json"
