"""Units for the variables and the rows of a program that do not depend on the user's own."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchpdhg._programs.data import ProgramData
from torchpdhg.operators._equilibrate import shrink_to_unit_norm

# The passes that find the negligible entries, and the rounds of the fit in each. More of either
# depends less on the user's units, and costs passes over the matrix.
_REWEIGHINGS, _GEOMETRIC_ROUNDS = 4, 6
_NEGLIGIBLE = 1e-3  # Smaller scaled entries count little, or rounding noise would set the units.
_SMALL_QUANTILE = 0.1  # of the data's sizes: low enough to be strict, yet not one stray entry
_OUTLIER = 100.0  # times the median; larger entries are clipped, or one "big M" would set ω


class Units(NamedTuple):
    """In the variable x/columns, with the rows multiplied by `rows`, ‖A‖ is at most one."""

    rows: np.ndarray
    columns: np.ndarray
    primal_weight: float  # a guess at the size of y over that of x
    small_x: float  # the size of a small x, which stands in where the solution is zero
    small_y: float


def choose_units(model: ProgramData) -> Units:
    A = model.A
    rows, columns = _geometric_factors(A)
    rows, columns = shrink_to_unit_norm(A, A.T.tocsr(), rows, columns)
    if model.Q is not None:
        rows, columns = _scale_with_q(model, rows, columns)

    costs, sides, bounds = _magnitudes(model, rows, columns)
    primal_weight = _primal_weight(costs, sides, bounds)
    small_x, small_y = min(_small(sides), _small(bounds)), _small(costs)
    if model.Q is not None:
        curvature = (model.Q.diagonal() * columns**2).max()
        small_x = min(small_x, small_y / curvature)
        small_y = min(small_y, small_x * curvature)
    if small_x == np.inf:
        small_x = 1.0 if small_y == np.inf else small_y / primal_weight
    if small_y == np.inf:
        small_y = small_x * primal_weight
    return Units(rows, columns, primal_weight, small_x, small_y)


def _geometric_factors(A: Any) -> tuple[np.ndarray, np.ndarray]:
    """Bring the geometric mean of each row and column towards one.

    Ruiz's rounds see only the largest entries, so where they end depends on the units that they
    start from. This start is nearly the same for every rescaling of a matrix.
    """
    rows, columns = shrink_to_unit_norm(A, A.T.tocsr(), *map(np.ones, A.shape))
    logs, row_of = np.log(np.abs(A.data)), np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    for _ in range(_REWEIGHINGS):
        sizes = np.abs(A.data) * rows[row_of] * columns[A.indices]
        weights = 1 / (1 + (_NEGLIGIBLE / np.maximum(sizes, _NEGLIGIBLE**10)) ** 2)
        pattern, weighted_logs = (
            sparse.csr_array((entries, A.indices, A.indptr), shape=A.shape)
            for entries in (weights, weights * logs)
        )
        rows, columns = _fit_logs(pattern, weighted_logs, np.log(columns))
    return rows, columns


def _fit_logs(weights: Any, logs: Any, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower Σ weight·(log|entry| + row + column)² by turns; `logs` come weighted."""
    row_logs, column_logs, transpose = logs.sum(axis=1), logs.sum(axis=0), weights.T
    row_weights, column_weights = (
        np.maximum(weights.sum(axis=axis), np.finfo(float).tiny) for axis in (1, 0)
    )
    for _ in range(_GEOMETRIC_ROUNDS):
        rows = -(row_logs + weights @ columns) / row_weights
        columns = -(column_logs + transpose @ rows) / column_weights
    return np.exp(rows), np.exp(columns)


def _scale_with_q(
    model: ProgramData, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equilibrate the KKT matrix, so that one large entry of Q does not shorten every step."""
    curvatures = model.Q.diagonal() * columns**2
    typical = np.exp(np.log(curvatures[curvatures > 0]).mean())
    system = sparse.block_array([[model.Q / typical, model.A.T], [model.A, None]], format="csr")
    factors = np.concatenate([columns, rows])
    factors, _ = shrink_to_unit_norm(system, system, factors, factors)
    return factors[len(columns) :], factors[: len(columns)]


def _magnitudes(model: ProgramData, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Return the sizes of the costs, the right-hand sides and the bounds that are not 0 or ∞."""
    sides = np.abs([model.row_lower, model.row_upper])
    vectors = (
        np.abs(model.c) * columns,
        np.where(sides < np.inf, sides, 0).max(axis=0) * rows,
        np.abs([model.lower, model.upper]) / columns,
    )
    return [vector[(vector > 0) & (vector < np.inf)] for vector in vectors]


def _small(sizes: np.ndarray) -> float:
    return float(np.quantile(sizes, _SMALL_QUANTILE, method="lower")) if len(sizes) else np.inf


def _primal_weight(costs: np.ndarray, sides: np.ndarray, bounds: np.ndarray) -> float:
    x_sizes = sides if len(sides) else bounds
    if not (len(costs) and len(x_sizes)):
        return 1.0
    return _length(costs) / _length(x_sizes)


def _length(sizes: np.ndarray) -> float:
    """Return the norm, but for the few "big M" entries that the solution will not come near."""
    return float(np.linalg.norm(sizes.clip(max=_OUTLIER * np.median(sizes))))
