"""1-D TV denoising in float64: whole default calls, beside the direct solvers of two peers."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import torchpdhg
from benchmarks._fastprox import fastprox_seconds
from benchmarks._timing import fastest, print_table

_WEIGHTS = (0.1, 3.0, 100.0)

# Solves ROF on a signal, or on each row of a batch. It returns its seconds and the solution.
Peer = Callable[[np.ndarray, float], tuple[float, np.ndarray]]


def _signals() -> dict[str, np.ndarray]:
    rng, length = np.random.default_rng(0), 10**6
    steps = np.repeat(rng.normal(size=1000), length // 1000) + rng.normal(0, 0.3, length)
    wave = np.sin(np.linspace(0, 20, length))
    return {
        "noisy steps, 10⁶": steps,
        "smooth wave, 10⁶": wave,
        "noisy wave, 10⁶": wave + rng.normal(0, 0.1, length),
        "noisy steps, 100 × 10⁴": steps.reshape(100, -1),
    }


def _peers() -> dict[str, Peer]:
    try:
        import prox_tv
    except ImportError:
        print("\nprox_tv is skipped: `pip install prox_tv` builds it, and needs LAPACKE's headers.")
        return {}

    def by_rows(data: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
        seconds, rows = fastest(lambda: [prox_tv.tv1_1d(x, weight) for x in np.atleast_2d(data)])
        return seconds, np.reshape(rows, data.shape)

    return {"prox_tv": by_rows}


def _rows(peers: dict[str, Peer]) -> Iterator[list[str]]:
    for name, data in _signals().items():
        for weight in _WEIGHTS:
            call = partial(torchpdhg.denoise, data, weight, spatial_dims=1)
            call(), call(fidelity="l2")  # They may compile.
            (robust, _), (ours, x) = fastest(call), fastest(partial(call, fidelity="l2"))
            cells = [name, f"{weight:g}", f"{1e3 * robust:.0f} ms", f"{1e3 * ours:.0f} ms"]
            for peer in peers.values():
                seconds, solution = peer(data, weight)
                cells.append(f"{1e3 * seconds:.0f} ms, {np.abs(solution - x).max():.0e}")
            theirs = fastprox_seconds("tv1d", data, weight, 0.0)
            yield [*cells, f"{1e3 * theirs:.0f} ms" if theirs else "absent"]


def run() -> None:
    peers = _peers()
    header = ["signal", "weight", "TV-L1", "ROF", *(f"{p}, largest difference" for p in peers)]
    print_table([*header, "fastprox"], _rows(peers))
