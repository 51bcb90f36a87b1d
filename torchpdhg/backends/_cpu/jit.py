"""How the kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.extending import register_jitable


def kernel(function: Callable[..., Any], variant: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Compile an entry point that releases the GIL, cached on disk wherever that is possible.

    Reference counting is off, so it works on its arguments and cannot allocate. `variant`
    holds the constants that it closes over.
    """
    # Variants that shared a cache file could be mixed up by two processes compiling at once.
    function.__qualname__ += "".join(f"_{constant:d}" for constant in variant)
    compiler = partial(numba.njit, function, nogil=True, error_model="numpy", _nrt=False)
    try:
        return compiler(cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return compiler()


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into its callers, so that their constants remove its branches."""
    return register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function)
