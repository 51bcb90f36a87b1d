"""TV-L1 on signals by dynamic programming, in the notation of `signal_rows`."""

import math

import numpy as np

from torchpdhg._images.denoising.signal_heap import GREATEST, LEAST, pop, push, slot_of
from torchpdhg._images.denoising.signal_rows import (
    Signals,
    at,
    bridge_holes,
    clip,
    edge,
    keep_data,
    row,
)
from torchpdhg._numba.jit import inlined, kernel

# There are often many solutions, and weights that are smaller by this share pick the nearest to the
# data. It must exceed the rounding of a sum of weights, and bounds what the objective loses.
_TIE_BREAK = 1e-12


def solve_l1(signals: Signals, spacing: float) -> None:
    shape = signals.data.shape[1], 2
    _solve(signals, spacing, np.empty(shape), np.empty(shape))


@kernel
def _solve(signals: Signals, spacing: float, levels: np.ndarray, steps: np.ndarray) -> None:
    for k in range(len(signals.data)):
        signal = row(signals, k)
        if not keep_data(signal, 0.0):
            _primal(signal, 1 / spacing, levels, steps)
            _dual(signal, spacing, levels)
            bridge_holes(signal)


@inlined
def _primal(signal: Signals, scale: float, levels: np.ndarray, steps: np.ndarray) -> None:
    """Here m is a staircase from −height to height, with a step of 2·lam at each datum."""
    size, height = 0, 0.0
    for i in range(len(signal.data)):
        lam, w = at(signal.lam, i), edge(signal, i, scale * (1 - _TIE_BREAK))
        if lam > 0:
            push(steps, size, signal.data[i], 2 * lam)
            size, height = size + 1, height + lam
        size, lower = _trim(steps, size, LEAST, height - w)
        size, upper = _trim(steps, size, GREATEST, height - w)
        levels[i, 0], levels[i, 1], height = lower, upper, min(height, w)
        if w == 0:  # Rounding may have left a trace of a step.
            size = 0
    level = np.float64(signal.data[-1])
    for i in range(len(signal.data) - 1, -1, -1):
        signal.x[i] = level = clip(level, levels[i, 0], levels[i, 1])


@inlined
def _trim(steps: np.ndarray, size: int, side: int, excess: float) -> tuple[int, float]:
    """Take a height off one end of a staircase. Return the steps left, and where the cut ended."""
    level = -math.inf if side == LEAST else math.inf
    while excess > 0 and size > 0:
        slot = slot_of(side, size)
        level, height = steps[slot, 0], steps[slot, 1]
        steps[slot, 1], excess = height - excess, excess - height
        if excess >= 0:
            pop(steps, size, side)
            size -= 1
    return size, level


@inlined
def _dual(signal: Signals, spacing: float, reach: np.ndarray) -> None:
    """Where x is on the data, φ′ is an interval. So first find the values that each u can reach."""
    data, lam, _, x, y = signal
    least = most = 0.0
    for i in range(len(data) - 1):
        w = at(signal.weight, i) / spacing
        lower, upper = w if x[i + 1] > x[i] else -w, -w if x[i + 1] < x[i] else w
        least = clip(least + (at(lam, i) if x[i] > data[i] else -at(lam, i)), lower, upper)
        most = clip(most + (-at(lam, i) if x[i] < data[i] else at(lam, i)), lower, upper)
        reach[i, 0], reach[i, 1] = least, most
    u = 0.0
    for i in range(len(data) - 1, 0, -1):
        sign = int(x[i] > data[i]) - int(x[i] < data[i])
        u = clip(u - at(lam, i) * sign, reach[i - 1, 0], reach[i - 1, 1])
        y[i - 1] = u * spacing
