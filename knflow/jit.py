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
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger("knflow")
_njit: Any = numba.njit
_settings: Any = numba.config
_FLAGS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _stamps_of_steps(function: Any) -> list[float]:
    steps = (each.py_func for each in function.__globals__.values() if is_jitted(each))
    files = {step.__code__.co_filename for step in steps} - {function.__code__.co_filename}
    return sorted(map(os.path.getmtime, files))


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code for later runs."""
    try:
        compiled = _njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # Neither the installation nor the user's cache folder is writable.
        _settings.CACHE_DIR = tempfile.mkdtemp(prefix="knflow-kernels-")
        atexit.register(shutil.rmtree, _settings.CACHE_DIR, ignore_errors=True)
        log.warning("no folder to keep compiled kernels in; set NUMBA_CACHE_DIR to a writable one")
        compiled = _njit(cache=True, **_FLAGS)(function)
    # Before it loads cached code, Numba imports all that it could compile, which takes a quarter
    # of a second. Code that does not allocate needs none of that.
    with suppress(AttributeError):
        compiled._cache.load_overload = compiled._cache._load_overload
    # Its cache watches only the kernel's own file, and would miss a change in an imported step.
    with suppress(AttributeError):
        index = compiled._cache._cache_file
        index._source_stamp = (index._source_stamp, _stamps_of_steps(function))
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A step of a kernel, which is compiled into it."""
    return cast(Function, _njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function))


def direct(compiled: Function, *example: Any) -> Function:
    """A kernel's entry point for arguments of the example's types, which it no longer checks."""
    return cast(Function, cast(Any, compiled).compile(tuple(map(numba.typeof, example))))


class _FirstRunNotice(event.Listener):
    """Tells the user, once, why a first run is slow. Cached kernels do not trigger it."""

    given = False

    def on_start(self, started: event.Event) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("knflow"):
            self.given = True
            log.info("compiling kernels for this machine; later runs will not wait for this")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _FirstRunNotice())
