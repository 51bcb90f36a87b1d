"""Linear regressors with scikit-learn's objectives and parameter names."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import validate_data

from torchpdhg._checks import check_choice, check_non_negative
from torchpdhg._regression import Design, RegressionTask, check_flag, objectives
from torchpdhg._solver.options import DEFAULT_MAX_ITER
from torchpdhg.linear_model._base import LinearModel
from torchpdhg.linear_model._data import FORMATS, on_host


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    def predict(self, X: Any) -> np.ndarray:
        """Return Xw + b, of shape (samples,), or (samples, targets) if y had that shape."""
        return self._linear_function(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², the share of the variance of y that the predictions explain."""
        return super().score(X, on_host(y), on_host(sample_weight))

    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, Any]:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **FORMATS)
        return X, y.toarray() if sparse.issparse(y) else y, sample_weight

    def errors(self, scores: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (scores - target) ** 2


class NetRegressor(Regressor):
    """Least squares with an elastic net."""

    l1_ratio: Any
    positive: bool
    selection: str

    @property
    def sparse_coef_(self) -> sparse.csr_array:
        """`coef_` as a sparse matrix, with a row for each target."""
        return sparse.csr_array(np.atleast_2d(self.coef_))

    def check_parameters(self) -> None:
        super().check_parameters()
        check_flag("positive", self.positive)
        check_choice("selection", self.selection, ("cyclic", "random"))

    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        factors = self._factors()[columns]
        return objectives.elastic_net(design, target, factors, self.l1_ratio, self.positive)


class Lasso(NetRegressor):
    """Minimises ‖y − Xw − b‖²/(2·samples) + alpha·‖w‖₁.

    Args:
        alpha: The weight of the penalty. The larger it is, the more coefficients are zero.
        penalty_factor: A factor of alpha for each feature. Zero leaves that feature unpenalised.
        positive: Allow no negative coefficients.
        fit_intercept: Whether there is a b. It is not penalised.
        tol: The relative duality gap to prove. Zero goes on for `max_iter` iterations or until only
            rounding is left, and never warns.
        max_iter: The most iterations, counting those on working sets, most of which are cheap.
        warm_start: Start `fit` from the last solution.
        device: Where to solve. By default on the CPU, or where X is if it is a tensor.
        verbose: Show a progress bar on standard error, like `progress` in `solve`.
        precompute, copy_X, random_state, selection: scikit-learn's choices of how to solve, which
            have no effect here. X is never changed.

    Attributes:
        coef_: w, of shape (features,) or (targets, features). Its zeros are exact.
        intercept_: b, a float or of shape (targets,).
        objective_: The objective at w and b, summed over the targets.
        dual_gap_: A proven bound on (objective − optimum)/objective, for the worst target.
        n_iter_: The iterations that the slowest target took.
        n_features_in_: The columns of X.
        feature_names_in_: Their names, if X was a data frame.

    Example:
        >>> model = Lasso(alpha=0.5).fit([[0, 1], [1, 0], [2, 1], [3, 0]], [0, 2, 4, 6])
        >>> model.coef_.round(3), model.dual_gap_ <= model.tol
        (array([1.6, 0. ]), True)
    """

    l1_ratio: Any = 1.0
    __metadata_request__fit: ClassVar = {"check_input": UNUSED}

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        penalty_factor: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        device: Any = None,
        verbose: bool = False,
        precompute: Any = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        return super().fit(X, y, sample_weight)


class ElasticNet(NetRegressor):
    """Minimises ‖y − Xw − b‖²/(2·samples) + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)·‖w‖²).

    The other arguments and the attributes are those of `Lasso`.

    Args:
        l1_ratio: The share of the ℓ1 term in the penalty, from 0 to 1.

    Example:
        >>> ElasticNet().fit([[0, 1], [1, 0], [2, 1], [3, 0]], [0, 2, 4, 6]).coef_.round(3)
        array([1.143, 0.   ])
    """

    __metadata_request__fit: ClassVar = {"check_input": UNUSED}

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        penalty_factor: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        device: Any = None,
        verbose: bool = False,
        precompute: Any = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        return super().fit(X, y, sample_weight)


class Ridge(Regressor):
    """Minimises ‖y − Xw − b‖² + alpha·‖w‖².

    The other arguments and the attributes are those of `Lasso`.

    Args:
        alpha: The weight of the penalty: one number, or one for each target.
        solver: scikit-learn's choice of how to solve, which has no effect here.

    Example:
        >>> Ridge(alpha=5).fit([[0], [1], [2], [3]], [0, 2, 4, 6]).coef_.round(3)
        array([1.])
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        penalty_factor: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        device: Any = None,
        verbose: bool = False,
        copy_X: bool = True,
        random_state: Any = None,
        solver: str = "auto",
    ) -> None:
        self.alpha = alpha
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.copy_X = copy_X
        self.random_state = random_state
        self.solver = solver

    def check_parameters(self) -> None:
        super().check_parameters()
        check_flag("positive", self.positive)

    def _alphas(self, tasks: int) -> list[float]:
        alphas = np.ravel(self.alpha).tolist()
        if len(alphas) not in (1, tasks):
            raise ValueError(f"y has {tasks} targets, but alpha has {len(alphas)} values")
        for alpha in alphas:
            check_non_negative("alpha", alpha)
        return alphas * (tasks // len(alphas))

    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        return objectives.ridge(design, target, self._factors()[columns], self.positive)


class QuantileRegressor(Regressor):
    """Minimises mean(max(q·r, (q − 1)·r)) + alpha·‖w‖₁, with r = y − Xw − b and q = `quantile`.

    The other arguments and the attributes are those of `Lasso`. As in scikit-learn, all arguments
    are given by name.

    Args:
        quantile: The share of the targets that should lie below their prediction, between 0 and 1.
        tol: The relative duality gap to prove. It is looser by default than for least squares,
            where further digits cost less.
        solver, solver_options: scikit-learn's choices of how to solve, which have no effect here.

    Example:
        >>> X, y = [[0], [1], [2], [3], [4]], [0, 2, 400, 6, 8]
        >>> QuantileRegressor(alpha=0).fit(X, y).coef_.round(1)
        array([2.])
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        penalty_factor: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-4,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        device: Any = None,
        verbose: bool = False,
        solver: str = "highs",
        solver_options: Any = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.solver = solver
        self.solver_options = solver_options

    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        factors = self._factors()[columns]
        return objectives.quantile_regression(design, target, factors, self.quantile)

    def errors(self, scores: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (target - scores) * (self.quantile - (target < scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # scikit-learn's default alpha zeroes most models.
        return tags
