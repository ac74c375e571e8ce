"""The models that an output folder keeps, and the record of them: history/index.json.

Each model's files lie in history/IDENTITY. Those of the current one are also model.knm and
model.sqlite in the output folder itself, as hard links.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from knflow.errors import KnflowError, OptionError
from knflow.formats.info import ModelInfo, check_version
from knflow.formats.kinds import KNM_NAME, SQLITE_NAME, info_of, model_file, recorded_identity
from tasks.store.manifest import Fingerprint
from tasks.store.workspace import Workspace

MODEL_NAMES = (KNM_NAME, SQLITE_NAME)
VERSION, USUALLY_KEPT = 1, 2


def time_at(seconds: float) -> str:
    """Return a moment as the history records it: in ISO 8601, with this machine's offset."""
    return datetime.fromtimestamp(seconds, UTC).astimezone().isoformat(timespec="seconds")


@dataclass
class Entry:
    """One model in the history."""

    id: str  # The model's identity.
    time: str
    corpus: list[str]
    options: dict[str, Any]
    tokens: int
    vocabulary: int
    files: dict[str, Fingerprint] = field(default_factory=dict)
    stages: list[str] = field(default_factory=list)  # The folders that it was made from.
    gate: float | None = None  # Its perplexity at the gate, if it went through one.
    replaced: dict[str, Any] | None = None  # The tokens, vocabulary and gate of the one before.
    base: str | None = None  # The pinned model of this folder that text was added to,
    added: str | None = None  # and a hash of that text.

    @classmethod
    def of(cls, info: ModelInfo, identity: str, seconds: float) -> Self:
        """Return the entry of a model, as far as its own facts give it."""
        read = [file[0] for file in info.input.get("read", [])]
        options = {"order": info.order, **info.shown()["text"], **info.options}
        sizes = info.input.get("tokens", 0), info.input.get("vocabulary", info.ngrams[0])
        return cls(identity, time_at(seconds), read, options, *sizes)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Self:
        """Rebuild an entry from the index."""
        entry = cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})
        entry.files = {n: Fingerprint(*each) for n, each in entry.files.items() if n in MODEL_NAMES}
        if not entry.id.isalnum():  # It names a folder.
            raise ValueError("an id is not a hash")
        return entry


class History:
    """An output folder's index of models, as it was when this was made.

    `entries` are in the order in which they were published. `pending` is a model of which only some
    files are made yet, in the folder `waiting`. `switching` is a model that is becoming current.
    `rejected` has the identities that a rollback has turned away from.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self._path = workspace, workspace.history / "index.json"
        self.waiting = workspace.history / "pending"
        try:
            stored = json.loads(self._path.read_bytes()) if self._path.exists() else {}
            check_version(self._path, stored.get("version", VERSION), VERSION)
            self.entries = [Entry.from_json(each) for each in stored.get("entries", [])]
            self.pending, self.switching = (
                Entry.from_json(stored[name]) if stored.get(name) else None
                for name in ("pending", "switching")
            )
        except (ValueError, TypeError, AttributeError) as error:
            raise KnflowError(
                f"{self._path} is damaged ({error}). Delete it: the current model stays, and the "
                "earlier ones are then only folders."
            ) from None
        self.rejected: list[str] = stored.get("rejected", [])
        self.keep: int = stored.get("keep", USUALLY_KEPT)

    def write(self) -> None:
        """Replace the index in one step."""
        unfinished = {"pending": self.pending, "switching": self.switching}
        stored = {"version": VERSION, "entries": list(map(asdict, self.entries)), "keep": self.keep}
        stored |= {name: asdict(entry) for name, entry in unfinished.items() if entry}
        self.workspace.write_json(self._path, stored | {"rejected": self.rejected})

    def folder_of(self, entry: Entry) -> Path:
        """Return the folder that has an entry's files."""
        return self.workspace.history / entry.id

    def get(self, identity: str | None) -> Entry | None:
        """Return the entry of a model, or None if it is not kept."""
        return next((entry for entry in self.entries if entry.id == identity), None)

    def named(self, start: str) -> Entry:
        """Return the entry whose id starts so. Raises OptionError unless there is just one."""
        found = [entry for entry in self.entries if start and entry.id.startswith(start)]
        if len(found) != 1:
            raise OptionError(
                f"{self.workspace.folder} keeps {len(found) or 'no'} models whose id starts with "
                f"{start!r}. `knflow history` lists the ids."
            )
        return found[0]

    def unlisted(self) -> Iterator[tuple[Entry, Path]]:
        """Yield each model file of the output folder whose model has no entry, with one for it.

        An earlier release made such a file, or the user put it there.
        """
        for path in filter(Path.is_file, (self.workspace.root / name for name in MODEL_NAMES)):
            with suppress(KnflowError):
                info = info_of(path)
                identity = info.identity or Fingerprint.of(path).checksum[:12]
                if not self.get(identity) and identity.isalnum():
                    yield Entry.of(info, identity, path.stat().st_mtime), path

    def waiting_file(self, name: str, made: Fingerprint) -> Path | None:
        """Return the path of a file that waits for the rest of its model, if it is intact."""
        if self.pending and self.pending.files.get(name) == made:
            return path if made.found(path := self.waiting / name, made) == made else None
        return None


def current_identity(workspace: Workspace) -> str | None:
    """Return the identity of the folder's current model, or None if it has none."""
    with suppress(KnflowError):
        return recorded_identity(workspace.root) or info_of(model_file(workspace.root)).identity
    return None
