"""What the estimators share: users' data in, coefficients and their gap out."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator, clone
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchpdhg._checks import check_count, check_non_negative
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._regression import Design, Fit, Fitter, RegressionTask, check_flag
from torchpdhg._regression.blas import one_blas_thread
from torchpdhg._regression.inputs import as_vector
from torchpdhg._solver.options import DEFAULT_MAX_ITER, Options
from torchpdhg._solver.progress import progress_bar
from torchpdhg._solver.result import Status
from torchpdhg.linear_model._data import FORMATS, Data, on_host

# Takes the fitter of a target, the index of that target, and alpha.
Solver = Callable[[Fitter, int, float], Fit]

_PATH_RANGE = 1e-2  # the last alpha of a path, over the first
PATH_MARGIN = 1.001  # At the threshold itself, a nonsmooth loss has other optima beside zero.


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


class Solution(NamedTuple):
    """A fit, and the rows that it adds to `coef_` and `intercept_`."""

    fit: Fit
    coefficients: np.ndarray
    intercepts: np.ndarray


class Ending(NamedTuple):
    """How a fit ended, without its vectors."""

    status: Status
    iterations: int
    gap: float


class LinearModel(BaseEstimator, ABC):
    """Fits one task for each target, or for each class, on one shared design."""

    alpha: Any
    penalty_factor: Any
    fit_intercept: bool
    tol: float
    max_iter: Any
    warm_start: bool
    device: Any
    verbose: Any
    n_features_in_: int

    @abstractmethod
    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, Any]:
        """Return X, the targets as (samples,) or (samples, tasks), and the sample weights."""

    @abstractmethod
    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        """State the objective for one target at an alpha of one. The design has those columns."""

    @abstractmethod
    def errors(self, scores: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Internal: return each sample's loss in a validation, given its Xw + b."""

    def _alphas(self, tasks: int) -> list[float]:
        check_non_negative("alpha", self.alpha)
        return [float(self.alpha)] * tasks

    def _factors(self, size: int | None = None, of: str = "columns") -> np.ndarray:
        """Return `penalty_factor`, by default for each column of X."""
        size = self.n_features_in_ if size is None else size
        if self.penalty_factor is None:
            return np.ones(size)
        factors = as_vector(self.penalty_factor, "penalty_factor", size, of)
        if (factors < 0).any():
            raise ValueError("penalty_factor must be zero or more; zero leaves out the penalty")
        return factors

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
        self.fit_prepared(self.prepare(X, y, sample_weight))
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
        model = clone(self)
        data = model.prepare(X, y, sample_weight)
        fitters = list(model.fitters(data))
        if isinstance(alphas, Integral):
            grid = np.geomspace(1, _PATH_RANGE, max(int(alphas), 0))
            alphas = PATH_MARGIN * largest_alpha(fitters) * grid
        alphas = checked_alphas(alphas)
        rows = []
        by_task = [model.solutions(fitter, data, alphas) for fitter in fitters]
        with one_blas_thread():  # Each fit would set the limit and lift it again.
            for solutions in zip(*by_task, strict=True):
                model._keep(data, solutions)
                iterations = max(each.fit.iterations for each in solutions)
                rows.append((model.coef_, model.intercept_, model.dual_gap_, iterations))
        return RegularizationPath(alphas, *map(np.array, zip(*rows, strict=True)))

    def prepare(self, X: Any, y: Any, sample_weight: Any) -> Data:
        """Internal: check the parameters and the input."""
        self.check_parameters()
        device = X.device if self.device is None and isinstance(X, Tensor) else self.device
        return Data.of(*self._validated(on_host(X), on_host(y), on_host(sample_weight)), device)

    def check_parameters(self) -> None:
        """Internal: raise an error that names any parameter with a bad value."""
        check_non_negative("tol", self.tol)
        check_count("max_iter", self.options().max_iter, least=1)
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("warm_start", self.warm_start)

    def options(self) -> Options:
        """Internal: where a fit stops."""
        most = DEFAULT_MAX_ITER if self.max_iter is None else self.max_iter
        return Options(tol=self.tol, max_iter=most)

    def fitters(self, data: Data) -> Iterator[Fitter]:
        """Internal: yield one for each task."""
        design = data.design(bool(self.fit_intercept))
        for target in np.atleast_2d(data.targets.T):
            yield Fitter(self._task(design, target, data.columns))

    def solutions(self, fitter: Fitter, data: Data, alphas: np.ndarray) -> Iterator[Solution]:
        """Internal: fit one task at each alpha."""
        for alpha in alphas.tolist():
            yield self._solution(fitter.task, data, self._solve(fitter, 0, alpha))

    def fit_prepared(self, data: Data, solver: Solver | None = None) -> None:
        """Internal: fit each task, by default here, and set the fitted attributes."""
        solutions, alphas = [], self._alphas(data.targets[0].size)
        for k, fitter in enumerate(self.fitters(data)):
            if self.warm_start and hasattr(self, "coef_"):
                self._resume(fitter, data, k)
            fit = (solver or self._solve)(fitter, k, alphas[k])
            solutions.append(self._solution(fitter.task, data, fit))
        self._keep(data, solutions)
        self._duals = np.array([each.fit.y for each in solutions]) if self.warm_start else None

    def _resume(self, fitter: Fitter, data: Data, k: int) -> None:
        """Start task k from the fitted attributes, if they have its shape."""
        task, duals, tasks = fitter.task, getattr(self, "_duals", None), data.targets[0].size
        outputs, last = task.design.outputs, self.coef_
        coefficients = np.atleast_2d(last.toarray() if sparse.issparse(last) else last).astype(
            float
        )
        if coefficients.shape != (tasks * outputs, self.n_features_in_):
            return
        own = slice(k * outputs, (k + 1) * outputs)
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), len(coefficients))
        x = task.join(coefficients[own, data.columns], intercepts[own])
        fits = duals is not None and duals.shape == (tasks, len(task.design.weights))
        fitter.start_from(x, duals[k] if duals is not None and fits else None)

    def _solve(self, fitter: Fitter, index: int, alpha: float) -> Fit:
        options = self.options()
        with progress_bar(options, bool(self.verbose)) as show:
            return fitter.fit(alpha, options, show)

    def _solution(self, task: RegressionTask, data: Data, fit: Fit) -> Solution:
        w, intercept = task.split(fit.x)
        coefficients = np.zeros((task.design.outputs, self.n_features_in_))
        coefficients[:, data.columns] += w  # −0 becomes 0.
        return Solution(fit, coefficients, np.atleast_1d(intercept))

    def _keep(self, data: Data, solutions: Sequence[Solution]) -> None:
        fits, coefficients, intercepts = zip(*solutions, strict=True)
        self.coef_: Any = np.concatenate(coefficients)
        self.intercept_: Any = np.concatenate(intercepts)
        if data.targets.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        self.objective_ = sum(fit.objective for fit in fits)
        self.dual_gap_ = max(fit.gap for fit in fits)
        self.n_iter_: Any = max(fit.iterations for fit in fits)
        warn_if_short(fits, self.tol)

    def _linear_function(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, on_host(X), reset=False, **FORMATS)
        return safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def largest_alpha(fitters: Iterable[Fitter]) -> float:
    """Return the alpha from which on all penalised coefficients are zero."""
    if (alpha := max(fitter.zeroing_factor() for fitter in fitters)) == np.inf:
        raise ValueError("no alpha zeroes a model without an ℓ1 term; pass a list of alphas")
    return alpha


def checked_alphas(alphas: Any) -> np.ndarray:
    alphas = np.asarray(on_host(alphas), float)
    if alphas.ndim != 1 or not len(alphas):
        raise ValueError("alphas must be a positive count, or a list of one or more values")
    for alpha in alphas.tolist():
        check_non_negative("each of the alphas", alpha)
    return alphas


def warn_if_short(fits: Sequence[Fit | Ending], tol: float, subject: str = "") -> None:
    if tol > 0 and (short := [fit for fit in fits if fit.status is not Status.CONVERGED]):
        iterations, gap = max(fit.iterations for fit in short), max(fit.gap for fit in short)
        advice = "Rounding stops all progress short of the tolerance; raise tol."
        if any(fit.status is Status.MAX_ITER for fit in short):
            advice = "max_iter was reached before the tolerance; raise max_iter or tol."
            if iterations < DEFAULT_MAX_ITER:
                advice += f" Iterations are cheaper than epochs; the default is {DEFAULT_MAX_ITER}."
        warnings.warn(
            f"{subject}stopped after {iterations} iterations with an error of {gap:.1e}, "
            f"above tol={tol:g}. {advice}",
            FitWarning,
            stacklevel=5,
        )
