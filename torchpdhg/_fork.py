"""Keeps torch off its own threads in a forked child, where they would hang.

OpenMP's threads do not survive a fork, and a child that calls on them waits for ever. torch does so
even for a sparse product of a hundred entries.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import torch

_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a process in Linux
_withheld: ContextVar[int] = ContextVar("withheld", default=0)


@contextmanager
def fork_safe() -> Iterator[None]:
    """In a forked child, give torch one thread for the time being. Elsewhere do nothing."""
    threads = torch.get_num_threads()
    if threads == 1 or not _is_forked(os.getpid()):
        yield
        return
    token = _withheld.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _withheld.reset(token)


def kernel_threads() -> int:
    """Return the threads that the user allows. The kernels' own are safe after a fork."""
    return _withheld.get() or torch.get_num_threads()


@cache
def _is_forked(process: int) -> bool:
    """Ask the system, since a hook would miss a fork that came before this import."""
    try:
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2]
    except OSError:
        return False
    return bool(int(after_name.split()[6]) & _FORKED_WITHOUT_EXEC)
