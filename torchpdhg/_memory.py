"""How much memory this process has, and may still take."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
SLABS_REMEDY = "set max_memory (--max-memory) to work from disk, or use more machines"
_COMPILER_BYTES = 160 * 2**20  # what Numba or Triton will add, and the allocator will keep


def available_memory() -> int:
    """Return the bytes that fit in the machine's free memory and in the limits set on it."""
    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No such limit, or one that reads "max".
            room.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(min(room), 0)


def data_budget(cap: int) -> int:
    """Return the bytes of a memory cap that data may take.

    That is what the libraries leave. Under a cap that they nearly fill by themselves, data still
    get a quarter to a half of it, since a smaller share would cost much time and save little.
    """
    spare = cap - _COMPILER_BYTES
    return max(spare - psutil.Process().memory_info().rss, min(spare, cap // 2), cap // 4)


def readable_size(size: float) -> str:
    return f"{size / 2**30:.1f} GiB" if size >= 2**30 else f"{size / 2**20:.1f} MiB"


def check_memory(needed: float, work: str = "denoising", remedy: str = SLABS_REMEDY) -> None:
    """Refuse a job that cannot fit, before it has taken anything."""
    if needed > (available := available_memory()):
        raise ValueError(
            f"{work} it needs {readable_size(needed)} of memory, and {readable_size(available)} "
            f"is free; {remedy}"
        )
