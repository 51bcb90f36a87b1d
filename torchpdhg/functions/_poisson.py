"""The negative log-likelihood of photon counts."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, tensor_like, value_range
from torchpdhg.functions._numerics import indicator, ratio, rounding
from torchpdhg.functions._weighted import WeightedSum


class Poisson(WeightedSum):
    """The Kullback-Leibler divergence, Σ weight·(x − counts + counts·log(counts/x)) for x ≥ 0.

    Up to a constant it is the negative log-likelihood of the counts, and it is zero at x = counts.

    Args:
        weight: The weight of each term, zero or more. Where it is zero, x may be negative too.
        counts: The observations, zero or more. They need not be whole numbers.

    Example:
        >>> Poisson(counts=4.0).prox(torch.tensor([1.0]), 1.0)
        tensor([2.])
    """

    elementwise = True

    def __init__(self, weight: Any = 1.0, counts: Any = 1.0) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.counts = as_parameter(counts, "counts")
        if (lowest := value_range(self.counts)[0]) < 0:
            raise ValueError(
                f"Poisson counts cannot be negative, but the data holds {lowest:g}; clip it at "
                "zero, or use another fidelity"
            )

    def terms(self, x: Tensor) -> Tensor:
        weight, counts = tensor_like(self.weight, x), tensor_like(self.counts, x)
        excess = x - counts
        # Near the counts log1p keeps the digits that the difference needs.
        near = excess.abs() < counts / 2
        logarithm = torch.where(near, torch.log1p(excess / counts), x.log() - counts.log())
        divergence = excess - torch.where(counts > 0, counts * logarithm, 0.0)
        return torch.where(weight > 0, weight * divergence.masked_fill(x < 0, math.inf), 0.0)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        scaled_step = step * tensor_like(self.weight, x)
        root = _positive_root(x - scaled_step, scaled_step * tensor_like(self.counts, x))
        return torch.where(scaled_step > 0, root, x) if self._has_free_entries() else root

    def conjugate_terms(self, y: Tensor) -> Tensor:
        weight, counts = tensor_like(self.weight, y), tensor_like(self.counts, y)
        share = y.sign() * ratio(y.abs(), weight)
        inside = torch.where(weight > 0, share <= 1 + rounding(y), y == 0)
        value = -torch.special.xlog1py(weight * counts, -share.clamp(max=1))
        return value.masked_fill(~inside, 0.0) + indicator(inside, y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        weight = tensor_like(self.weight, y)
        dual = weight - _positive_root(weight - y, step * weight * tensor_like(self.counts, y))
        return torch.where(weight > 0, dual, 0.0) if self._has_free_entries() else dual

    def dual_excess(self, y: Tensor) -> Tensor:
        return ratio(y, tensor_like(self.weight, y))

    def _has_free_entries(self) -> bool:
        return isinstance(self.weight, Tensor) or self.weight == 0


def _positive_root(b: Tensor, c: Tensor) -> Tensor:
    """Solve t² − b·t − c = 0 for t ≥ 0, without cancellation and with finite derivatives."""
    larger = (b.abs() + (b.square() + 4 * c + torch.finfo(b.dtype).tiny).sqrt()) / 2
    return b.clamp(min=0) + c / larger
