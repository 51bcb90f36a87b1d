"""Runs work that releases the GIL, such as a kernel or a NumPy loop, on several threads.

Numba's own thread pools are unsafe either under `fork` or under concurrent callers. Here a task
never waits for another, so callers can share one pool, and a forked child makes its own.
"""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from types import EllipsisType

Index = tuple[slice, ...] | EllipsisType

_BLOCK = 2**18  # entries, whose temporaries stay in the cache
_BLOCKS_PER_THREAD = 8  # Fewer are done about as soon as a thread wakes up.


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


def for_each_block(work: Callable[[Index], object], shape: Sequence[int], threads: int) -> None:
    """Call `work` on indices that together cover an array once. They keep all its axes."""
    count = math.prod(shape) // _BLOCK
    if count < 2:
        work(...)
        return
    axis = next(axis for axis, length in enumerate(shape) if length >= min(count, max(shape)))
    count = min(count, shape[axis])
    cuts = [shape[axis] * block // count for block in range(count + 1)]
    blocks = [(*[slice(None)] * axis, slice(*ends)) for ends in pairwise(cuts)]

    def run(first: int, stop: int) -> None:
        for block in blocks[first:stop]:
            work(block)

    threads = max(min(threads, count // _BLOCKS_PER_THREAD), 1)
    shares = pairwise(count * thread // threads for thread in range(threads + 1))
    run_together([partial(run, *share) for share in shares])
