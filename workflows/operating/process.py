"""Settings for the whole process, which only a command may make. A library must not."""

import atexit
import gc


def collect_garbage_rarely() -> None:
    """Importing Numba and Luigi makes a million lasting objects, and a build makes few cycles.

    Looking through those objects again and again would take a third of the time to start and end.
    """
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
