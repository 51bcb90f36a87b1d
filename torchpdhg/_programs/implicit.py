"""Very long implicit steps on a program's Lagrangian, by sparse factorisation.

PDHG's steps are explicit, so it creeps along the directions that A nearly annihilates. A proximal
step on the Lagrangian crosses them at once. With v = (x, Ax), its x minimises

    cᵀx + ½xᵀQx + ‖x − x⁰‖²/(2T) + T/2·distance(v + m⁰/T, box)²,

which is piecewise quadratic, and is found by Newton's method with an exact line search.
"""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from torchpdhg._programs.data import ProgramData

# T of each step, in steps of PDHG. A long one needs many factorisations unless it starts near its
# end, and their condition number is T².
_LENGTHS = (1e5, 1e6, 1e7) + (1e8,) * 6 + (1e9,) * 8
_MOST_NEWTON_STEPS = 300  # in one implicit step; rounding could make them cycle
_PIVOT_THRESHOLD = 0.01  # A smaller one keeps the factors sparser, and makes them less accurate.


class Trial(NamedTuple):
    """Where the last factorisation expects the step to end, and the entries of its factors."""

    x: np.ndarray
    y: np.ndarray
    entries: int


def implicit_steps(model: ProgramData, x: np.ndarray, y: np.ndarray) -> Iterator[Trial]:
    """Yield a trial for each factorisation. The model is scaled, and x and y are of like size."""
    A, n = model.A, len(x)
    Q = sparse.csr_array((n, n)) if model.Q is None else model.Q
    lower, upper = np.append(model.lower, model.row_lower), np.append(model.upper, model.row_upper)
    at_bound = (x <= model.lower) | (x >= model.upper)
    multipliers = np.append(np.where(at_bound, -model.c - Q @ x - A.T @ y, 0), y)
    for length in _LENGTHS:
        hessian = Q / length + sparse.eye_array(n) / length**2
        # The box is moved to x⁰, so that a small move keeps its digits beside a large x.
        values, slope = np.append(x, A @ x), (model.c + Q @ x) / length
        box = [bound - values - multipliers / length for bound in (lower, upper)]
        move = np.zeros(n)
        for _ in range(_MOST_NEWTON_STEPS):
            at, gradient = np.append(move, A @ move), slope + hessian @ move
            excess = at - at.clip(*box)
            outside = (at <= box[0]) | (at >= box[1])
            rows, diagonal = A[outside[n:]], sparse.diags_array(outside[:n].astype(float))
            corner = -sparse.eye_array(rows.shape[0])
            system = sparse.block_array([[hessian + diagonal, rows.T], [rows, corner]]).tocsc()
            try:
                factors = splu(
                    system, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True}
                )
            except RuntimeError:  # It is singular to rounding.
                return
            right = -np.append(gradient + excess[:n], excess[n:][outside[n:]])
            solution = factors.solve(right)
            solution += factors.solve(right - system @ solution)
            direction, y = solution[:n], np.zeros_like(y)
            y[outside[n:]] = length * solution[n:]
            yield Trial(x + move + direction, y, factors.nnz)

            change = np.append(direction, A @ direction)
            smooth = gradient @ direction, direction @ (hessian @ direction)
            share = _line_search(at, change, box, *smooth)
            move, at = move + share * direction, at + share * change
            if share == 0 or np.array_equal(outside, (at <= box[0]) | (at >= box[1])):
                break
        x, multipliers = x + move, length * (at - at.clip(*box))


def _line_search(
    at: np.ndarray, change: np.ndarray, box: list[np.ndarray], slope: float, curvature: float
) -> float:
    """Minimise slope·t + ½curvature·t² + ½distance(at + t·change, box)² over t in [0, 1]."""

    def derivative(t: float) -> float:
        there = at + t * change
        return slope + t * curvature + change @ (there - there.clip(*box))

    with np.errstate(divide="ignore", invalid="ignore"):
        kinks = np.ravel((np.array(box) - at) / change)
    kinks = np.concatenate([[0], np.sort(kinks[(kinks > 0) & (kinks < 1)]), [1]])
    after = bisect_left(kinks.tolist(), 0.0, key=derivative)
    if after in (0, len(kinks)):
        return float(after > 0)
    ends = kinks[after - 1 : after + 1]
    return float(np.interp(0, [derivative(t) for t in ends], ends))
