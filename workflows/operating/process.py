"""Facts about the whole process, and the settings for it that only a command may make."""

import argparse
import atexit
import ctypes
import gc
import sys
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # See mallopt(3).
_MALLOC_SETTINGS = {_M_TRIM_THRESHOLD: 256 << 20, _M_MMAP_THRESHOLD: 32 << 20, _M_ARENA_MAX: 1}


def luigi_flag(name: str) -> str | None:
    """Return the value of a flag on this process's command line, before Luigi has parsed it."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(name, dest="value", nargs="?")
    return parser.parse_known_args(sys.argv[1:])[0].value


def is_the_luigi_command() -> bool:
    """Return whether this process is `luigi --module workflows`, and not some other program."""
    program = Path(sys.argv[0] if sys.argv else "")
    if program.name != "luigi" and program.parts[-2:] != ("luigi", "__main__.py"):
        return False
    return (luigi_flag("--module") or "").partition(".")[0] == "workflows"


def tune_process() -> None:
    """Set up the interpreter and its libraries for a process that is knflow's alone."""
    # Imports make many lasting objects, and a build makes few cycles. Looking through those
    # objects again and again would take a third of the time to start and end.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    # By default, the C library gives each freed array back to the system, which must then clear
    # the pages of the next one. That is a fifth of a build's time.
    with suppress(AttributeError, OSError):
        for parameter, value in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, value)
