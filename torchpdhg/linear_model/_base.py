"""What the estimators share: users' data in, coefficients and their gap out."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchpdhg._checks import check_count, check_non_negative
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._regression import (
    Design,
    Fit,
    Regression,
    check_flag,
    fit_task,
    host_matrix,
    make_design,
)
from torchpdhg._solver.options import Options
from torchpdhg._solver.progress import progress_bar
from torchpdhg._solver.result import Status
from torchpdhg._tensors import computable, to_host

# Takes a problem, the index of its target, and perhaps a primal and a dual start.
Solver = Callable[[Regression, int, Any, Any], Fit]

FORMATS: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
_FEW_ENTRIES = 4  # per column; with more, too few columns are empty to repay the search
_PATH_RANGE = 1e-2  # the last alpha of a path, over the first
_PATH_MARGIN = 1.001  # At the threshold itself, a nonsmooth loss has other optima beside zero.


class FitWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's `ConvergenceWarning` catches it."""


class RegularizationPath(NamedTuple):
    """What an estimator's `path` returns: its fitted attributes, stacked along a new first axis.

    Attributes:
        alphas: The values of alpha, in the order in which they were fitted.
        coefs: `coef_` at each.
        intercepts: `intercept_` at each.
        dual_gaps: `dual_gap_` at each.
        n_iters: `n_iter_` at each.

    Example:
        >>> from torchpdhg.linear_model import Lasso
        >>> path = Lasso().path([[0], [1], [2], [3]], [0, 2, 4, 6], alphas=[2.5, 1.25])
        >>> path.coefs.round(3).tolist(), path.intercepts.round(3).tolist()
        ([[0.0], [1.0]], [3.0, 1.5])
    """

    alphas: np.ndarray
    coefs: np.ndarray
    intercepts: np.ndarray
    dual_gaps: np.ndarray
    n_iters: np.ndarray


class Data(NamedTuple):
    """Checked input, which the fits of all targets and all alphas share."""

    design: Design
    targets: np.ndarray
    columns: np.ndarray | slice  # of X, that the design holds


class LinearModel(BaseEstimator, ABC):
    """Fits one problem for each target, or for each class, on one shared design."""

    alpha: Any
    fit_intercept: bool
    tol: float
    max_iter: int
    warm_start: bool
    device: Any
    verbose: bool
    n_features_in_: int

    @abstractmethod
    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, Any]:
        """Return X, the targets as (samples,) or (samples, problems), and the sample weights."""

    @abstractmethod
    def _problem(self, design: Design, target: np.ndarray) -> Regression:
        """State the estimator's objective for one target."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and prove how close it is to the optimum.

        Args:
            X: (samples, features): an array, a SciPy sparse matrix, a data frame or a tensor.
            y: One target or label for each sample. Regressors also take (samples, targets).
            sample_weight: One weight for each sample; a weight of k acts like k copies.

        Returns:
            The estimator.

        Warns:
            ConvergenceWarning: The fit stopped before it had proven `tol`. A filter for this
                package's class or for scikit-learn's catches it.
        """
        self.fit_prepared(self._prepare(X, y, sample_weight))
        return self

    def path(
        self, X: Any, y: Any, alphas: Any = 20, *, sample_weight: Any = None
    ) -> RegularizationPath:
        """Fit a copy at each alpha, each from the last solution. The estimator is not changed.

        Args:
            X: As in `fit`.
            y: As in `fit`.
            alphas: The values, best in falling order. An integer asks for that many, on a log
                scale from where all coefficients are zero down to a hundredth of that.
            sample_weight: As in `fit`.

        Returns:
            A `RegularizationPath`.
        """
        model = clone(self).set_params(warm_start=True, alpha=1.0)
        data = model._prepare(X, y, sample_weight)
        if isinstance(alphas, Integral):
            alphas = model._largest_alpha(data) * np.geomspace(1, _PATH_RANGE, max(int(alphas), 0))
        alphas = np.asarray(on_host(alphas), float)
        if alphas.ndim != 1 or not len(alphas):
            raise ValueError("alphas must be a positive count, or a list of one or more values")
        fits = []
        for alpha in alphas.tolist():
            model.set_params(alpha=alpha).fit_prepared(data)
            fits.append((model.coef_, model.intercept_, model.dual_gap_, model.n_iter_))
        return RegularizationPath(alphas, *map(np.array, zip(*fits, strict=True)))

    def _largest_alpha(self, data: Data) -> float:
        """Return an alpha at which all coefficients are only just zero."""
        factor = max(problem.zeroing_factor() for problem in self._problems(data))
        if factor == np.inf:
            raise ValueError("no alpha zeroes a model without an ℓ1 term; pass a list of alphas")
        return _PATH_MARGIN * factor * self.alpha

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Data:
        self.check_parameters()
        device = X.device if self.device is None and isinstance(X, Tensor) else self.device
        X, targets, weights = self._validated(on_host(X), on_host(y), on_host(sample_weight))
        X, columns = _without_empty_columns(X)
        return Data(make_design(X, weights, self.fit_intercept, device), targets, columns)

    def check_parameters(self) -> None:
        """Internal: raise an error that names any shared parameter with a bad value."""
        check_non_negative("alpha", self.alpha)
        check_non_negative("tol", self.tol)
        check_count("max_iter", self.max_iter, least=1)
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("warm_start", self.warm_start)

    def _problems(self, data: Data) -> Iterator[Regression]:
        return (self._problem(data.design, target) for target in np.atleast_2d(data.targets.T))

    def fit_prepared(self, data: Data, solver: Solver | None = None) -> None:
        """Internal: solve each target's problem, by default here, and set the fitted attributes."""
        design, targets, columns = data
        shape = (*targets.shape[1:], self.n_features_in_)
        warm = self.warm_start and getattr(self, "coef_", np.empty(0)).shape == shape
        duals = getattr(self, "_duals", None) if warm else None
        fits, coefficients, intercepts = [], np.zeros(shape), []
        for k, problem in enumerate(self._problems(data)):
            x = y = None
            if warm:
                intercept = np.atleast_1d(self.intercept_)[k] if design.intercept else 0.0
                x = problem.join(np.atleast_2d(self.coef_)[k, columns], intercept)
            if duals is not None and duals.shape[1] == len(targets):
                y = duals[k]
            fits.append((solver or self._solve)(problem, k, x, y))
            w, b = problem.split(fits[-1].x)
            np.atleast_2d(coefficients)[k, columns] += to_host(computable(w))  # −0 becomes 0.
            intercepts.append(b)
        self.coef_: np.ndarray = coefficients
        self.intercept_: Any = intercepts[0] if targets.ndim == 1 else np.array(intercepts)
        self.objective_ = sum(fit.objective for fit in fits)
        self.dual_gap_ = max(fit.gap for fit in fits)
        self.n_iter_ = max(fit.iterations for fit in fits)
        self._duals = np.array([to_host(fit.y) for fit in fits]) if self.warm_start else None
        self._warn(fits)

    def _solve(self, problem: Regression, index: int, x: Any, y: Any) -> Fit:
        options = Options(tol=self.tol, max_iter=self.max_iter)
        with progress_bar(options, bool(self.verbose)) as show:
            return fit_task(problem.task, options, show, x, y)

    def _warn(self, fits: list[Fit]) -> None:
        short = {fit.status for fit in fits} - {Status.CONVERGED}
        if short and self.tol > 0:
            advice = "Rounding stops all progress short of the tolerance; raise tol."
            if Status.MAX_ITER in short:
                advice = "max_iter was reached before the tolerance; raise max_iter or tol."
            warnings.warn(
                f"stopped after {self.n_iter_} iterations with an error of {self.dual_gap_:.1e}, "
                f"above tol={self.tol:g}. {advice}",
                FitWarning,
                stacklevel=4,
            )

    def _linear_function(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, on_host(X), reset=False, **FORMATS)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _without_empty_columns(X: Any) -> tuple[Any, np.ndarray | slice]:
    """Leave out the columns that store nothing if they are most, as with hashed features."""
    if sparse.issparse(X) and 0 < X.nnz < _FEW_ENTRIES * X.shape[1]:
        used = np.unique(X.indices) if X.format == "csr" else np.flatnonzero(np.diff(X.indptr))
        if 2 * len(used) < X.shape[1]:
            return X[:, used], used
    return X, slice(None)


def on_host(values: Any) -> Any:
    """Turn a tensor into an array or a SciPy matrix, and leave anything else to scikit-learn."""
    return host_matrix(values) if isinstance(values, Tensor) else values
