"""The penalty of the group lasso."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._regression.arrays import quotient
from torchpdhg._regression.penalties import Penalty
from torchpdhg._tensors import Parameter, as_tensor, computable
from torchpdhg.functions import Function
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._numerics import indicator, rounding


class GroupNorm(Penalty):
    """Σ weight·‖x_group‖₂. Each column has the number of its group, and that group's weight."""

    def __init__(self, groups: np.ndarray, weight: Any) -> None:
        self.groups, self.threshold = np.unique(groups, return_inverse=True)[1], weight

    def function(self) -> Function:
        return _GroupNormFunction(self.groups, self.threshold)

    def restricted(self, columns: np.ndarray) -> Penalty:
        return GroupNorm(self.groups[columns], self.threshold[columns])

    def pooled(self, squared_norms: Any) -> Any:
        return (np.bincount(self.groups, squared_norms) / np.bincount(self.groups))[self.groups]

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        norms = _norms(self.groups, x)
        norms[norms == 0] = np.inf
        unit, (i, j) = x / norms, np.nonzero(self.groups[:, None] == self.groups)
        hessian = np.zeros((len(x), len(x)))
        hessian[i, j] = (self.threshold / norms)[i] * ((i == j) - unit[i] * unit[j])
        return self.threshold * unit, hessian

    def terms(self, x: Any) -> Any:
        return _terms(self.groups, self.threshold, x)

    def prox(self, x: Any, step: Any) -> Any:
        return _shrunk(self.groups, step * self.threshold, x)

    def conjugate_terms(self, v: Any) -> Any:
        return 0 * v

    def dual_excess(self, v: Any) -> Any:
        return quotient(_norms(self.groups, v), self.threshold)


class _GroupNormFunction(Termwise):
    """The entries of a group must have one step."""

    def __init__(self, groups: np.ndarray, weight: Any) -> None:
        self.groups, self.weight = as_tensor(groups), as_tensor(weight)

    def terms(self, x: Tensor) -> Tensor:
        return _terms(self.groups, self.weight, x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return as_tensor(_shrunk(*map(computable, (self.groups, step * self.weight, x))))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return indicator(self.dual_excess(y) <= 1 + rounding(y), y)

    def dual_excess(self, y: Tensor) -> Tensor:
        return quotient(_norms(self.groups, y), self.weight)


def _norms(groups: Any, x: Any) -> Any:
    """Give each entry the norm of its group."""
    if isinstance(x, Tensor):  # Unlike `bincount`, this does not wait for the device.
        return torch.zeros_like(x).index_put_((groups,), x * x, accumulate=True).sqrt()[groups]
    return np.sqrt(np.bincount(groups, x * x))[groups]


def _terms(groups: Any, weight: Any, x: Any) -> Any:
    return weight * quotient(x * x, _norms(groups, x))


def _shrunk(groups: Any, amount: Any, x: Any) -> Any:
    return x * (1 - quotient(amount, _norms(groups, x))).clip(0, None)
