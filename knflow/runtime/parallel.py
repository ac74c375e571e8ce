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
from knflow.runtime.thresholds import threshold

Item = TypeVar("Item")
Result = TypeVar("Result")

_INTERPRETER_BYTES = 250 << 20  # Python with Numba, Luigi and pandas loaded.
_WORKER_BYTES = 64 << 20  # The least that is worth a thread.
_DEFAULT_CAP = 4 << 30
_CACHE_ROWS = threshold(1 << 20, 40)  # So many stay in the processor's cache while they are sorted.
_MOST_PIECES = threshold(64, 5)  # Unless memory demands more.
_THREAD_ROWS = threshold(1 << 16, 16)  # The fewest that are worth a piece for another thread.
# The memory budget sets these two, and tests lower them further.
_MOST_ROWS, _MOST_SPARE = threshold(1 << 62, 2000), threshold(1 << 62, 1000)


def _row_bytes(order: int) -> int:
    """Return the memory that is allowed for an n-gram with all its columns and their copies."""
    return 60 + 50 * order


@dataclass(frozen=True)
class Budget:
    """A budget is the bytes of memory and the number of threads that a build may use.

    Its methods turn those limits into sizes for pieces of work.
    """

    memory: int
    workers: int

    @classmethod
    def of(cls, memory: int | None = None, workers: int | None = None) -> Self:
        """Return a budget, taking from the machine whatever is not given.

        The defaults are half the memory, up to 4 GiB, and a thread per core. The number of threads
        is lowered, even if it was given, when the memory is too small for them.
        """
        memory = memory or min(machine.memory() // 2, _DEFAULT_CAP)
        affordable = max((memory - _INTERPRETER_BYTES) // _WORKER_BYTES, 1)
        return cls(memory, min(workers or machine.cores(), affordable))

    def beside(self, held: int) -> Self:
        """Return the budget that is left while `held` bytes are in use, as by the vocabulary."""
        return self.of(max(self.memory - held, 1), self.workers)

    def has_room_for(self, held: int) -> bool:
        """Return whether the interpreter and one thread still fit beside `held` bytes."""
        return self.memory >= self.least_for(held)

    @staticmethod
    def least_for(held: int) -> int:
        """Return the least memory that has room for `held` bytes."""
        return held + _INTERPRETER_BYTES + _WORKER_BYTES

    @property
    def _usable(self) -> int:
        return max(self.memory - _INTERPRETER_BYTES, _WORKER_BYTES)

    @property
    def spare(self) -> int:
        """This many bytes may wait in memory between two passes."""
        return min(self._usable // 4, _MOST_SPARE)

    def spare_beside(self, rows: int, order: int) -> int:
        """Return `spare`, and most of what the threads leave if each holds only `rows`."""
        unused = max(self.rows(order) - rows, 0) * self.workers * _row_bytes(order)
        return min(self.spare + unused * 3 // 4, _MOST_SPARE)

    def rows(self, order: int) -> int:
        """Return how many tokens or n-grams of this order one thread may hold at once.

        The threads share two thirds of the usable memory.
        """
        return min(self._usable * 2 // 3 // self.workers // _row_bytes(order), _MOST_ROWS)

    def pieces(self, rows: int, order: int) -> int:
        """Return the number of pieces to cut `rows` n-grams of this order into.

        There are at least enough for an average piece to fit one thread's memory. Beyond that,
        small pieces sort fastest, but a shuffle's overhead grows with the square of their number.
        """
        for_speed = min(-(-rows // _CACHE_ROWS), _MOST_PIECES)
        for_threads = min(rows // _THREAD_ROWS, 2 * self.workers)
        return max(-(-rows // self.rows(order)), for_speed, for_threads, 1)


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int, ahead: int = 1
) -> Iterator[Result]:
    """Yield `function(item)` for each item, in order, computing them on `workers` threads.

    At most `workers + ahead` items are in progress or waiting at once, which bounds the memory.
    """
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
    """Yield an iterator for each stream, while threads read up to `workers` streams ahead.

    Each thread keeps at most `ahead` items waiting. Finish each iterator before asking for the
    next. A stream's exception is raised by its iterator. Closing the generator stops the threads.
    """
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
