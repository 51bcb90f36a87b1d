"""Keeping the garbage collector away from the libraries, which saves a fifth of a short run.

torch makes several hundred thousand objects that live as long as the process. Each full collection
would search them all again.
"""

import atexit
import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Pause the collector for heavy imports, and exempt all that exists afterwards from it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if enabled:
            gc.enable()


def finish() -> None:
    """End the exemption, since a Python caller may go on, and renew it at the process's exit."""
    gc.unfreeze()
    atexit.register(gc.freeze)
