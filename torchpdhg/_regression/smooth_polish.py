"""Newton's method on the support, for a penalty that is smooth there but not quadratic.

It ends the fits of the group lasso on correlated columns, once the loop has found their groups.
"""

import numpy as np

from torchpdhg._regression.active_set import ActiveSet
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.task import RegressionTask
from torchpdhg._sparse.cholesky import Cholesky

_EXPECTED_STEPS, _MOST_STEPS, _MOST_HALVINGS = 2, 50, 30
_OVERRUN = 3  # times the allowed work; many groups that leave one by one take many steps
_ROUNDING = 1e-15  # of the objective, and of the Gram matrix per column


def polished(task: RegressionTask, point: Assessment, allowed: float) -> np.ndarray | None:
    """Minimise a quadratic loss on the support, if that takes at most the `allowed` work."""
    (design, loss, penalty), x = task, point.x.copy()
    columns = np.flatnonzero(((x != 0) | penalty.is_free) & (design.squared_norms > 0))
    own = penalty.restricted(columns)
    if own is None or not len(columns) or not penalty.has_derivatives:
        return None
    work = ActiveSet(design, loss.curvature).work(columns, x, 0, penalty)
    if _EXPECTED_STEPS * work > allowed:
        return None
    gram = design.gram(columns, 0, loss.curvature)
    gram += np.diag(_ROUNDING * len(gram) * gram.diagonal())  # It must not be indefinite.
    w, slope = x[columns], design.partial_adjoint(loss.derivative(point.Ax), columns)
    for _ in range(min(int(_OVERRUN * allowed / work), _MOST_STEPS)):
        move, gain = _descend(own, gram, slope, w)
        w, slope = w + move, slope + gram @ move
        if gain <= _ROUNDING * point.objective:
            break
    x[columns] = w
    return design.common(x)


def _descend(
    penalty: Penalty, gram: np.ndarray, slope: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return a damped Newton step from w, and what it gains."""
    (gradient, hessian), step = penalty.derivatives(w), 0 * w
    if (free := (w != 0) | penalty.is_free).any():
        (factor := Cholesky()).append((gram + hessian)[np.ix_(free, free)])
        step[free] = factor.solve((slope + gradient)[free])
    # Columns that would turn against their direction leave the support, the first to do so first.
    size, loss = penalty.pooled(w * gradient), penalty.pooled(step * gradient)
    shares = np.divide(size, loss, out=np.full(len(w), np.inf), where=(loss >= size) & (size > 0))
    first = min(shares.min(), 1.0)
    for share in 1.0, *(first / 2**k for k in range(_MOST_HALVINGS)):
        move = np.where(shares <= share, -w, -share * step)
        change = (penalty.terms(w + move) - penalty.terms(w)).sum()
        if (gain := -(change + move @ (slope + gram @ move / 2))) >= 0:
            return move, gain
    return 0 * w, 0.0
