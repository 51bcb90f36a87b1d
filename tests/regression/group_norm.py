"""A penalty that couples columns and that the package does not know, defined here alone."""

import torch

from torchpdhg._regression.penalties import Penalty
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._numerics import indicator, ratio, rounding


class GroupNormFunction(Termwise):
    """Σ weight·‖x_group‖. Each entry has a group and that group's weight and step."""

    def __init__(self, groups, weight):
        self.groups, self.weight = torch.as_tensor(groups), torch.as_tensor(weight)

    def terms(self, x):
        return self.weight * ratio(x.square(), self._norms(x))

    def prox(self, x, step):
        return x * (1 - ratio(step * self.weight, self._norms(x))).clamp(min=0)

    def conjugate_terms(self, y):
        return indicator(self.dual_excess(y) <= 1 + rounding(y), y)

    def dual_excess(self, y):
        return ratio(self._norms(y), self.weight)

    def _norms(self, x):
        return torch.bincount(self.groups, x.square()).sqrt()[self.groups]


class BareGroupNorm(Penalty):
    """The least that a penalty must define."""

    def __init__(self, groups, weight):
        self.groups, self.threshold = groups, weight

    def function(self):
        return GroupNormFunction(self.groups, self.threshold)
