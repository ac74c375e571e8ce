"""The output folder: where its stages, its logs and its temporary files are."""

import json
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
from knflow.runtime import system
from tasks.store import hdfs
from tasks.store.manifest import Fingerprint, Manifest

_UNFINISHED = ".unfinished-"
LONGEST_NAME = 100  # Characters in the path from the output folder to any of its files.


def file_error(error: OSError) -> KnflowError:
    """Return a KnflowError that describes a failed write to the output folder, and the way out."""
    where = f"{error.filename}: " if error.filename else ""
    return KnflowError(
        f"{where}{error.strerror or error}. Free some space, or choose a writable --output-dir, "
        "and run it again: finished stages are kept."
    )


class Workspace:
    """An output folder, with the places of its stages, its logs and its two locks."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.root = self.folder.resolve()
        self.stages = self.root / "stages"
        self.logs = self.stages / "logs"
        self.inputs = self.stages / "input"  # Copies of standard input, and of held-out text.
        self.secrets = self.stages / "secrets.json"  # Those of sealed addresses.
        self.history = self.root / "history"  # A folder for each model, under its own name.
        self.checkpoints = self.stages / "checkpoints"
        self.build_lock, self.stage_lock = self.stages / ".lock", self.logs / ".lock"

    def remote_root(self, hdfs_dir: str) -> str:
        """Return this folder's own place under `hdfs_dir`, named by a hash of its host and path."""
        owner = xxhash.xxh32_hexdigest(socket.gethostname().encode() + bytes(self.root))
        return hdfs.absolute(f"{hdfs_dir.rstrip('/')}/{owner}")

    def is_busy(self) -> bool:
        """Return whether a build or a stage is running here."""
        try:
            with (
                FileLock(self.build_lock).acquire(blocking=False),
                FileLock(self.stage_lock).acquire(blocking=False),
            ):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    def publishing(self) -> FileLock:
        """Return the lock by which two stages of one run take turns to change the history."""
        return FileLock(self.logs / ".publishing")

    def unfinished(self) -> dict[Path, str]:
        """Return the temporary folders, each with the name that it was made for."""
        found = self.stages.glob(f"{_UNFINISHED}*")
        return {path: path.name.removeprefix(_UNFINISHED).rpartition(".")[0] for path in found}

    def sweep(self, other_lock: Path) -> None:
        """Delete temporary folders, unless the holder of the other lock may be using them."""
        if self.unfinished():
            with suppress(OSError), FileLock(other_lock).acquire(blocking=False):
                for path in self.unfinished():
                    shutil.rmtree(path, ignore_errors=True)

    def _temporary(self, name: str) -> Path:
        return self.stages / f"{_UNFINISHED}{name}.{secrets.token_hex(4)}"

    @contextmanager
    def scratch(self, name: str) -> Iterator[Path]:
        """Yield a new temporary folder, which is deleted afterwards unless it has been renamed."""
        (folder := self._temporary(name)).mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def discard(self, name: str) -> None:
        """Remove a stage's folder, in one step as far as anyone else can see."""
        with suppress(FileNotFoundError):
            folder, discarded = self.stages / name, self._temporary("discarded")
            system.patiently(lambda: folder.rename(discarded), folder)
            shutil.rmtree(discarded, ignore_errors=True)  # What stays is swept up later.

    def still_published(self, manifest: Manifest) -> dict[str, Fingerprint]:
        """Return those of a stage's published files that are still here, byte for byte."""
        made = manifest.published.items()
        return {name: each for name, each in made if each.found(self.root / name, each) == each}

    def write_json(self, path: Path, value: Any) -> None:
        """Write `value` as JSON to a file in the output folder, which is replaced in one step."""
        with self.scratch("note") as folder:
            (folder / path.name).write_text(json.dumps(value, indent=1) + "\n")
            path.parent.mkdir(exist_ok=True)
            system.replace(folder / path.name, path)

    def read_json(self, path: Path) -> Any:
        """Return the value in a JSON file, or None if the file cannot be read or parsed."""
        try:
            return json.loads(path.read_bytes())
        except (OSError, ValueError):
            return None

    def log_file(self, name: str) -> Path:
        """Return the path of the log of the stage whose folder has this name."""
        return self.logs / f"{name}.log"

    def failure_file(self, name: str) -> Path:
        """Return the path of the file that says why the stage with this folder name last failed."""
        return self.logs / f"{name}.failure.json"
