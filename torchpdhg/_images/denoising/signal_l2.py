"""ROF on signals, in the notation of `signal_rows`.

A scan for one flat run after another is the quickest on noisy signals, but can take quadratic time
on smooth ones. Dynamic programming takes linear time on all, and allows maps of weights.
"""

import numpy as np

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

# The scan hands over where it reads each sample more often, and so is the slower of the two.
_MOST_READS = 16
_NEGLIGIBLE = 1e-14  # A smaller move, as a share of the jump beside it, is lost in rounding.


def solve_l2(signals: Signals, spacing: float) -> None:
    count, length = signals.data.shape
    solved = np.zeros(count, np.int64)  # how many samples at the start of each signal
    if signals.lam.shape[1] == signals.weight.shape[1] == 1:
        _scan_all(signals, spacing, solved)
    if solved.min() < length:
        ranges = np.stack([signals.data.min(1), signals.data.max(1)], 1).astype(float)
        # Few of the knots' pages are ever touched.
        levels, knots = np.empty((length, 2)), np.empty((2 * length + 2, 3))
        _solve_rest(signals, spacing, solved, ranges, levels, knots)


@kernel
def _scan_all(signals: Signals, spacing: float, solved: np.ndarray) -> None:
    for k in range(len(solved)):
        data, lam, weight, x, y = row(signals, k)
        unit = lam[0] * spacing
        if unit > 0:
            solved[k] = _scan(data, weight[0] / unit, unit, x, y)


@inlined
def _scan(data: np.ndarray, w: float, unit: float, x: np.ndarray, y: np.ndarray) -> int:
    """Solve with lam = 1 and y = unit·u, as far as that is quick. Return how far that was.

    With u known before a flat run, |u| ≤ w at each of its samples limits the level from both sides.
    When no level is left, the run ends with a jump, at the sample that set the limit in the way.
    """
    # Unsigned indices spare the test for a negative one.
    one, start, end = np.uint64(1), np.uint64(0), np.uint64(len(data) - 1)
    u, credit = 0.0, len(data)
    while start < end:
        origin, total, count = np.float64(data[start]), -u, 1.0
        floor, ceiling, floor_at, ceiling_at, i = total - w, total + w, start, start, start + one
        while True:
            total, count = total + (data[i] - origin), count + 1
            reach = w if i < end else 0.0
            if total + reach < floor * count:
                level, last, at_jump = floor, floor_at, -w
                break
            if total - reach > ceiling * count:
                level, last, at_jump = ceiling, ceiling_at, w
                break
            share = 1 / count
            lower, upper = (total - reach) * share, (total + reach) * share
            if i == end:
                level, last, at_jump = lower, i, 0.0
                break
            floor_at = i if lower >= floor else floor_at
            ceiling_at = i if upper <= ceiling else ceiling_at
            floor = lower if lower > floor else floor
            ceiling = upper if upper < ceiling else ceiling
            i += one
        gained, read = int(np.int64(last + one - start)), int(np.int64(i - start))
        credit = min(credit + _MOST_READS * gained - read, len(data))
        if credit < 0:
            return int(np.int64(start))
        while start < last:
            u += level - (data[start] - origin)
            x[start], y[start] = level + origin, unit * clip(u, -w, w)
            start += one
        x[last], y[last] = level + origin, unit * at_jump
        u, start = at_jump, last + one
    if start == end:
        x[end] = data[end] - u
    return len(data)


@kernel
def _solve_rest(
    signals: Signals,
    spacing: float,
    solved: np.ndarray,
    ranges: np.ndarray,
    levels: np.ndarray,
    knots: np.ndarray,
) -> None:
    for k in range(len(solved)):
        whole, start, lowest, highest = row(signals, k), solved[k], ranges[k, 0], ranges[k, 1]
        if start == len(whole.x) or keep_data(whole, _NEGLIGIBLE * spacing):
            continue
        data, lam, weight, x, y = whole  # If the scan has begun, lam and weight are constant.
        rest = Signals(data[start:], lam, weight, x[start:], y[start:])
        origin = clip(0.0, lowest, highest)  # An offset would use up the digits of the sums.
        u, span = y[start - 1] / spacing if start else 0.0, (lowest - origin, highest - origin)
        _forward(rest, 1 / spacing, u, origin, span, levels, knots)
        _backward(rest, spacing, origin, levels)
        bridge_holes(rest)


@inlined
def _forward(
    signal: Signals,
    scale: float,
    u: float,
    origin: float,
    span: tuple[float, float],
    levels: np.ndarray,
    knots: np.ndarray,
) -> None:
    """Here m is piecewise linear, and is kept as its two outer pieces and the knots between them.

    A knot is a position, and what the slope and the intercept gain there. Each sample adds at most
    one at each end of the queue, so the time is linear. Only the data's range is looked at, which
    keeps a huge weight or a tiny lam out of the arithmetic. `u` is that before the first sample.
    """
    one, (lowest, highest) = np.uint64(1), span
    first = end = np.uint64(len(signal.data) + 1)
    left_slope, left_intercept = right_slope, right_intercept = 0.0, u
    for i in range(len(signal.data)):
        lam, w = at(signal.lam, i), edge(signal, i, scale)
        moment = lam * (signal.data[i] - origin)
        left_slope, left_intercept = left_slope + lam, left_intercept - moment
        right_slope, right_intercept = right_slope + lam, right_intercept - moment

        lower, upper, kept = lowest, highest, first
        slope, intercept = left_slope, left_intercept
        if slope * lower + intercept < -w:
            while first < end and slope * knots[first, 0] + intercept < -w:
                lower = knots[first, 0]
                slope, intercept = slope + knots[first, 1], intercept + knots[first, 2]
                first += one
            limit = knots[first, 0]
            if first == end:  # This piece is known without the rounding of the knots passed.
                slope, intercept, limit = right_slope, right_intercept, highest
            lower = clip((-w - intercept) / slope, lower, limit)
            kept, first = first, first - one
            knots[first, 0], knots[first, 1], knots[first, 2] = lower, slope, intercept + w
            left_slope, left_intercept = 0.0, -w

        if right_slope * upper + right_intercept > w:
            while end > kept and right_slope * knots[end - one, 0] + right_intercept > w:
                end -= one
                upper = knots[end, 0]
                right_slope -= knots[end, 1]
                right_intercept -= knots[end, 2]
            limit = knots[end - one, 0]
            if end == kept:
                right_slope, right_intercept, limit = slope, intercept, lower
            upper = clip((w - right_intercept) / right_slope, limit, upper)
            knots[end, 0], knots[end, 1], knots[end, 2] = upper, -right_slope, w - right_intercept
            end += one
            right_slope, right_intercept = 0.0, w
        levels[i, 0], levels[i, 1] = lower, upper


@inlined
def _backward(signal: Signals, spacing: float, origin: float, levels: np.ndarray) -> None:
    level, u, scale = signal.data[-1] - origin, 0.0, 1 / spacing
    for i in range(len(signal.data) - 1, -1, -1):
        after, w = level, edge(signal, i, scale)
        level = clip(after, levels[i, 0], levels[i, 1])
        u = clip(u, w if after > level else -w, -w if after < level else w)
        signal.x[i], signal.y[i] = level + origin, u * spacing
        u -= at(signal.lam, i) * (level - (signal.data[i] - origin))
