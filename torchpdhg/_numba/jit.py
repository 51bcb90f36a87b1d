"""How the kernels are compiled."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable


def kernel(function: Callable[..., Any], variant: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Compile an entry point that releases the GIL, cached on disk wherever that is possible.

    Reference counting is off, so it works on its arguments and cannot allocate. `variant`
    holds the constants that it closes over.
    """
    # This names the cache files. Numba itself sees no change to a helper in another file, and two
    # processes that compile at once could mix up variants that shared a file.
    suffixes = *variant, _checksum(Path(function.__code__.co_filename).parent)
    function.__qualname__ += "".join(f"_{number:d}" for number in suffixes)
    compiler = partial(numba.njit, function, nogil=True, error_model="numpy", _nrt=False)
    try:
        return compiler(cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return compiler()


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into its callers, so that their constants remove its branches."""
    return register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function)


@cache
def _checksum(folder: Path) -> int:
    """Sum up the sources that a kernel can draw on: those beside it, and the shared ones here."""
    sources = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return zlib.crc32(b"".join(source.read_bytes() for source in sources))
