"""What a person starts: `luigi --module workflows STAGE`, and the `knflow` command.

Every stage can be imported from here by its name, to be required by tasks of your own.
"""

import sys
from typing import Any

from workflows.operating.process import collect_garbage_rarely

# Luigi looks for tasks among the classes that exist once this module is imported. The `knflow`
# command comes through here too, and a prediction should not wait for Luigi to load.
if "luigi" in sys.modules:
    if {"workflows", "--module=workflows"} & set(sys.argv[1:]):
        collect_garbage_rarely()
        from workflows.operating.luigi_command import prepare

        prepare()
    from workflows import stages  # noqa: F401


def __getattr__(name: str) -> Any:
    if name[:1].isupper():
        from workflows.stages import STAGES

        if name in STAGES:
            return STAGES[name]
    raise AttributeError(f"module 'workflows' has no attribute {name!r}")
