"""KenLM's programs, answered by knflow unless a real KenLM is on the PATH."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

_COMMANDS = {"filter": "filter_arpa"}  # The others have the same name in knflow.


def is_forced() -> bool:
    """Return whether knflow is to answer even where a real KenLM is installed."""
    return os.environ.get("KNFLOW_STAND_IN") == "always"


def _is_compiled(path: Path) -> bool:
    """Return whether `path` is an executable that is not a script, as the stand-ins are.

    On Windows a script is a launcher, with the Python code in a zip file at its end.
    """
    if not (path.is_file() and os.access(path, os.R_OK | os.X_OK)):
        return False
    with path.open("rb") as file:
        return file.read(2) != b"#!" and not zipfile.is_zipfile(file)


def _real_program(name: str) -> Path | None:
    """Return KenLM's own program of this name on the PATH, or None.

    `query` and `filter` are common names, so only one that stands beside an lmplz counts.
    """
    for folder in map(Path, filter(None, os.get_exec_path())):
        for suffix in ("", ".exe"):
            if all(_is_compiled(folder / f"{each}{suffix}") for each in (name, "lmplz")):
                return folder / f"{name}{suffix}"
    return None


def main() -> None:
    """Run the KenLM program by whose name this was called: the real one, or else knflow's.

    The real one is passed over if KNFLOW_STAND_IN is "always".
    """
    name = Path(sys.argv[0]).stem
    if not is_forced() and (real := _real_program(name)):
        if real.suffix == ".exe":  # There, execv would return to the shell at once.
            raise SystemExit(subprocess.call([real, *sys.argv[1:]]))
        os.execv(real, [str(real), *sys.argv[1:]])
    try:
        from workflows.cli import main as knflow
    except ImportError:
        raise SystemExit(f"{name} needs knflow. In its checkout, run: pip install .") from None
    sys.argv[1:1] = [_COMMANDS.get(name, name)]
    knflow()
