"""Keeps BLAS on one thread during a fit.

Its threads spin for a while after each call, on the cores that the kernels need. On one thread its
results also do not depend on how many there are.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

# The limit belongs to the process, so the last of the threads that need it puts it back.
_lock, _users, _restorer = threading.Lock(), list[None](), ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        if not _users:
            _restorer.enter_context(_libraries().limit(limits=1))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _restorer.close()


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")
