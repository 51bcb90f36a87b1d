"""The time of a solve, apart from the time spent compiling its kernels."""

import time
from typing import NamedTuple

from torchpdhg._numba.cache import compile_seconds


class Timing(NamedTuple):
    """The fields are the JSON keys."""

    seconds: float
    compile_seconds: float

    def in_words(self, backend: str = "") -> str:
        solving = f"{self.seconds:.3f} s" + (f" ({backend})" if backend else "")
        return solving + (
            f", {self.compile_seconds:.3f} s compiling" if self.compile_seconds else ""
        )


class Stopwatch:
    """Runs from its creation."""

    def __init__(self) -> None:
        self._started, self._compiled = time.perf_counter(), compile_seconds()

    def read(self) -> Timing:
        compiling = compile_seconds() - self._compiled
        return Timing(time.perf_counter() - self._started - compiling, compiling)
