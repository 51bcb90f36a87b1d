"""The support vector classifier with an ℓ1 penalty."""

from typing import Any

import numpy as np

from torchpdhg._regression import Design, RegressionTask, objectives
from torchpdhg._solver.options import DEFAULT_MAX_ITER
from torchpdhg.linear_model._classifier import Classifier


class SparseSVC(Classifier):
    """Minimises Σ max(0, 1 − yᵢ(xᵢᵀw + b)) + alpha·‖w‖₁, where yᵢ = 1 for the second class.

    More than two classes are each fitted against the rest. The arguments and attributes that are
    not listed here are those of `Lasso`.

    Args:
        class_weight: A factor of the sample weights: a dict from label to factor, or "balanced".
        tol: The relative duality gap to prove. It is looser by default than for least squares,
            where further digits cost less.

    Attributes:
        classes_: The labels, sorted.
        coef_: (1, features) for two classes, and else (classes, features).
        intercept_: (1,) or (classes,).

    Example:
        >>> model = SparseSVC().fit([[2, 1], [3, 0], [-2, 1], [-3, 0]], ["b", "b", "a", "a"])
        >>> model.coef_.round(3), model.predict([[1, 5]]).tolist()
        (array([[0.5, 0. ]]), ['b'])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        penalty_factor: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-4,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        device: Any = None,
        verbose: bool = False,
    ) -> None:
        self.alpha = alpha
        self.penalty_factor = penalty_factor
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose

    def _targets(self, codes: np.ndarray) -> np.ndarray:
        positives = [1] if len(self.classes_) == 2 else np.arange(len(self.classes_))
        return np.where(codes[:, None] == positives, np.int8(1), np.int8(-1))

    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        return objectives.sparse_svm(design, target, self._factors()[columns])

    def errors(self, scores: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (1 - target * scores).clip(0, None)
