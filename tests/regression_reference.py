"""The linear models' objectives written out, and their optima by independent solvers."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def _objective(model, X, y, w, b, weights):
    name, error = type(model).__name__, y - (X @ w + b)
    weights = np.ones(len(y)) if weights is None else weights
    if name == "SparseSVC":
        return weights @ cp.pos(cp.multiply(y, error)) + model.alpha * cp.norm1(w)
    if name == "Ridge":
        return weights @ cp.square(error) + model.alpha * cp.sum_squares(w)
    weights = weights / weights.sum()
    if name == "QuantileRegressor":
        loss = cp.maximum(model.quantile * error, (model.quantile - 1) * error)
        return weights @ loss + model.alpha * cp.norm1(w)
    ratio = getattr(model, "l1_ratio", 1.0)
    penalty = ratio * cp.norm1(w) + (1 - ratio) / 2 * cp.sum_squares(w)
    return weights @ cp.square(error) / 2 + model.alpha * penalty


def objective(model, X, y, weights=None):
    """The objective of a fitted model; for a classifier y holds ±1."""
    w, b = cp.Constant(model.coef_.ravel()), float(np.ravel(model.intercept_)[0])
    return float(_objective(model, X, y, w, b, weights).value)


def optimum(model, X, y, weights=None):
    """By HiGHS for the models that are linear programs, and by Clarabel for the others."""
    if type(model).__name__ in ("SparseSVC", "QuantileRegressor"):
        return _linear_program(model, X, y, np.ones(len(y)) if weights is None else weights)
    w, b = cp.Variable(X.shape[1]), cp.Variable() if model.fit_intercept else 0.0
    problem = cp.Problem(cp.Minimize(_objective(model, X, y, w, b, weights)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-11)
    return float(problem.objective.value)


def _linear_program(model, X, y, weights):
    """Split w, b and the error y − Xw − b into their positive and negative parts."""
    if type(model).__name__ == "SparseSVC":
        above, below = weights * (y > 0), weights * (y < 0)
    else:
        above, below = np.outer([model.quantile, 1 - model.quantile], weights / weights.sum())
    ones = np.full((len(y), 1), float(model.fit_intercept))
    A = sparse.hstack([sparse.csr_array(X), sparse.csr_array(ones), sparse.eye_array(len(y))])
    penalty = np.append(np.full(X.shape[1], model.alpha), 0)
    cost = np.concatenate([penalty, above, penalty, below])
    return linprog(cost, A_eq=sparse.hstack([A, -A]), b_eq=y).fun


def sample(rows=200, columns=20, density=0.3, seed=0, labels=False):
    """Sparse columns of positive mean, and a noisy function of the first five."""
    rng = np.random.default_rng(seed)
    X = sparse.csr_array(
        (1 + rng.normal(size=(rows, columns))) * (rng.random((rows, columns)) < density)
    )
    y = X[:, :5] @ rng.normal(size=min(columns, 5)) + 0.3 * rng.standard_t(3, rows)
    return X, np.where(y > np.median(y), 1.0, -1.0) if labels else y
