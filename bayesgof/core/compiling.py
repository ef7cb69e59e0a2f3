"""The one way in which loops are compiled with Numba, and cached on disk.

A *kernel* is called from Python. A *step* is called only from compiled code, so it needs no wrapper and no cache of
its own. Either compiles sooner if it `allocates` no array, since it then counts no references. To be handed
an array that a step returns is to allocate it: without the count, it would never be freed.

Those two options are not public in Numba, so its version is capped. They save 30% of the time to compile.
"""

import hashlib
from functools import cache, partial
from pathlib import Path
from typing import Any

from numba import njit

from bayesgof._version import __version__


def kernel(function: Any = None, *, allocates: bool = True, **options: Any) -> Any:
    """Compile a function on its first call, and cache it if there is anywhere to write. `options` are Numba's."""
    if function is None:
        return partial(kernel, allocates=allocates, **options)
    jit = partial(njit, nogil=True, no_cfunc_wrapper=True, _nrt=allocates, **options)

    # Numba checks only a kernel's own file for changes, though its cache holds all that the kernel calls. It names the
    # cache after the function, so for that moment the name carries a digest of all the files here.
    name = function.__qualname__
    function.__qualname__ = f"{name}_{_digest()}"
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


@cache
def _digest() -> str:
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
