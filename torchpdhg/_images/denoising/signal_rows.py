"""What is shared by the solvers of min_x Σ lamᵢ·φ(xᵢ − dataᵢ) + Σ wᵢ·|xᵢ₊₁ − xᵢ|.

Here w = weight/spacing. Let mᵢ(t) be the derivative of the least cost of the samples up to i, given
that xᵢ = t. It never falls, and minimising over xᵢ clips it:

    mᵢ₊₁(t) = clip(mᵢ(t), −wᵢ, wᵢ) + lamᵢ₊₁·φ′(t − dataᵢ₊₁).

Dynamic programming notes the levels lowerᵢ and upperᵢ at which mᵢ crosses −wᵢ and wᵢ, and on the
way back sets xᵢ = clip(xᵢ₊₁, lowerᵢ, upperᵢ). The last edge has no weight, which makes the last
sample a root of its m. The dual variable is y = spacing·u, where u is ±w at a jump, and everywhere
uᵢ = uᵢ₋₁ + lamᵢ·φ′(xᵢ − dataᵢ). Sums are in float64.
"""

import math
from typing import NamedTuple

import numpy as np

from torchpdhg._numba.jit import inlined


class Signals(NamedTuple):
    """Arrays with a signal in each row, or one row of each. x and y arrive as zeros.

    A lam or a weight that is constant along the signals has a single column.
    """

    data: np.ndarray
    lam: np.ndarray
    weight: np.ndarray
    x: np.ndarray
    y: np.ndarray


@inlined
def row(signals: Signals, k: int) -> Signals:
    return Signals(signals.data[k], signals.lam[k], signals.weight[k], signals.x[k], signals.y[k])


@inlined
def at(values: np.ndarray, i: int) -> float:
    """Read a row of lam or weight. Constants and maps share a type, and so a compiled kernel."""
    return values[np.uint64(min(i, len(values) - 1))]


@inlined
def edge(signal: Signals, i: int, scale: float) -> float:
    return at(signal.weight, i) * scale if i < len(signal.data) - 1 else 0.0


@inlined
def clip(value: float, lower: float, upper: float) -> float:
    """NaN becomes `lower`."""
    value = value if value > lower else lower
    return value if value < upper else upper


@inlined
def keep_data(signal: Signals, negligible: float) -> bool:
    """Take the data for the solution if weight/lam is a negligible share of each of its jumps.

    The objective is then next to zero, and a relative gap would forgive no rounding.
    """
    data, lam, weight, x, y = signal
    for i in range(len(data) - 1):
        jump = abs(data[i + 1] - data[i])
        if jump > 0 and at(weight, i) > negligible * jump * min(at(lam, i), at(lam, i + 1)):
            return False
    for i in range(len(data) - 1):
        x[i], y[i] = data[i], at(weight, i) * np.sign(data[i + 1] - data[i])
    x[-1] = data[-1]
    return True


@inlined
def bridge_holes(signal: Signals) -> None:
    """Share the jump over each hole among its cheapest edges: a ramp costs as much as a step."""
    _, lam, weight, x, _ = signal
    start = -1
    for stop in range(len(x)):
        if at(lam, stop) == 0:
            continue
        if start >= 0 and stop > start + 1:
            cheapest, count, passed = math.inf, 0, 0
            for i in range(start, stop):
                count = 1 if at(weight, i) < cheapest else count + int(at(weight, i) == cheapest)
                cheapest = min(cheapest, at(weight, i))
            for i in range(start, stop - 1):
                passed += int(at(weight, i) == cheapest)
                ramp = x[start] + (np.float64(x[stop]) - x[start]) * (passed / count)
                x[i + 1] = ramp if passed < count else x[stop]
        start = stop
