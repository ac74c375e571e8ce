"""Keep kernels' machine code on disk, and load it into the process."""

import ctypes
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numpy as np
import xxhash

from knflow.runtime.files import replacing
from knflow.runtime.native_target import ENTRY, target_machine
from knflow.runtime.steps import ArgumentType, Instruction, KernelStep, names_in

log = logging.getLogger("knflow")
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
    return value if isinstance(value, int | float | tuple | bytes | str | type | None) else "other"


@cache
def _fingerprint(step: KernelStep) -> str:
    """Hash a step's code, with the steps and the constants that it uses from any module."""
    code, known = step.function.__code__, step.function.__globals__
    used = [known[name] for name in names_in(code) if name in known]
    if isinstance(step, Instruction):  # It calls no step: `builder.load` is not our `load`.
        used = [each for each in used if not isinstance(each, KernelStep)]
    described = [_described(each) for each in (code, *used) if not isinstance(each, ModuleType)]
    return xxhash.xxh3_64_hexdigest(repr(described).encode())


@cache
def _platform() -> str:
    """Describe what else machine code depends on: the processor, Python, and our compiler."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = [llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()]
    processor += [os.environ.get(name, "") for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    sources = (Path(__file__).with_name(name) for name in ("entry_points.py", "numba_compat.py"))
    compiler = xxhash.xxh3_64_hexdigest(b"".join(map(Path.read_bytes, sources)))
    return repr([processor, sys.implementation.cache_tag, sys.abiflags, compiler])


def _cache_folders() -> list[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "knflow")
    return [Path(chosen, "knflow")] if chosen else [Path(__file__).with_name("__pycache__"), own]


def is_cache_empty() -> bool:
    """Return whether no kernel has been compiled yet, as after an installation."""
    return not any(next(folder.glob("*.kernel"), None) for folder in _cache_folders())


def _read(name: str) -> list[bytes] | None:
    """Return the two object files cached under a name, or None if they are missing or damaged.

    A cached file holds a checksum, the size of the first object file, and then both object files.
    """
    for folder in _cache_folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:8] == xxhash.xxh3_64_digest(data[8:]):
                cut = 16 + int.from_bytes(data[8:16])
                return [data[16:cut], data[cut:]]
    return None


def _keep(name: str, objects: list[bytes]) -> None:
    """Cache a kernel's two object files in the first writable folder, or warn that none is."""
    data = len(objects[0]).to_bytes(8) + b"".join(objects)
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / name) as path:
                path.write_bytes(xxhash.xxh3_64_digest(data) + data)
            return
    _say_once("no folder to keep compiled kernels in; set NUMBA_CACHE_DIR to a writable one", True)


@cache
def _say_once(message: str, is_warning: bool = False) -> None:
    log.log(logging.WARNING if is_warning else logging.INFO, message)


def _linked(name: str, objects: list[bytes]) -> Callable[..., Any]:
    """Load object files into the process, and return their entry point as a built-in function."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    for data in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(data))
    engine.finalize_object()
    definition = _MethodDefinition(name.encode(), engine.get_function_address(ENTRY), _FAST_CALL)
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
    key = repr([_fingerprint(kernel), kinds, holds_gil, _platform()])
    name = f"{kernel.function.__name__}-{xxhash.xxh3_64_hexdigest(key.encode())}.kernel"
    if not (objects := _read(name)):
        _say_once("compiling kernels for this machine; later runs will not wait for this")
        from knflow.runtime.entry_points import entry_point
        from knflow.runtime.numba_compat import compile_kernel

        compiled = compile_kernel(kernel, kinds)
        _keep(name, objects := [compiled.code, entry_point(compiled, kinds, holds_gil)])
    return _linked(kernel.function.__name__, objects)
