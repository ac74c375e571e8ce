"""Find a model's file, and tell its format by its first bytes."""

import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from knflow.errors import ModelError
from knflow.formats.info import ModelInfo
from knflow.formats.kenlm import layout as kenlm
from knflow.formats.knm import container as knm
from knflow.formats.sqlite import database
from knflow.runtime import system
from knflow.runtime.pages import FileBytes
from knflow.text.addresses import is_address, sealed

FileKind = Literal["knm", "sqlite", "arpa", "kenlm", "mixture", "recurrent"]
KNM_NAME, SQLITE_NAME = "model.knm", "model.sqlite"
CURRENT_RECORD = Path("stages", "current.json")  # In an output folder: its model's identity.
KENLM_SUFFIXES = (".binary", ".bin", ".klm")


def refuse_sphinx(path: Path, head: bytes) -> None:
    """Raise ModelError if a file starts as one of CMU Sphinx's binary models, trie or DMP."""
    if head.startswith(b"Trie Language Model") or head.startswith(b"Darpa Trigram LM", 4):
        raise ModelError(
            f"{path} is a binary model of CMU Sphinx. Convert it to ARPA first, with "
            f"`sphinx_lm_convert -i {system.quoted(path)} -o model.arpa -ofmt arpa`. "
            "In PocketSphinx 5, that program is called pocketsphinx_lm_convert."
        )


def kind_of(path: Path) -> FileKind:
    """Return a file's format, judged by its first bytes. A pipe or an unknown start means ARPA.

    Raises ModelError if the file cannot be read, or if it is named .knm or .sqlite but starts like
    no model.
    """
    try:
        if system.is_pipe(path):
            return "arpa"  # The one format that is read in a single pass. A look would use it up.
        with system.open_to_read(path) as file:
            head = file.read(64)
    except FileNotFoundError:
        if is_address(name := sealed(str(path))):
            raise ModelError(
                f"{name} is an address. Download the model, and name its file."
            ) from None
        raise ModelError(
            f"there is no model at {path}. Build one with `knflow build CORPUS`, "
            "or name one with -m."
        ) from None
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}.") from None
    refuse_sphinx(path, head)
    if head.startswith(kenlm.MAGIC):
        return "kenlm"
    if head.startswith(knm.MAGIC):
        return "knm"
    if head.startswith(database.MAGIC):
        return "sqlite"
    if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
        return "mixture"
    if head[8:10] == b'{"' and head[5:8] == bytes(3):
        return "recurrent"
    if path.suffix in (".knm", ".sqlite") and b"\\data\\" not in head:
        raise ModelError(
            f"{path} is damaged or is not a knflow model: it does not start as a {path.suffix} "
            "file does. Build it or copy it again."
        )
    return "arpa"


def info_of(path: Path) -> ModelInfo:
    """Return the facts of a .knm or .sqlite file, without loading or mapping the model."""
    if kind_of(path) != "knm":
        return database.Database(path).info
    with system.open_to_read(path) as file:
        return knm.read_directory(path, FileBytes(file))[0]


def model_file(location: str | os.PathLike[str], prefer: str = KNM_NAME) -> Path:
    """Return the file that `location` means: itself, standard input for "-", or a folder's model.

    If a folder's model.knm and model.sqlite hold the same model, the one named `prefer` is chosen.
    Otherwise a warning says which is, and why. Raises ModelError if the folder has neither.
    """
    folder = system.STDIN_PATH if location == "-" else Path(location)
    if not os.path.isdir(folder):
        return folder
    names = sorted((KNM_NAME, SQLITE_NAME), key=lambda name: name != prefer)
    found = [folder / name for name in names if (folder / name).exists()]
    if not found:
        raise ModelError(
            f"there is no model in {folder}. Build one with `knflow build CORPUS`, "
            "or name one with -m."
        )
    return found[0] if len(found) == 1 else _one_of_two(folder, *found)


def _one_of_two(folder: Path, preferred: Path, other: Path) -> Path:
    """Choose a model.knm that was put there by hand, or the last build's file, or the newer."""
    record, held = _record(folder), {preferred: info_of(preferred).identity}
    try:
        held[other] = info_of(other).identity
    except ModelError as error:
        logging.getLogger("knflow").warning("%s is used, since %s", preferred.name, error)
    if len(set(held.values())) == 1:
        return preferred
    built = [path for path in held if held[path] == record.get("identity")]
    outdated = record.get("outdated", held.values())  # knflow 1.1 did not record them.
    if not built:
        chosen, reason = max(held, key=lambda path: path.stat().st_mtime_ns), "is the newer"
    elif built[0].name == KNM_NAME or held[folder / KNM_NAME] in outdated:
        chosen, reason = built[0], "holds the last build's"
    else:
        chosen, reason = folder / KNM_NAME, "was put there after the last build"
    logging.getLogger("knflow").warning(
        "%s and %s hold different models. %s is used, since it %s. Name a file with -m to choose.",
        *(folder / KNM_NAME, SQLITE_NAME, chosen.name, reason),
    )
    return chosen


def _record(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / CURRENT_RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def recorded_identity(folder: Path) -> str | None:
    """Return the identity of the model that was last published in an output folder, if known."""
    return _record(folder).get("identity")


def current_record(folder: Path, identity: str) -> dict[str, Any]:
    """Return the record of a folder in which a file of this model has just been published.

    It lists the other models that are still there, so that one put there later can be told apart.
    """
    held = set()
    for name in (KNM_NAME, SQLITE_NAME):
        with suppress(ModelError, OSError):
            held.add(info_of(folder / name).identity)
    return {"identity": identity, "outdated": sorted(held - {identity})}
