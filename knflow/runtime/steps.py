"""Describe the functions that are compiled to native code, and the types of their arguments.

The decorators in `kernels`, the loader and the compiler all build on this module, which imports
neither Numba nor llvmlite.
"""

import functools
from array import array
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, cast

import numpy as np

ArgumentType = Any  # An argument's type: see `kind_of`.


class KernelStep:
    """A step is a function that is compiled into the kernels that call it.

    Only kernels may call one, unless it is of the subclass `kernels.Kernel`.
    """

    is_inlined = True  # Whether Numba is made to copy its body into each caller.

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        functools.update_wrapper(cast(Any, self), function)

    def rebound(self, convert: Callable[["KernelStep"], Any], **more: Any) -> FunctionType:
        """Return a copy of the function, which sees each step converted, and `more` globals."""
        code, known = self.function.__code__, self.function.__globals__ | more
        for name in names_in(code):
            if isinstance(known.get(name), KernelStep):
                known[name] = convert(known[name])
        return FunctionType(code, known, self.function.__name__)


class Instruction(KernelStep):
    """A step that emits LLVM code itself. It takes and returns 64-bit words.

    `twin` does the same with Python's integers, for a kernel that is not compiled.
    """

    def __init__(self, emit: Callable[..., Any], twin: Callable[..., int | None]) -> None:
        super().__init__(emit)
        self.twin = twin


def kind_of(value: Any) -> ArgumentType:
    """Return the kind of an argument, which selects the machine code that a kernel runs.

    A kind is "int", "float", "bool", "text" (str or bytes), "words" (an `array.array` of 64-bit
    integers), ("array", dtype, dimensions, whether it is contiguous), or ("tuple", the kinds of its
    items...). Raises TypeError for any other value.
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


def as_kind(value: Any, kind: ArgumentType) -> Any:
    """Return an argument as a kernel sees it, given its kind: text and words become arrays."""
    if kind == "text":
        return np.frombuffer(bytearray(value.encode() if isinstance(value, str) else value), "u1")
    if kind == "words":
        return np.frombuffer(value, np.int64)
    if isinstance(kind, str):
        return {"int": int, "float": float, "bool": bool}[kind](value)
    if kind[0] == "tuple":
        return tuple(map(as_kind, value, kind[1:]))
    # Numba would refuse a read-only array in a kernel that writes to it only for other arguments.
    alias = value.__array_interface__ | {"data": (value.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=alias, owner=value))


def names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names and the attributes that some code uses."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
