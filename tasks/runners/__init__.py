"""What runs a job. Every runner takes the same job classes, and gives the same records."""

import importlib

from tasks.runners.request import JobRequest

_MODULES = {"inline": "files", "local": "files"}  # The others have modules of their own name.


def run_job(request: JobRequest) -> None:
    runner = request.build.options.runner
    importlib.import_module(f"{__name__}.{_MODULES.get(runner, runner)}").run(request)
