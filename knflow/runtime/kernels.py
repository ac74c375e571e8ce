"""The decorators that turn loops over arrays into native code.

Numba compiles a kernel the first time that it is called with some types of argument, and the
machine code is kept on disk. Later runs load that code without importing Numba, which would take
longer than most commands do.

A kernel allocates nothing and raises nothing: its Python wrapper passes in every array. It takes
arrays, numbers, tuples of those, and text, which it sees as an array of UTF-8 bytes. It returns
nothing, a number, or a tuple of numbers.

Two of Numba's environment variables run kernels in other ways, for tests and for debugging. With
NUMBA_BOUNDSCHECK=1, Numba itself calls them, and checks every index. With NUMBA_DISABLE_JIT=1, they
run as Python.
"""

import logging
import os
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from knflow.runtime.steps import ArgumentType, Instruction, KernelStep, as_kind, kind_of

Function = TypeVar("Function", bound=Callable[..., Any])
_loading, _loader_failed = threading.Lock(), threading.Event()
_IS_INTERPRETED = os.environ.get("NUMBA_DISABLE_JIT", "") not in ("", "0")
_IS_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK", "") not in ("", "0")


class Kernel(KernelStep):
    """A kernel is a function that Python can call, and that runs as native code without the GIL."""

    is_inlined = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        code = function.__code__
        names = code.co_varnames[: code.co_argcount]
        self._is_switch = [function.__annotations__.get(name) is bool for name in names]
        self._entries: dict[tuple[ArgumentType, bool], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(arguments, holds_gil=False)(*arguments)

    def entry(self, example: tuple[Any, ...], holds_gil: bool) -> Callable[..., Any]:
        """Return the native function for arguments of the same types as those in `example`.

        The first request loads or compiles it. Raises TypeError if the example has the wrong number
        of arguments, or one that a kernel cannot take.
        """
        key = (tuple(map(kind_of, example)), holds_gil)
        if key not in self._entries:
            if len(example) != len(self._is_switch):
                raise TypeError(f"{self.function.__name__} takes {len(self._is_switch)} arguments")
            # Kernels add up their switches, so a true value must arrive as 1, whatever its type.
            pairs = zip(key[0], self._is_switch, strict=True)
            kinds = tuple("bool" if is_switch else kind for kind, is_switch in pairs)
            with _loading:
                if key not in self._entries:
                    self._entries[key] = self._load(kinds, holds_gil)
        return self._entries[key]

    def _load(self, kinds: tuple[ArgumentType, ...], holds_gil: bool) -> Callable[..., Any]:
        if _IS_INTERPRETED:
            from knflow.runtime.interpreted import interpreted

            function = interpreted(self, holds_gil)
        else:
            if not _IS_CHECKED and (native := _by_our_loader(self, kinds, holds_gil)):
                return native
            from knflow.runtime.numba_compat import by_numba_alone

            function = by_numba_alone(self, holds_gil, _IS_CHECKED)
        return lambda *arguments: function(*map(as_kind, arguments, kinds))


def _by_our_loader(
    kernel: Kernel, kinds: tuple[ArgumentType, ...], holds_gil: bool
) -> Callable[..., Any] | None:
    """Return a kernel from `machine_code`, or None if that has ever failed in this process."""
    if not _loader_failed.is_set():
        try:
            from knflow.runtime.machine_code import native_function

            return native_function(kernel, kinds, holds_gil)
        except Exception as error:
            if type(error).__module__.startswith("numba"):  # The kernel itself is at fault.
                raise
            _loader_failed.set()
            logging.getLogger("knflow").warning(
                "knflow's loader of kernels fails on this system (%r), so plain Numba runs them. "
                "The results are the same, but each process compiles them again",
                error,
            )
    return None


def kernel(function: Function) -> Function:
    """Decorate a function so that it runs as native code, whether Python or a kernel calls it."""
    return cast(Function, Kernel(function))


def inlined(function: Function) -> Function:
    """Decorate a function so that it is compiled into the kernels that call it."""
    return cast(Function, KernelStep(function))


def instruction(twin: Callable[..., int | None]) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that emits LLVM code, so that kernels can call it.

    That function takes an llvmlite builder and one to three 64-bit values, and returns one value or
    None. `twin` does the same work in Python, on unsigned integers.
    """
    return partial(Instruction, twin=twin)


def has_gil() -> bool:
    """Return whether Python runs one thread at a time. Once that is so, it stays so."""
    return bool(getattr(sys, "_is_gil_enabled", lambda: True)())


def direct(compiled: Function, *example: Any) -> Function:
    """Return a kernel's entry point, which costs no more to call than a function written in C.

    The entry point checks neither the number of its arguments nor the types of its arrays, which
    must be those of `example`. It keeps the GIL, so threads can share its scratch arrays as long as
    `has_gil` is true.
    """
    return cast(Function, cast(Kernel, compiled).entry(example, holds_gil=True))
