"""How the kernels are compiled by Numba."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from torchpdhg._numba.cache import compiler_lock, compiling, source_checksum

_OPTIONS: dict[str, Any] = dict(error_model="numpy", _nrt=False)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point that releases the GIL, cached on disk wherever that is possible.

    Reference counting is off, so it works on its arguments and cannot allocate.
    """
    dispatcher: Any = numba.njit(function, nogil=True, **_OPTIONS)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher.compile = partial(_load_or_compile, dispatcher, dispatcher.compile)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into its callers, so that their constants remove its branches."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _load_or_compile(dispatcher: Any, original: Callable[[Any], Any], signature: Any) -> Any:
    """Stand in for `Dispatcher.compile`, which Numba calls for each new set of argument types.

    Numba numbers a function's files in an index without a lock, so two processes that save at once
    can leave the code for one CPU or precision under the key of the other. It also sees no change
    to a helper in another file. So all of these go into the name, and each index has one entry.
    """
    function = dispatcher.py_func
    source = Path(function.__code__.co_filename)
    cpu = dispatcher.targetctx.codegen().magic_tuple()
    key = signature, cpu, numba.__version__, source_checksum(source.parent), source.stat().st_mtime
    name = f"{function.__name__}_{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"
    with compiler_lock:
        function.__qualname__ = name
        with contextlib.suppress(RuntimeError):  # No folder for the cache can be written.
            dispatcher.enable_caching()
        folder = dispatcher.stats.cache_path
        is_stored = folder is not None and any(Path(folder).glob(f"*.{name}-*.nbc"))
        with contextlib.nullcontext() if is_stored else compiling(name):
            return original(signature)
