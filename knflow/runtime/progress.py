"""Tell whoever watches how far a piece of work is."""

import threading
import time
from collections.abc import Callable

from knflow.runtime.machine import format_bytes

Progress = Callable[[float, str], None]  # It is told the share that is done, and a line about it.


def unreported(done: float, message: str) -> None:
    """Ignore a report of progress. This is the `Progress` for work that no one watches."""


class Tally:
    """Counts the work of one pass over `total` items, and reports it. Any thread may add to it.

    `what` is a phrase such as "printed {} n-grams". The pass takes the whole work from the first
    share in `span` to the second; a work has one pass or two. Its rate is measured from its own
    start.
    """

    def __init__(
        self, progress: Progress, what: str, total: int, span: tuple[float, float] = (0, 1)
    ) -> None:
        self._progress, self._what, self._total, self._span = progress, what, total, span
        self._started, self._lock = time.monotonic(), threading.Lock()
        self._count = self._size = 0
        self.add(0)

    def add(self, count: int, size: int = 0) -> None:
        """Count so many more items as done, and `size` more bytes as made of them."""
        with self._lock:
            self._count, self._size = self._count + count, self._size + size
            message = self._what.format(f"{self._count:,} of {self._total:,}")
            seconds = max(time.monotonic() - self._started, 1e-3)
            if self._size:
                message += f", {format_bytes(self._size)}, {format_bytes(self._size / seconds)}/s"
            elif self._count:
                message += f", {self._count / seconds:,.0f}/s"
            start, stop = self._span
            message += "" if stop - start == 1 else f" (pass {2 if start else 1} of 2)"
            self._progress(start + (stop - start) * (self._count / max(self._total, 1)), message)
