"""The runners, which execute jobs. All take the same job classes, and give the same records."""

import importlib

from tasks.runners.request import JobRequest
from tasks.streaming.receipts import Receipt


def run_job(request: JobRequest) -> list[Receipt]:
    """Run a job on the build's runner, which fills the stage's folder and manifest.

    Returns the receipts of its tasks. The embedded runner has no tasks, and returns none.
    """
    module = runner if (runner := request.options.runner) in ("embedded", "hadoop") else "files"
    return importlib.import_module(f"{__name__}.{module}").run(request)
