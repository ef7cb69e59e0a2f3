"""The one way in which loops are compiled with Numba, and cached on disk.

A *kernel* is called from Python. A *step* is called only from compiled code, so it needs no wrapper and no cache of
its own. Either compiles sooner if it `allocates` no array, since it then counts no references. To be handed
an array that a step returns is to allocate it: without the count, it would never be freed.

The largest kernels take seconds to compile and milliseconds to run on small data, so their compiling is `Deferred`.

The options that leave out wrappers and counts are not public in Numba, so its version is capped. They save 30% of
the time to compile.
"""

import hashlib
import sys
import time
from collections.abc import Callable
from functools import cache, cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import njit

from bayesgof._version import __version__

_PATIENCE = 2.0  # the seconds that a stand-in may take, in all, before its kernel is compiled
_MOST_DEFERRED_ROWS = 2000


def kernel(function: Any = None, *, allocates: bool = True, **options: Any) -> Any:
    """Compile a function on its first call, and cache it if there is anywhere to write. `options` are Numba's."""
    if function is None:
        return partial(kernel, allocates=allocates, **options)
    jit = partial(njit, nogil=True, no_cfunc_wrapper=True, _nrt=allocates, **options)

    # Numba checks only a kernel's own file for changes, though its cache holds all that the kernel calls. It names the
    # cache after the function, so for that moment the name carries a digest of all the files here.
    name = function.__qualname__
    function.__qualname__ = _cache_name(function)
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return jit()(function)
    finally:
        function.__qualname__ = name


def step(function: Any = None, *, allocates: bool = False, **options: Any) -> Any:
    """Compile a function when a kernel first needs it. Python must never call it."""
    if function is None:
        return partial(step, allocates=allocates, **options)
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=allocates, **options)(function)


class Deferred:
    """Says when a kernel that is not yet compiled should give way to a stand-in, which gives the same result slowly."""

    def __init__(self, compiled: Any) -> None:
        self.compiled = compiled
        self.seconds_spent = 0.0

    @cached_property
    def _is_on_disk(self) -> bool:
        folder = self.compiled.stats.cache_path
        index = f"*.{_cache_name(self.compiled.py_func)}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
        return folder is not None and any(Path(folder).glob(index))

    def can_wait(self, n_rows: int) -> bool:
        """Whether the stand-in is still the quicker way."""
        if self.compiled.signatures or self._is_on_disk:
            return False
        return n_rows <= _MOST_DEFERRED_ROWS and self.seconds_spent < _PATIENCE

    def instead(self, stand_in: Callable[..., Any], *arguments: Any) -> Any:
        """Call the stand-in, and count its time."""
        began = time.thread_time()
        try:
            return stand_in(*arguments)
        finally:
            self.seconds_spent += time.thread_time() - began


def interpreted(compiled: Any, replacements: dict[str, Any]) -> Callable[..., Any]:
    """A kernel and the steps of its module as plain Python, with `replacements` for some of that module's names."""
    module = compiled.py_func.__globals__
    names = dict(module)
    for name, value in module.items():
        if hasattr(value, "py_func"):
            names[name] = FunctionType(value.py_func.__code__, names)
    names.update(replacements)
    return FunctionType(compiled.py_func.__code__, names)


def _cache_name(function: Any) -> str:
    return f"{function.__name__}_{_digest()}"


@cache
def _digest() -> str:
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
