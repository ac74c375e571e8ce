"""The decorator that turns a loop over arrays into cached native code.

Kernels never allocate: their Python wrappers pass in every array. That keeps them quick to
compile and free of reference counting.
"""

import atexit
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

from knflow.numba_compat import WITHOUT_RUNTIME, also_watch, load_quickly

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger("knflow")
_njit: Any = numba.njit
_settings: Any = numba.config
_FLAGS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **WITHOUT_RUNTIME}


def _stamps_of_steps(function: Any) -> list[float]:
    steps = (each.py_func for each in function.__globals__.values() if is_jitted(each))
    files = {step.__code__.co_filename for step in steps} - {function.__code__.co_filename}
    return sorted(map(os.path.getmtime, files))


@cache
def _explain_the_wait() -> None:
    log.info("compiling kernels for this machine; later runs will not wait for this")


@cache
def _temporary_cache() -> str:
    log.warning("no folder to keep compiled kernels in; set NUMBA_CACHE_DIR to a writable one")
    folder = tempfile.mkdtemp(prefix="knflow-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code for later runs."""
    try:
        compiled = _njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # Neither the installation nor the user's cache folder is writable.
        usual, _settings.CACHE_DIR = _settings.CACHE_DIR, _temporary_cache()
        try:
            compiled = _njit(cache=True, **_FLAGS)(function)
        finally:
            _settings.CACHE_DIR = usual
    if is_jitted(compiled):  # It is not under NUMBA_DISABLE_JIT.
        load_quickly(compiled, _explain_the_wait)
        also_watch(compiled, _stamps_of_steps(function))
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A step of a kernel, which is compiled into it."""
    return cast(Function, _njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function))


def direct(compiled: Function, *example: Any) -> Function:
    """A kernel's entry point for arguments of the example's types, which it no longer checks."""
    return cast(Function, cast(Any, compiled).compile(tuple(map(numba.typeof, example))))
