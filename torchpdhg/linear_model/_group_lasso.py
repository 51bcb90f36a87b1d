"""The group lasso."""

from numbers import Integral
from typing import Any

import numpy as np

from torchpdhg._checks import check_count
from torchpdhg._regression import Design, RegressionTask, objectives
from torchpdhg._solver.options import DEFAULT_MAX_ITER
from torchpdhg.linear_model._regressors import Regressor


class GroupLasso(Regressor):
    """Minimises ‖y − Xw − b‖²/(2·samples) + alpha·Σ ‖w_group‖₂, which zeroes whole groups.

    The other arguments and the attributes are those of `Lasso`.

    Args:
        groups: Which features belong together. A number is the size of consecutive groups, and a
            list of numbers that add up to the features holds their sizes. A list of lists holds the
            column numbers of each group. Any other list has a label for each feature, and its
            groups are in the order of the sorted labels.
        penalty_factor: A factor of alpha for each group, by default one. Zero leaves that group
            unpenalised, and the roots of the sizes put unequal groups on a par.

    Example:
        >>> X = [[1, 0, 1], [0, 1, 1], [-1, 0, -1], [0, -1, -1]]
        >>> GroupLasso([[0, 1], [2]], alpha=1.25).fit(X, [4, -3, -4, 3]).coef_.round(2)
        array([ 2. , -1.5,  0. ])
    """

    def __init__(
        self,
        groups: Any = 1,
        alpha: float = 1.0,
        *,
        penalty_factor: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        device: Any = None,
        verbose: bool = False,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose

    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        groups = group_numbers(self.groups, self.n_features_in_)
        factors = self._factors(int(groups.max()) + 1, "groups")[groups]
        return objectives.group_lasso(design, target, factors[columns], groups[columns])


def group_numbers(groups: Any, features: int) -> np.ndarray:
    """Return the group of each feature, counted from zero."""
    if isinstance(groups, Integral):
        check_count("groups", groups, least=1)
        return np.arange(features) // int(groups)
    if isinstance(groups, str) or not hasattr(groups, "__len__") or not len(groups):
        raise ValueError(f"groups must be a size or a list, not {groups!r}")
    if all(np.ndim(group) == 1 for group in groups):
        return _from_members([np.asarray(group) for group in groups], features)
    values = np.asarray(groups)
    if values.dtype.kind in "iu" and values.min() > 0 and values.sum() == features:
        return np.arange(len(values)).repeat(values)
    if values.shape != (features,):
        raise ValueError(
            f"X has {features} features, but groups has {len(values)} entries; give a label for "
            "each feature, sizes that add up to their number, or a list of columns for each group"
        )
    return np.unique(values, return_inverse=True)[1]


def _from_members(members: list[np.ndarray], features: int) -> np.ndarray:
    columns = np.concatenate(members)
    if columns.dtype.kind not in "iu" or not np.array_equal(np.sort(columns), np.arange(features)):
        raise ValueError(
            f"the groups must hold each column number from 0 to {features - 1} exactly once, and "
            "none may be empty"
        )
    return np.arange(len(members)).repeat(list(map(len, members)))[columns.argsort()]
