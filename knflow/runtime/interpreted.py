"""Run a kernel as plain Python, for a debugger. NUMBA_DISABLE_JIT=1 turns this on.

Compiled code widens each integer that it reads to 64 bits, lets those wrap around, and cuts a value
to fit the array that it is written to. NumPy's scalars do otherwise, so a kernel's arguments are
wrapped to behave as they do when it is compiled.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache
from typing import Any

import numpy as np

from knflow.runtime.steps import Instruction, KernelStep


def _widened(value: Any) -> Any:
    is_narrow = isinstance(value, int | np.integer) and not isinstance(value, bool | np.uint64)
    return _as_word(value) if is_narrow else value


def _as_word(value: int | np.integer[Any]) -> np.int64:
    """Return the low 64 bits of an integer, as a signed one."""
    return np.int64((int(value) + (1 << 63)) % (1 << 64) - (1 << 63))


class _MachineArray(np.ndarray[Any, Any]):
    """An array whose integers are read as 64-bit words, and cut to size when they are written."""

    def __getitem__(self, index: Any) -> Any:
        return _widened(super().__getitem__(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(value, int | np.integer) and self.dtype.kind in "iu":
            value = _as_word(value).astype(self.dtype)
        super().__setitem__(index, value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


def _argument(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_argument, value))
    return value.view(_MachineArray) if isinstance(value, np.ndarray) else _widened(value)


def _result(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_result, value))
    return value.item() if isinstance(value, np.generic) else value


# Python's own integers never wrap around, so these functions must not return any.
_BUILTINS = {
    "len": lambda sized: np.int64(len(sized)),
    "min": lambda *values: _widened(min(values)),
    "max": lambda *values: _widened(max(values)),
    "range": lambda *bounds: np.arange(*bounds, dtype=np.int64),
}


@cache
def _for_python(step: KernelStep) -> Callable[..., Any]:
    if isinstance(step, Instruction):
        return lambda *words: _as_word(step.twin(*(int(each) % (1 << 64) for each in words)) or 0)
    function = step.rebound(_for_python, **_BUILTINS)
    return lambda *arguments: function(*map(_widened, arguments))


def interpreted(kernel: KernelStep, is_exclusive: bool) -> Callable[..., Any]:
    """Return a function that calls a kernel's Python source, with arrays and numbers.

    With `is_exclusive`, one thread runs it at a time, as if it kept the GIL.
    """
    turn = threading.Lock() if is_exclusive else nullcontext()

    def call(*arguments: Any) -> Any:
        with turn, np.errstate(all="ignore"):
            return _result(_for_python(kernel)(*map(_argument, arguments)))

    return call
