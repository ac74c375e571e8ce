"""Every use of a name that Numba keeps private.

pyproject.toml bounds Numba's version for the sake of this module, and tests/test_compat.py fails
when a release changes one of these names. Each change here is made to one of knflow's own
kernels, so that other users of Numba in the process notice nothing.
"""

from collections.abc import Callable
from typing import Any

# Kernels allocate nothing, so they need no reference counting, which would be slow in a loop.
WITHOUT_RUNTIME = {"_nrt": False}


def load_quickly(kernel: Any, before_compiling: Callable[[], None]) -> None:
    """Make a kernel load its cached code directly, and call `before_compiling` if there is none.

    Before it loads cached code, Numba imports all that it could compile, which takes a quarter of
    a second. Code that does not allocate needs none of that.
    """
    load = kernel._cache._load_overload

    def load_overload(signature: Any, context: Any) -> Any:
        if (loaded := load(signature, context)) is None:
            before_compiling()
        return loaded

    kernel._cache.load_overload = load_overload


def also_watch(kernel: Any, stamps: Any) -> None:
    """Make a kernel's cached code go stale when `stamps` change, and not only with its own file."""
    index = kernel._cache._cache_file
    index._source_stamp = (index._source_stamp, stamps)
