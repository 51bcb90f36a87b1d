"""The lasso and the elastic net, with their penalty chosen by cross-validation."""

import copy
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping
from sklearn.utils.validation import check_scalar, column_or_1d

from torchpdhg._checks import check_count
from torchpdhg._regression import Design, RegressionTask, objectives
from torchpdhg._solver.options import DEFAULT_MAX_ITER
from torchpdhg.linear_model._base import Solver, checked_alphas, largest_alpha
from torchpdhg.linear_model._data import Data
from torchpdhg.linear_model._regressors import NetRegressor
from torchpdhg.linear_model._validation import folds_of, progress, validation_errors

_LEAST_ALPHA = 1e-15  # of a grid, as in scikit-learn, when nothing correlates with y


class _CrossValidated(NetRegressor):
    eps: float
    alphas: Any
    n_alphas: int | None
    cv: Any
    n_jobs: int | None
    _ratio: float
    warm_start = False
    __metadata_request__fit: ClassVar = {"groups": UNUSED}  # It is the splitter that asks for them.

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose the penalty, and then fit the model to all samples.

        Args:
            X: (samples, features): an array, a SciPy sparse matrix, a data frame or a tensor.
            y: One target for each sample.
            sample_weight: One weight for each sample, in the fits and in the validation.
            groups: A label for each sample, for a `cv` such as `GroupKFold`.

        Returns:
            The estimator.
        """
        self.fit_prepared(self.prepare(X, y, sample_weight), groups=groups)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Tell scikit-learn's pipelines and searches to pass on the groups that `cv` needs."""
        split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=split)

    def check_parameters(self) -> None:
        super().check_parameters()
        if not np.size(self.l1_ratio):
            raise ValueError("l1_ratio is empty; give a share from 0 to 1, or a list of them")
        if not (isinstance(self.eps, Real) and 0 < self.eps < np.inf):
            raise ValueError(f"eps must be a positive number, but is {self.eps!r}")

    def fit_prepared(self, data: Data, solver: Solver | None = None, groups: Any = None) -> None:
        if data.targets[0].size > 1:
            raise ValueError("cross-validation takes one target; fit an estimator to each column")
        data = data._replace(targets=column_or_1d(data.targets, warn=True))
        folds, ratios = folds_of(self, data, self.cv, groups), np.ravel(self.l1_ratio).tolist()
        if not folds:
            raise ValueError("cv gives no fold; a generator serves one fit only, so pass a list")
        models = [copy.copy(self) for _ in ratios]
        for model, ratio in zip(models, ratios, strict=True):
            model._ratio = ratio
        grids = [model._grid(data) for model in models]
        with progress(self, data, len(folds) * sum(map(len, grids))) as advance:
            errors = [
                validation_errors(model, data, folds, grid, self.n_jobs, advance)
                for model, grid in zip(models, grids, strict=True)
            ]
        mean = np.mean(errors, axis=2)
        ratio, step = np.unravel_index(mean.argmin(), mean.shape)
        self.alpha_ = float(grids[ratio][step])
        self.alphas_ = np.array(grids) if len(ratios) > 1 and self._count() else grids[0]
        self.mse_path_ = np.squeeze(errors)
        self._ratio = ratios[ratio]
        if "l1_ratio" in vars(self):  # A lasso has no ratio to choose.
            self.l1_ratio_ = self._ratio
        super().fit_prepared(data, solver)

    def _count(self) -> int:
        """Return the length of the grid, or zero if the user has listed the alphas."""
        if not (self.alphas is None or isinstance(self.alphas, Integral)):
            return 0
        count = next(n for n in (self.n_alphas, self.alphas, 100) if n is not None)
        check_count("alphas", count, least=1)
        return int(count)

    def _grid(self, data: Data) -> np.ndarray:
        if not (count := self._count()):
            for k, alpha in enumerate(self.alphas if isinstance(self.alphas, list | tuple) else ()):
                check_scalar(alpha, f"alphas[{k}]", Real, min_val=0.0)
            return np.sort(checked_alphas(self.alphas))[::-1]
        if (largest := largest_alpha(self.fitters(data))) <= _LEAST_ALPHA:
            return np.full(count, _LEAST_ALPHA)
        return np.geomspace(largest, self.eps * largest, count)

    def _alphas(self, tasks: int) -> list[float]:
        return [self.alpha_]

    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        ratio = getattr(self, "_ratio", np.ravel(self.l1_ratio).tolist()[0])
        return objectives.elastic_net(
            design, target, self._factors()[columns], ratio, self.positive
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags


class LassoCV(_CrossValidated):
    """A `Lasso` whose alpha has the least squared error in cross-validation.

    Each fold fits a path, and every fit on it is proven to `tol`. The other arguments and
    attributes are those of `Lasso`, for the last fit, which is to all samples.

    Args:
        eps: The last alpha of the grid, over the first.
        alphas: The values to try. An integer asks for that many on a log scale, from where all
            coefficients are zero.
        cv: The number of folds, by default 5; a splitter of scikit-learn; or a list of pairs of
            training and validation rows.
        n_jobs: How many folds to fit at once, each on a thread.
        n_alphas: scikit-learn's older name for an integer `alphas`.

    Attributes:
        alpha_: The chosen alpha.
        alphas_: Those that were tried, in falling order.
        mse_path_: The mean squared error of each on each fold, of shape (alphas, folds).

    Example:
        >>> X, y = [[k, k % 2] for k in range(10)], [2 * k for k in range(10)]
        >>> model = LassoCV(alphas=[10, 1, 0.1]).fit(X, y)
        >>> model.alpha_, model.coef_.round(2)
        (0.1, array([1.99, 0.  ]))
    """

    l1_ratio: Any = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        n_jobs: int | None = None,
        penalty_factor: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = DEFAULT_MAX_ITER,
        device: Any = None,
        verbose: bool = False,
        n_alphas: int | None = None,
        precompute: Any = "auto",
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.cv = cv
        self.n_jobs = n_jobs
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.verbose = verbose
        self.n_alphas = n_alphas
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection


class ElasticNetCV(_CrossValidated):
    """An `ElasticNet` whose alpha and `l1_ratio` have the least squared error in cross-validation.

    The other arguments and attributes are those of `LassoCV`. With several ratios, `mse_path_` has
    a first axis for them, and so has `alphas_` unless the alphas were listed.

    Args:
        l1_ratio: The share of the ℓ1 term in the penalty, or a list of shares to try.

    Attributes:
        l1_ratio_: The chosen share.

    Example:
        >>> X, y = [[k, k % 2] for k in range(10)], [2 * k for k in range(10)]
        >>> model = ElasticNetCV(l1_ratio=[0.5, 0.9], alphas=[1, 0.1]).fit(X, y)
        >>> model.l1_ratio_, model.alpha_, model.mse_path_.shape
        (0.9, 0.1, (2, 2, 5))
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        n_jobs: int | None = None,
        penalty_factor: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = DEFAULT_MAX_ITER,
        device: Any = None,
        verbose: bool = False,
        n_alphas: int | None = None,
        precompute: Any = "auto",
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.alphas = alphas
        self.cv = cv
        self.n_jobs = n_jobs
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.verbose = verbose
        self.n_alphas = n_alphas
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection
