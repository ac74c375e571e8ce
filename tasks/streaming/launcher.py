"""The script that each task runs. It checks that the task's knflow is the client's.

The client ships this file's text, with lines added that name the job. A worker may have any release
of knflow, so nothing here may rely on one.
"""

import hashlib
from functools import cache
from importlib import import_module
from pathlib import Path

MISMATCH = "this worker has another knflow than the client"
_ENDING = """
require_code({code!r})
from {module} import {name} as Job


class {name}(Job):  # Spark's executors import a job by its class's module, and so run the check.
    pass


if __name__ == "__main__":
    {name}.run()
"""


@cache
def installed_code() -> str:
    """Return knflow's version, with a hash of the source that tasks run."""
    digest, library = hashlib.sha256(), import_module("knflow")
    for package in (library, import_module("tasks")):
        for path in sorted(Path(package.__path__[0]).rglob("[!.]*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{library.__version__} (code {digest.hexdigest()[:12]})"


def require_code(clients: str) -> None:
    """Raise RuntimeError unless this installation is the one that the client described."""
    if installed_code() != clients:
        raise RuntimeError(f"{MISMATCH}: it has {installed_code()}, and the client {clients}.")


def script_for(job: type) -> str:
    """Return the script that runs a job's tasks."""
    ending = _ENDING.format(code=installed_code(), module=job.__module__, name=job.__name__)
    return Path(__file__).read_text(encoding="utf-8") + ending
