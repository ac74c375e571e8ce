"""Share out work: threads, which the kernels keep busy by releasing the GIL, and memory."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from queue import Full, Queue
from typing import Any, Self, TypeVar

from knflow.runtime import machine

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[float], None]  # It is told the share of the work that is done.

_INTERPRETER_BYTES = 250 << 20  # Python with Numba, Luigi and pandas loaded.
_WORKER_BYTES = 64 << 20  # The least that is worth a thread.
_DEFAULT_CAP = 4 << 30
_CACHE_ROWS = 1 << 20  # Pieces of this size stay in the processor's cache while they are sorted.


@dataclass(frozen=True)
class Budget:
    """The memory and the threads that a build may use, and the sizes of work that follow."""

    memory: int
    workers: int

    @classmethod
    def of(cls, memory: int | None = None, workers: int | None = None) -> Self:
        """Unset values follow the machine. There are never more threads than the memory feeds."""
        memory = memory or min(machine.memory() // 2, _DEFAULT_CAP)
        fed = max((memory - _INTERPRETER_BYTES) // _WORKER_BYTES, 1)
        return cls(memory, min(workers or machine.cores(), fed))

    def beside(self, held: int) -> Self:
        """Return what is left while so many bytes are held, as those of the vocabulary."""
        return self.of(max(self.memory - held, 1), self.workers)

    def has_room_for(self, held: int) -> bool:
        return self.memory - held >= _INTERPRETER_BYTES + _WORKER_BYTES

    @property
    def _usable(self) -> int:
        return max(self.memory - _INTERPRETER_BYTES, _WORKER_BYTES)

    @property
    def spare(self) -> int:
        """The bytes that may wait in memory between two passes."""
        return self._usable // 4

    def rows(self, order: int) -> int:
        """The most tokens or n-grams that one thread may hold at once, with all their columns."""
        return self._usable * 2 // 3 // self.workers // (60 + 50 * order)

    def pieces(self, rows: int, order: int) -> int:
        """Into how many pieces to cut `rows` rows.

        Small pieces sort fastest, but a shuffle's overhead grows with the square of their number.
        """
        for_speed = min(-(-rows // _CACHE_ROWS), 64)
        for_threads = min(rows >> 16, 2 * self.workers)
        return max(-(-rows // self.rows(order)), for_speed, for_threads, 1)


def unreported(done: float) -> None:
    """The Progress for work that no one watches."""


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int, ahead: int = 1
) -> Iterator[Result]:
    """Like `map`, on `workers` threads. At most `ahead` more items wait, to bound the memory."""
    if workers == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers, initializer=machine.move_to_next_core)
    try:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= workers + ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def prefetch(
    streams: Iterable[Iterator[Item]], workers: int, ahead: int
) -> Generator[Iterator[Item], None, None]:
    """The same streams, up to `workers` of them running on threads, each `ahead` items ahead."""
    end, abandoned = object(), threading.Event()

    def produce(stream: Iterator[Item], queue: Queue[Any]) -> None:
        def put(item: Any) -> bool:
            while not abandoned.is_set():
                with suppress(Full):
                    queue.put(item, timeout=0.1)
                    return True
            return False

        try:
            all(map(put, stream))
        finally:
            put(end)

    def consume(queue: Queue[Any], producer: Future[None]) -> Iterator[Item]:
        yield from iter(queue.get, end)
        producer.result()

    pool = ThreadPoolExecutor(workers, initializer=machine.move_to_next_core)
    try:
        pending: deque[Iterator[Item]] = deque()
        for stream in streams:
            queue: Queue[Any] = Queue(ahead)
            pending.append(consume(queue, pool.submit(produce, stream, queue)))
            if len(pending) == workers:
                yield pending.popleft()
        yield from pending
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
