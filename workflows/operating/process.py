"""Facts about the whole process, and the settings for it that only a command may make."""

import argparse
import atexit
import gc
import io
import sys
from pathlib import Path

from knflow.runtime import system


def luigi_flag(name: str) -> str | None:
    """Return the value of a flag on this process's command line, before Luigi has parsed it."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(name, dest="value", nargs="?")
    return parser.parse_known_args(sys.argv[1:])[0].value


def is_the_luigi_command() -> bool:
    """Return whether this process is `luigi --module workflows`, and not some other program."""
    program = Path(sys.argv[0] if sys.argv else "")
    if program.name not in ("luigi", "luigi.exe") and program.parts[-2:] != (
        "luigi",
        "__main__.py",
    ):
        return False
    return (luigi_flag("--module") or "").partition(".")[0] == "workflows"


def tune_process() -> None:
    """Set up the interpreter and its libraries for a process that is knflow's alone."""
    # Imports make many lasting objects, and a build makes few cycles. Looking through those
    # objects again and again would take a third of the time to start and end.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    system.keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # The same bytes, whatever the system and locale.
            stream.reconfigure(encoding="utf-8", errors="surrogateescape", newline="\n")
