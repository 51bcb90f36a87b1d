"""The design of a matrix-free X."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._regression.design import Design
from torchpdhg.operators import LinearOperator

_PROBES = 16


class _Flattened(LinearOperator):
    """A matrix-free X between flat vectors, centred and with an intercept if it is given means."""

    def __init__(self, X: LinearOperator, means: Tensor | None) -> None:
        super().__init__(math.prod(X.in_shape) + (means is not None), math.prod(X.out_shape))
        self.X, self.means = X, means

    def _apply(self, x: Tensor) -> Tensor:
        w, batch = x if self.means is None else x[..., :-1], x.shape[:-1]
        image = self.X.apply(w.reshape(batch + self.X.in_shape)).reshape(batch + self.out_shape)
        return image if self.means is None else image + (x[..., -1] - w @ self.means)[..., None]

    def _adjoint(self, y: Tensor) -> Tensor:
        batch, total = y.shape[:-1], y.sum(-1, keepdim=True)
        ATy = self.X.adjoint(y.reshape(batch + self.X.out_shape)).reshape(*batch, -1)
        return ATy if self.means is None else torch.cat([ATy - total * self.means, total], -1)


class OperatorDesign(Design):
    """A matrix-free X, the norms of whose columns are estimated from a few seeded products."""

    def __init__(
        self, X: LinearOperator, weights: np.ndarray, intercept: bool, device: torch.device
    ) -> None:
        super().__init__(weights, intercept, device)
        self.feature_shape, self.sample_shape = X.in_shape, X.out_shape
        self.operator = _Flattened(X, None)
        self.means = intercept * self.adjoint(self.weights) / self.total(self.weights)
        if intercept:
            self.operator = _Flattened(X, self.tensor(self.means))
        rng = np.random.default_rng(0)
        probes = (rng.normal(size=len(weights)) * weights**0.5 for _ in range(_PROBES))
        self.squared_norms = sum(self.adjoint(probe) ** 2 for probe in probes) / _PROBES

    def row_sizes(self, scale: Any) -> Any:
        return np.ones(len(self.weights))
