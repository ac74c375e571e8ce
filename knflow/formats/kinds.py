"""Find a model's file, and tell its format by its first bytes."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Literal

from knflow.errors import ModelError
from knflow.formats.info import ModelInfo
from knflow.formats.kenlm import layout as kenlm
from knflow.formats.knm import container as knm
from knflow.formats.knm.trie import Trie
from knflow.formats.sqlite import database

FileKind = Literal["knm", "sqlite", "arpa", "kenlm", "mixture", "recurrent"]
KNM_NAME, SQLITE_NAME = "model.knm", "model.sqlite"
CURRENT_RECORD = Path("stages", "current.json")  # In an output folder: its model's identity.
KENLM_SUFFIXES = (".binary", ".bin", ".klm")


def kind_of(path: Path) -> FileKind:
    """Return a file's format, judged by its first bytes. A pipe or an unknown start means ARPA.

    Raises ModelError if the file cannot be read, or if it is named .knm or .sqlite but starts like
    no model.
    """
    if path.is_fifo() or path.is_socket() or path.is_char_device():
        return "arpa"  # The one format that is read in a single pass. A look would use it up.
    try:
        with path.open("rb") as file:
            head = file.read(64)
    except FileNotFoundError:
        raise ModelError(
            f"there is no model at {path}. Build one with `knflow build CORPUS`, "
            "or name one with -m."
        ) from None
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}.") from None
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
    """Return the facts of a .knm or .sqlite file, without loading the model."""
    return (Trie.open(path) if kind_of(path) == "knm" else database.Database(path)).info


def model_file(location: str | os.PathLike[str], prefer: str = KNM_NAME) -> Path:
    """Return the file that `location` means: itself, standard input for "-", or a folder's model.

    If a folder has both model.knm and model.sqlite, the one with the recorded identity is chosen,
    or failing that the newer. If both hold the same model, the one named `prefer` is chosen. Raises
    ModelError if the folder has neither.
    """
    folder = Path("/dev/stdin" if location == "-" else location)
    if not folder.is_dir():
        return folder
    names = sorted((KNM_NAME, SQLITE_NAME), key=lambda name: name != prefer)
    found = [folder / name for name in names if (folder / name).exists()]
    if not found:
        raise ModelError(
            f"there is no model in {folder}. Build one with `knflow build CORPUS`, "
            "or name one with -m."
        )
    if len(found) > 1 and (current := recorded_identity(folder)):
        with suppress(StopIteration):
            return next(path for path in found if info_of(path).identity == current)
    newest = max(found, key=lambda path: path.stat().st_mtime_ns)  # As in a folder of knflow 1.0.
    if newest == found[0] or info_of(newest).identity == info_of(found[0]).identity:
        return found[0]
    return newest


def recorded_identity(folder: Path) -> str | None:
    """Return the identity of the model that was last published in an output folder, if known."""
    try:
        return str(json.loads((folder / CURRENT_RECORD).read_bytes())["identity"])
    except (OSError, ValueError, LookupError, TypeError):
        return None
