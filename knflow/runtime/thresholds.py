"""Mark the sizes at which the code takes another path: a second piece, a hash table, a spill.

No result depends on one. `git grep "threshold("` lists them all. Tests set
KNFLOW_SHRINK_THRESHOLDS=1 before knflow is imported, so that tiny inputs cross every one.
"""

import os

ARE_SHRUNK = os.environ.get("KNFLOW_SHRINK_THRESHOLDS") == "1"


def threshold(usual: int, shrunk: int) -> int:
    """Return a size that serves only speed or memory: `usual`, or in tests `shrunk`."""
    return shrunk if ARE_SHRUNK else usual
