"""The processor that kernels are compiled for."""

import contextlib
import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """One register, or two of NEON's 32, which keeps more of its units busy."""
        features = self.features.split(",")
        if "+avx512f" in features:
            return 64
        return 32 if "+avx" in features or "+avx2" in features or "x86" not in self.triple else 16


@cache
def target() -> Target:
    """Return this CPU, or the one that Numba's environment variables name."""
    cpu, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if cpu == "generic" else binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on some systems.
            features = ""
    return Target(binding.get_process_triple(), cpu or binding.get_host_cpu_name(), features)


@cache
def cache_bytes(level: int) -> int:
    """Return the size of a core's first or second data cache; a usual one if Linux does not say."""
    with contextlib.suppress(OSError, ValueError):
        for cache_folder in sorted(Path("/sys/devices/system/cpu/cpu0/cache").glob("index*")):
            own, kind, size = ((cache_folder / n).read_text() for n in ("level", "type", "size"))
            if int(own) == level and kind.strip() != "Instruction":
                return 1024 * int(size.strip().removesuffix("K"))
    return 2**15 if level == 1 else 2**20


def lanes(dtype: Any) -> int:
    """Return how many numbers of this type make a vector."""
    return target().vector_bytes // np.dtype(dtype).itemsize


def padded(length: int, dtype: Any) -> int:
    """Round a length up to whole vectors."""
    return -(-length // lanes(dtype)) * lanes(dtype)
