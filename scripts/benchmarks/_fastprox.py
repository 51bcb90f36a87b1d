"""Times fastprox, which needs Python 3.12: in this interpreter, or in TORCHPDHG_FASTPROX_PYTHON."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def fastprox_seconds(name: str, data: np.ndarray, weight: float, goal: float) -> float | None:
    """Return the time of one of its functions to an objective of `goal`, or None without it.

    An iterative one runs just long enough, on the better of one thread and all.
    """
    python = os.environ.get("TORCHPDHG_FASTPROX_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import fastprox"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "data.npy", data)
        arguments = [name, str(path), repr(weight), repr(goal)]
        # -P keeps the benchmarks' names, such as `signals`, from hiding other modules.
        return float(subprocess.check_output([python, "-P", __file__, *arguments]))


def _measure(name: str, data: np.ndarray, weight: float, goal: float) -> float:
    import fastprox

    solve, options = getattr(fastprox, name), {}

    def objective(count: int) -> float:
        x = solve(data, weight, tol=0, max_iter=count, warn=False)[0].astype(float)
        steps = np.stack([np.diff(x, axis=k, append=x.take([-1], k)) for k in (0, 1)])
        penalty = np.abs(steps) if name == "tv_aniso" else np.hypot(*steps)
        return np.square(x - data).sum() / 2 + weight * penalty.sum()

    if name != "tv1d":
        low, high = 0, 1
        while objective(high) > goal:
            low, high = high, 2 * high
        while high - low > max(1, high // 20):
            middle = (low + high) // 2
            low, high = (middle, high) if objective(middle) > goal else (low, middle)
        options = dict(tol=0, max_iter=high, warn=False)
    times = []
    for threads in (1, 0) * 3:
        start = time.perf_counter()
        solve(data, weight, threads=threads, **options)
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    print(_measure(sys.argv[1], np.load(sys.argv[2]), *map(float, sys.argv[3:])))
