"""The decorators that turn loops over arrays into native code.

Numba compiles a kernel the first time that it is called with some types of argument, and the
machine code is kept on disk. Later runs load that code without importing Numba, which would take
longer than most commands do.

A kernel allocates nothing and raises nothing: its Python wrapper passes in every array. It takes
arrays, numbers, tuples of those, and text, which it sees as an array of UTF-8 bytes. It returns
nothing, a number, or a tuple of numbers.
"""

import functools
import threading
from array import array
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Kind = Any  # An argument's type: see `kind_of`.
_loading = threading.Lock()


class Step:
    """A function that only kernels can call. It is compiled into them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        functools.update_wrapper(cast(Any, self), function)


class Instruction(Step):
    """A step that is written in LLVM's language. It takes and gives 64-bit words."""


def kind_of(value: Any) -> Kind:
    """Describe an argument's type: "int", "float", "bool", "text", "words", or a tuple.

    An array is ("array", dtype, dimensions, whether it is contiguous), and a tuple is "tuple" with
    the kinds of its items. "words" is an `array.array` of 64-bit integers.
    """
    if isinstance(value, np.ndarray):
        return "array", value.dtype, value.ndim, value.flags.c_contiguous
    if isinstance(value, bool | np.bool_):
        return "bool"
    if isinstance(value, int | np.integer):
        return "int"
    if isinstance(value, float | np.floating):
        return "float"
    if isinstance(value, tuple):
        return "tuple", *map(kind_of, value)
    if isinstance(value, str | bytes):
        return "text"
    if isinstance(value, array) and value.typecode == "q":
        return "words"
    raise TypeError(f"a kernel cannot take a {type(value).__name__}")


class Kernel(Step):
    """A function that runs as native code, without the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._count = function.__code__.co_argcount
        self._entries: dict[tuple[Kind, bool], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(arguments, holds_gil=False)(*arguments)

    def entry(self, example: tuple[Any, ...], holds_gil: bool) -> Callable[..., Any]:
        """Return the native function for arguments of the example's types."""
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
    """Make a function a kernel."""
    return cast(Function, Kernel(function))


def inlined(function: Function) -> Function:
    """Make a function a step of kernels."""
    return cast(Function, Step(function))


def instruction(emit: Callable[..., Any]) -> Any:
    """Make a step of a function that takes an llvmlite builder and values, and returns a value."""
    return Instruction(emit)


def direct(compiled: Function, *example: Any) -> Function:
    """Return a kernel's entry point, which costs no more to call than a function written in C.

    It does not check the types of its arrays, which must be the example's. It keeps the GIL, so
    its callers can share their scratch arrays.
    """
    return cast(Function, cast(Kernel, compiled).entry(example, holds_gil=True))
