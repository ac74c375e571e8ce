"""Find a kernel's machine code in the cache or compile it, and load it into the process."""

import ctypes
import importlib.machinery
import importlib.util
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import xxhash

from knflow.runtime import kernel_cache
from knflow.runtime.native_target import ENTRY, target_machine
from knflow.runtime.steps import ArgumentType, Instruction, KernelStep, names_in

BASELINE = "generic"  # The name of the processor whose code runs on all of its architecture.
_FAST_CALL = 0x80  # METH_FASTCALL, of Python's C interface.


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def _described(value: Any) -> Any:
    """Return a stand-in for a value that a step uses, whose repr is the same in every process."""
    if isinstance(value, KernelStep):
        return _fingerprint(value)
    if isinstance(value, FunctionType):
        return _described(value.__code__)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, list(map(_described, value.co_consts))
    if isinstance(value, np.ndarray):
        return value.dtype.str, xxhash.xxh3_64_hexdigest(value.tobytes())
    if isinstance(value, tuple | list):
        return list(map(_described, value))
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    is_plain = isinstance(value, int | float | bytes | str | type | np.generic | np.dtype | None)
    return (type(value).__name__, str(value)) if is_plain else "other"


@cache
def _fingerprint(step: KernelStep) -> str:
    """Hash a step's code, with the steps and the constants that it uses from any module."""
    code, known = step.function.__code__, step.function.__globals__
    used = [known[name] for name in names_in(code) if name in known]
    ours = [m for m in used if isinstance(m, ModuleType) and m.__name__.startswith("knflow")]
    used += [getattr(each, name) for each in ours for name in names_in(code) if hasattr(each, name)]
    if isinstance(step, Instruction):  # It calls no step: `builder.load` is not our `load`.
        used = [each for each in used if not isinstance(each, KernelStep)]
    described = [_described(each) for each in (code, *used) if not isinstance(each, ModuleType)]
    return xxhash.xxh3_64_hexdigest(repr(described).encode())


def processor_name() -> str:
    """Return LLVM's name for this machine's processor."""
    return str(llvm.get_host_cpu_name())


@cache
def _processors() -> list[tuple[str, str]]:
    """Return the name and features of the processor that Numba compiles for, then of the baseline.

    The baseline's code runs here too. It is left out if the user has chosen a processor.
    """
    chosen = os.environ.get("NUMBA_CPU_NAME")
    usual = "" if chosen == BASELINE else llvm.get_host_cpu_features().flatten()
    own = chosen or processor_name(), os.environ.get("NUMBA_CPU_FEATURES", usual)
    return [own] if chosen else [own, (BASELINE, "")]


@cache
def _toolchain() -> str:
    """Describe what else machine code depends on: the system, Python, and the compilers."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    numba = Path(
        cast(Any, importlib.util.find_spec("numba")).origin
    ).parent  # It is slow to import.
    ours = ("entry_points.py", "native_target.py", "numba_compat.py")
    sources = [*(Path(__file__).with_name(name) for name in ours), numba / "_version.py"]
    compilers = xxhash.xxh3_64_hexdigest(b"".join(map(Path.read_bytes, sources)))
    python = importlib.machinery.EXTENSION_SUFFIXES[0]  # It tells a build without the GIL.
    return repr([llvm.get_process_triple(), python, llvmlite.__version__, compilers])


def _linked(name: str, objects: list[bytes]) -> Callable[..., Any]:
    """Load object files into the process, and return their entry point as a built-in function."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    for data in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(data))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY)):
        raise RuntimeError("the entry point was not linked")
    definition = _MethodDefinition(name.encode(), address, _FAST_CALL)
    # These are never freed. Python reads the definition even as it frees the function, at exit.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((engine, definition, objects)))
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
    make = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    return make(ctypes.addressof(definition), None, None)


def native_function(
    kernel: KernelStep, kinds: tuple[ArgumentType, ...], holds_gil: bool
) -> Callable[..., Any]:
    """Return a kernel as a built-in function, for arguments of these kinds.

    The machine code comes from the cache on disk. Only if it is not there is Numba imported, to
    compile the kernel and cache the result.
    """
    described = [_fingerprint(kernel), kinds, holds_gil, _toolchain()]
    keys = (xxhash.xxh3_64_hexdigest(repr([*described, each]).encode()) for each in _processors())
    names = [f"{kernel.function.__name__.strip('<>')}-{key}.kernel" for key in keys]
    if not (objects := next(filter(None, map(kernel_cache.read, names)), None)):
        kernel_cache.say_once(
            "compiling kernels for this machine; later runs will not wait for this"
        )
        from knflow.runtime.entry_points import entry_point
        from knflow.runtime.numba_compat import compile_kernel

        compiled = compile_kernel(kernel, kinds)
        objects = [compiled.code, entry_point(compiled, kinds, holds_gil)]
        kernel_cache.keep(names[0], objects)
    return _linked(kernel.function.__name__, objects)
