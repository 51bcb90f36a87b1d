"""How the kernels are compiled by Numba.

Numba's own cache is not used. It numbers its data files in an index without a lock, so two
processes that save at once can leave the code for one CPU or precision under the key of the other.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize, sigutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from torchpdhg._numba.cache import cached_bytes, compiler_lock, source_checksum

_OPTIONS: dict[str, Any] = dict(error_model="numpy", _nrt=False)


def kernel(function: Callable[..., Any], variant: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Compile an entry point that releases the GIL, cached on disk wherever that is possible.

    Reference counting is off, so it works on its arguments and cannot allocate. `variant`
    holds the constants that it closes over.
    """
    # This names the machine code's symbols too, which must differ between variants in one process.
    suffixes = *variant, source_checksum(Path(function.__code__.co_filename).parent)
    function.__qualname__ += "".join(f"_{number:d}" for number in suffixes)
    dispatcher: Any = numba.njit(function, nogil=True, **_OPTIONS)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher.compile = partial(_load_or_compile, dispatcher, dispatcher.compile)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into its callers, so that their constants remove its branches."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _load_or_compile(dispatcher: Any, compile_anew: Callable[[Any], Any], signature: Any) -> Any:
    """Stand in for `Dispatcher.compile`, which Numba calls for each new set of argument types."""
    types = tuple(sigutils.normalize_signature(signature)[0])

    def build() -> bytes:
        compile_anew(signature)
        compiled = dispatcher.overloads[types]
        if compiled.library.has_dynamic_globals:
            raise TypeError(
                f"the kernel {dispatcher.__name__} holds an address of this process, so it cannot "
                "be cached; pass its pointers and large arrays as arguments"
            )
        return serialize.dumps(compiled._reduce())

    if types not in dispatcher.overloads:
        stored = cached_bytes(_file_name(dispatcher, types), build)
        with compiler_lock, global_compiler_lock:
            if types not in dispatcher.overloads:
                _load(dispatcher, stored)
    return dispatcher.overloads[types].entry_point


def _load(dispatcher: Any, stored: bytes) -> None:
    context = dispatcher.targetctx
    context.refresh()
    compiled = CompileResult._rebuild(context, *pickle.loads(stored))
    context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
    dispatcher.add_overload(compiled)


def _file_name(dispatcher: Any, types: tuple[Any, ...]) -> str:
    function = dispatcher.py_func
    key = (
        (function.__module__, function.__qualname__, function.__code__.co_firstlineno),
        [str(argument) for argument in types],
        dispatcher.targetctx.codegen().magic_tuple(),  # the system, the CPU and its features
        (numba.__version__, llvmlite.__version__),
        (sys.implementation.cache_tag, getattr(sys, "abiflags", "")),
    )
    return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.numba"
