"""Logistic regression."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import log_softmax

from torchpdhg._checks import check_choice
from torchpdhg._regression import Design, RegressionTask, objectives
from torchpdhg._solver.options import DEFAULT_MAX_ITER
from torchpdhg.linear_model._base import Solution
from torchpdhg.linear_model._classifier import Classifier
from torchpdhg.linear_model._data import Data

_L1_RATIOS = {"l1": 1.0, "l2": 0.0, None: 0.0}


class LogisticRegression(Classifier):
    """Minimises Σ −log p(yᵢ | xᵢ) + (l1_ratio·‖w‖₁ + ½(1 − l1_ratio)·‖w‖²)/C.

    With two classes, the second has the probability 1/(1 + exp(−xᵀw − b)). With more, each has a w
    and a b, and the probabilities are the softmax of the scores. The arguments and attributes that
    are not listed here are those of `SparseSVC`. The alphas of `path` are values of 1/C.

    Args:
        C: The inverse weight of the penalty. The smaller it is, the simpler the model; with
            infinity there is no penalty.
        l1_ratio: The share of the ℓ1 term in the penalty, from 0 to 1. Above 0, zeros are exact.
        penalty: scikit-learn's older way to choose: "l1", "l2", "elasticnet" or None. It overrides
            `l1_ratio`, unless it is "elasticnet".
        tol: The relative duality gap to prove.
        dual, intercept_scaling, n_jobs, random_state, solver: scikit-learn's choices of how to
            solve, which have no effect here. The intercept is never penalised.

    Attributes:
        n_iter_: The iterations, in an array of shape (1,) as in scikit-learn.

    Example:
        >>> X, y = [[2, 1], [3, 0], [-2, 1], [-3, 0]], ["b", "b", "a", "a"]
        >>> model = LogisticRegression(l1_ratio=1).fit(X, y)
        >>> model.coef_.round(2), model.predict_proba([[1, 5]]).round(2)
        (array([[0.87, 0.  ]]), array([[0.29, 0.71]]))
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float | None = 0.0,
        penalty_factor: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        device: Any = None,
        verbose: bool = False,
        penalty: str | None = "deprecated",
        dual: bool = False,
        intercept_scaling: float = 1,
        n_jobs: int | None = None,
        random_state: Any = None,
        solver: str = "lbfgs",
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.penalty_factor = penalty_factor
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.penalty = penalty
        self.dual = dual
        self.intercept_scaling = intercept_scaling
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.solver = solver

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities, of shape (samples, classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithms of `predict_proba`, which keep their digits where it underflows."""
        return _log_probabilities(self._linear_function(X).T).T

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.penalty is not None:
            check_choice("penalty", self.penalty, ("deprecated", "elasticnet", "l1", "l2"))
        if not (isinstance(self.C, Real) and float(self.C) > 0):
            raise ValueError(f"C must be a positive number or infinity, but is {self.C!r}")
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise ValueError("penalty='elasticnet' needs an l1_ratio")
        overridden = "C" if self.penalty is None and self.C not in (1, math.inf) else None
        if self.l1_ratio and self.l1_ratio != _L1_RATIOS.get(self.penalty, self.l1_ratio):
            overridden = overridden or "l1_ratio"
        if overridden:
            message = f"penalty={self.penalty!r} overrides {overridden}; leave out one of them"
            warnings.warn(message, stacklevel=4)

    def _alphas(self, tasks: int) -> list[float]:
        return [1 / (math.inf if self.penalty is None else float(self.C))]

    def _targets(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, None]

    def _task(self, design: Design, target: np.ndarray, columns: Any) -> RegressionTask:
        l1_ratio = _L1_RATIOS.get(self.penalty, self.l1_ratio or 0.0)
        classes, factors = len(self.classes_), self._factors()[columns]
        return objectives.logistic_regression(design, target, classes, factors, l1_ratio)

    def errors(self, scores: np.ndarray, target: np.ndarray) -> np.ndarray:
        by_class = _log_probabilities(scores.reshape(-1, len(target)))
        return -by_class[target, np.arange(len(target))]

    def _keep(self, data: Data, solutions: Sequence[Solution]) -> None:
        super()._keep(data, solutions)
        self.n_iter_ = np.array([self.n_iter_])
        if len(self.classes_) > 2:
            # What all classes share changes no probability, and only a penalty would settle it.
            free = self._factors() * self._alphas(1)[0] == 0
            self.coef_[:, free] -= self.coef_[:, free].mean(0)
            self.intercept_ -= self.intercept_.mean()


def _log_probabilities(scores: np.ndarray) -> np.ndarray:
    """The classes are along the first axis. Of two, only the second has a score."""
    return log_softmax(np.vstack([0 * scores, scores]) if len(scores) == 1 else scores, axis=0)
