"""Paths are absolute in a task, which may run anywhere, and short in what people read."""

import os
import re
from pathlib import Path

from knflow.runtime import system
from knflow.text.addresses import is_address, sealed
from knflow.text.sources import STDIN

_PACKAGE = Path(__file__).parents[1]
SAMPLE = _PACKAGE / "sample.txt"
CONFIG = _PACKAGE / "config" if (_PACKAGE / "config").is_dir() else _PACKAGE.parent / "config"
# The options, besides the corpus, that name a file to read.
FILE_OPTIONS = ("vocab", "tune", "prune_vocab", "tokenizer", "gate")
KEPT_PIPE = re.compile(r"stages[/\\]input[/\\](stdin-[0-9a-f]{16})$")  # A pipe's text.
KEPT_MODEL = re.compile(r"stages[/\\]input[/\\]model-([0-9a-f]{16})\.(knm|sqlite)$")  # A pin.


class NamedRelatively(str):
    """An absolute path that the user gave as a relative one.

    If the output folder is moved or copied, such a file is first looked for relative to it.
    """


def is_sample(name: str) -> bool:
    """Return whether a path is that of the sample, in this installation of knflow or in another."""
    if not (path := Path(name)).is_file():
        return path.parts[-2:] == SAMPLE.parts[-2:]
    is_alike = (path.name, path.stat().st_size) == (SAMPLE.name, SAMPLE.stat().st_size)
    return is_alike and path.read_bytes() == SAMPLE.read_bytes()


def absolute(name: str) -> str:
    """Make a path absolute without touching the disk. `-` stays, and an address is sealed."""
    name = sealed(name)
    if name in (STDIN, "/dev/stdin") or is_address(name) or isinstance(name, NamedRelatively):
        return name
    name = system.path_of_address(name)  # Hadoop's name for the local disk.
    parts, kind = Path(name).parts, str if os.path.isabs(name) else NamedRelatively
    if ".." in parts[parts.count("..") :]:  # After a symbolic link, .. does not undo one step.
        return kind(os.path.join(os.getcwd(), name))
    return kind(os.path.abspath(name))


def short(name: str) -> str:
    """Return a path relative to the working folder if it lies there, and else unchanged."""
    if not Path(name).is_relative_to(os.getcwd()):
        return name
    relative = str(Path(name).relative_to(os.getcwd()))
    return f"./{relative}" if relative[0] in "-~" else relative
