"""Compile a kernel with Numba. Every use of a name that Numba keeps private is here.

pyproject.toml bounds Numba's version for the sake of this module, and tests/tasks/test_compat.py
fails when a release changes one of these names, or the way that compiled functions are called.
Nothing here changes Numba for other code in the process.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from knflow.runtime.steps import ArgumentType, Instruction, KernelStep

_BARE = {
    "no_cpython_wrapper": True,  # `entry_points` makes a far smaller one.
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Kernels allocate nothing, so they need no reference counting.
    "boundscheck": False,
}
_SCALARS = {"int": types.int64, "float": types.float64, "bool": types.boolean}
_njit: Any = numba.njit


@dataclass(frozen=True)
class Compiled:
    """This holds a compiled kernel: its object file, its symbol, and the kind of its result."""

    code: bytes
    symbol: str
    result: ArgumentType  # None, "int", "float", or "tuple" with those.


def _numba_type(kind: ArgumentType) -> Any:
    if kind in ("text", "words"):
        return types.Array(types.uint8 if kind == "text" else types.int64, 1, "C")
    if isinstance(kind, str):
        return _SCALARS[kind]
    if kind[0] == "tuple":
        return types.BaseTuple.from_types(list(map(_numba_type, kind[1:])))
    _, dtype, dimensions, is_contiguous = kind
    return types.Array(numba.from_dtype(dtype), dimensions, "C" if is_contiguous else "A")


def _result_kind(returned: Any) -> ArgumentType:
    if isinstance(returned, types.BaseTuple):
        return "tuple", *map(_result_kind, cast(Any, returned))
    kinds = {types.none: None, types.int64: "int", types.float64: "float"}
    return kinds[types.unliteral(returned)]


def _as_intrinsic(step: Instruction) -> Any:
    count = step.function.__code__.co_argcount - 1

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = step.function(builder, *arguments)
        return ir.IntType(64)(0) if result is None else result

    typed = types.int64(*[types.int64] * count), generate
    by_count = [lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed]
    return intrinsic(by_count[count - 1])


@cache
def _for_numba(step: KernelStep, is_checked: bool = False) -> Any:
    """Return Numba's version of a step, in which the steps that it calls are converted too."""
    if isinstance(step, Instruction):
        return _as_intrinsic(step)
    copy = step.rebound(lambda each: _for_numba(each, is_checked))
    options = {"boundscheck": True} if is_checked else {"forceinline": step.is_inlined, **_BARE}
    return _njit(error_model="numpy", **options)(copy)  # Division by zero raises nothing.


def by_numba_alone(kernel: KernelStep, holds_gil: bool, is_checked: bool) -> Any:
    """Return a kernel as Numba's own function. With `is_checked`, it checks every index."""
    source = _for_numba(kernel, is_checked).py_func
    return _njit(error_model="numpy", boundscheck=is_checked, nogil=not holds_gil)(source)


def compile_kernel(kernel: KernelStep, kinds: tuple[ArgumentType, ...]) -> Compiled:
    """Compile a kernel for arguments of these kinds."""
    dispatcher, signature = _for_numba(kernel), tuple(map(_numba_type, kinds))
    dispatcher.compile(signature)
    result = dispatcher.overloads[signature]
    returned = _result_kind(result.signature.return_type)
    return Compiled(result.library._get_compiled_object(), result.fndesc.mangled_name, returned)
