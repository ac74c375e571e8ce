"""The decorators that turn loops over arrays into native code.

Numba compiles a kernel the first time that it is called with some types of argument, and the
machine code is kept on disk. Later runs load that code without importing Numba, which would take
longer than most commands do.

A kernel allocates nothing and raises nothing: its Python wrapper passes in every array. It takes
arrays, numbers, tuples of those, and text, which it sees as an array of UTF-8 bytes. It returns
nothing, a number, or a tuple of numbers.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from knflow.runtime.steps import ArgumentType, Instruction, KernelStep, kind_of

Function = TypeVar("Function", bound=Callable[..., Any])
_loading = threading.Lock()


class Kernel(KernelStep):
    """A kernel is a function that Python can call, and that runs as native code without the GIL."""

    is_inlined = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._count = function.__code__.co_argcount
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
            from knflow.runtime.machine_code import native_function

            if len(example) != self._count:
                raise TypeError(f"{self.function.__name__} takes {self._count} arguments")
            with _loading:
                if key not in self._entries:
                    self._entries[key] = native_function(self, *key)
        return self._entries[key]


def kernel(function: Function) -> Function:
    """Decorate a function so that it runs as native code, whether Python or a kernel calls it."""
    return cast(Function, Kernel(function))


def inlined(function: Function) -> Function:
    """Decorate a function so that it is compiled into its callers. Python cannot call it."""
    return cast(Function, KernelStep(function))


def instruction(emit: Callable[..., Any]) -> Any:
    """Decorate a function that emits LLVM code, so that kernels can call it.

    `emit` takes an llvmlite builder and one to three 64-bit values, and returns one value or None.
    """
    return Instruction(emit)


def direct(compiled: Function, *example: Any) -> Function:
    """Return a kernel's entry point, which costs no more to call than a function written in C.

    The entry point checks neither the number of its arguments nor the types of its arrays, which
    must be those of `example`. It keeps the GIL, so threads can share its scratch arrays.
    """
    return cast(Function, cast(Kernel, compiled).entry(example, holds_gil=True))
