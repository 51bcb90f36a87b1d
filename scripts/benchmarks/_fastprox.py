"""Times fastprox, which needs Python 3.12: in this interpreter, or in TORCHPDHG_FASTPROX_PYTHON."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np


def fastprox_seconds(
    name: str, data: np.ndarray, weight: float, goal: float, **backward: object
) -> float | None:
    """Return the time of one of its functions to an objective of `goal`, or None without it.

    An iterative one runs just long enough, on the better of one thread and all. Given `clean`
    images, the `gradient` of the squared error and a `cosine`, it also finds one that close.
    """
    python = os.environ.get("TORCHPDHG_FASTPROX_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import fastprox"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", data=data, **backward)
        arguments = [name, str(path), repr(weight), repr(goal)]
        # -P keeps the benchmarks' names, such as `signals`, from hiding other modules.
        return float(subprocess.check_output([python, "-P", __file__, *arguments]))


def _measure(
    name: str, weight: float, goal: float, data: np.ndarray, **backward: np.ndarray
) -> float:
    import fastprox

    solve, options = getattr(fastprox, name), {}

    def objective(count: int) -> float:
        x = solve(data, weight, tol=0, max_iter=count, warn=False)[0].astype(float)
        steps = np.stack([np.diff(x, axis=k, append=x.take([-1], k)) for k in (-2, -1)])
        penalty = np.abs(steps) if name == "tv_aniso" else np.hypot(*steps)
        return np.square(x - data).sum() / 2 + weight * penalty.sum()

    if name != "tv1d":
        options = dict(tol=0, max_iter=_fewest(lambda n: objective(n) <= goal), warn=False)
    if backward:
        solve, options = _with_backward(data, weight, options["max_iter"], **backward), {}
    times = []
    for threads in (1, 0) * 3:
        start = time.perf_counter()
        solve(data, weight, threads=threads, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def _with_backward(
    data: np.ndarray,
    weight: float,
    count: int,
    clean: np.ndarray,
    gradient: np.ndarray,
    cosine: float,
) -> Callable:
    """Return both passes, with the fewest conjugate gradients that reach the cosine, up to 256."""
    import fastprox

    warnings.simplefilter("ignore")
    tv = fastprox.TVIso()

    def both(data: np.ndarray, weight: float, threads: int, steps: int) -> np.ndarray:
        x, context = tv.prox(data, weight, threads=threads, keep=True, tol=0, max_iter=count)
        return tv.vjp(context, x - clean, tol=1e-10, max_iter=steps)[0]

    def is_enough(steps: int) -> bool:
        a, b = (part.ravel().astype(float) for part in (both(data, weight, 0, steps), gradient))
        return steps >= 256 or a @ b >= cosine * np.linalg.norm(a) * np.linalg.norm(b)

    return partial(both, steps=_fewest(is_enough))


def _fewest(is_enough: Callable[[int], bool]) -> int:
    """Return the least count that is enough, to within 5%."""
    low, high = 0, 1
    while not is_enough(high):
        low, high = high, 2 * high
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


if __name__ == "__main__":
    print(_measure(sys.argv[1], *map(float, sys.argv[3:]), **np.load(sys.argv[2])))
