"""How the kernels are compiled by Numba."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.extending import register_jitable

from torchpdhg._numba.cache import (
    cache_folder,
    compiler_lock,
    compiling,
    searched_folders,
    source_checksum,
    storing,
)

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
    sources = source_checksum(Path(function.__code__.co_filename).parent)
    cpu = dispatcher.targetctx.codegen().magic_tuple()
    key = (
        function.__module__,
        signature,
        cpu,
        numba.__version__,
        sys.implementation.cache_tag,
        sources,
    )
    name = f"{function.__name__}_{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"
    with compiler_lock:
        function.__qualname__ = name
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError:  # No folder has it, and none can be written.
            dispatcher._cache = caching.NullCache()
        with contextlib.nullcontext() if _folder_with(name) else compiling(name):
            return original(signature)


def _folder_with(name: str) -> Path | None:
    for folder in searched_folders():
        with contextlib.suppress(OSError):
            if any(folder.glob(f"*.{name}-*.nbc")):
                return folder
    return None


class _Locator(caching._CacheLocator):
    """Finds a kernel in this package's folders. Numba's own pass over those that are read-only."""

    def __init__(self, folder: Path, source: str) -> None:
        self._folder, self._py_file = folder, source

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator | None":
        folder = _folder_with(py_func.__qualname__) or cache_folder()
        return None if folder is None else cls(folder, py_file)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> None:
        """The name covers the sources. A time would not survive the layers of a Docker image."""

    def get_disambiguator(self) -> str:
        return "0"


class _Entry(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class = _Entry

    def save_overload(self, sig: Any, data: Any) -> None:
        with storing():
            super().save_overload(sig, data)
