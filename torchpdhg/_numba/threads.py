"""Runs kernels that release the GIL on several threads.

Numba's own thread pools are unsafe either under `fork` or under concurrent callers. Here a task
never waits for another, so callers can share one pool, and a forked child makes its own.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchpdhg")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_together(tasks: Sequence[Callable[[], object]]) -> None:
    """Run the first task on this thread and the others beside it."""
    futures = [_pool().submit(task) for task in tasks[1:]]
    tasks[0]()
    # A task that no worker has picked up yet is quicker to run here than to wait for.
    for task, future in zip(tasks[1:], futures, strict=True):
        if future.cancel():
            task()
        else:
            future.result()
