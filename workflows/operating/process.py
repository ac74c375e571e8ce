"""Facts about the whole process, and the settings for it that only a command may make."""

import argparse
import atexit
import gc
import sys
from pathlib import Path


def luigi_flag(name: str) -> str | None:
    """Return the value of a flag on this process's command line, before Luigi has parsed it."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(name, dest="value", nargs="?")
    return parser.parse_known_args(sys.argv[1:])[0].value


def is_the_luigi_command() -> bool:
    """Whether this process is `luigi --module workflows`, and not a program that imports it."""
    program = Path(sys.argv[0] if sys.argv else "")
    if program.name != "luigi" and program.parts[-2:] != ("luigi", "__main__.py"):
        return False
    return (luigi_flag("--module") or "").partition(".")[0] == "workflows"


def collect_garbage_rarely() -> None:
    """Importing Numba and Luigi makes a million lasting objects, and a build makes few cycles.

    Looking through those objects again and again would take a third of the time to start and end.
    """
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
