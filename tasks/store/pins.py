"""A folder's own model as a source of its next one.

Publishing changes what output/model.knm holds. So a build that reads that file reads a link to it
instead, the *pin*, which is named by its content.
"""

from collections.abc import Callable
from pathlib import Path

import xxhash

from knflow.errors import InputError, KnflowError
from knflow.formats.kinds import info_of
from knflow.runtime.files import link_or_copy, replacing
from tasks.settings.paths import KEPT_MODEL, short
from tasks.store.contents import Contents
from tasks.store.history import MODEL_NAMES, Entry, History
from tasks.store.publishing import TEXTS
from tasks.store.workspace import Workspace


def is_own_model(name: str, workspace: Workspace) -> bool:
    """Return whether a path is a file of the folder's current model, or of one in its history."""
    if (path := Path(name)).name not in MODEL_NAMES:
        return False
    folder = path.parent.resolve()
    return path.is_file() and workspace.root in (folder, folder.parent.parent)


def _entry_of(path: Path, history: History) -> Entry | None:
    try:
        return history.get(info_of(path).identity)
    except KnflowError as error:
        raise InputError(str(error)) from None


def hash_of_texts(hashes: list[str]) -> str:
    """Return one hash for the hashes of some files, in any order."""
    return xxhash.xxh3_64_hexdigest(" ".join(sorted(hashes)).encode())


def pin(name: str, workspace: Workspace, contents: Contents, added: Callable[[], str]) -> str:
    """Return the pin that stands for a file of the folder's own model.

    `added` gives `hash_of_texts` for the rest of the corpus. If the model came of adding that very
    text, this is the same build once more, and so it gets the pin that it had.
    """
    path, history = Path(name), History(workspace)
    entry = _entry_of(path, history)
    if entry and entry.base and (workspace.inputs / entry.base).exists() and entry.added == added():
        return str(workspace.inputs / entry.base)
    kept = workspace.inputs / f"model-{contents.hash_of(name)[:16]}{path.suffix}"
    if not kept.exists():
        try:
            kept.parent.mkdir(parents=True, exist_ok=True)
            with replacing(kept) as temporary:
                link_or_copy(path, temporary)
            if entry and (texts := history.folder_of(entry) / TEXTS).exists():
                kept.with_suffix(f".{TEXTS}").write_bytes(texts.read_bytes())
        except OSError as error:
            raise InputError(f"cannot keep {short(name)} as {kept}: {error.strerror}.") from None
    return str(kept)


def texts_in(kept: str, contents: Contents) -> set[str]:
    """Return the hashes of the files whose text a pinned model has, as far as they are known.

    Raises InputError if the pin has been written to.
    """
    found = KEPT_MODEL.search(kept)
    assert found
    if not contents.hash_of(kept).startswith(found[1]):
        raise InputError(f"{kept} was altered. Delete it, and name the model to add to again.")
    listed = Path(kept).with_suffix(f".{TEXTS}")
    return set(listed.read_text(encoding="utf-8").split()) if listed.exists() else set()
