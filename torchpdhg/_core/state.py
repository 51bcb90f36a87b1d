"""The values that travel between problems, back ends and the solver.

Numbers that exist once per sample are flat NumPy arrays on the host, whatever the batch's shape.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import (
    Parameter,
    Shape,
    as_tensor,
    computable,
    copy,
    from_numpy,
    like,
    widest_dtype,
)


class Point(NamedTuple):
    """A primal and a dual variable."""

    x: Tensor
    y: Tensor

    def copy(self) -> "Point":
        return Point(copy(self.x), copy(self.y))

    def minus(self, other: "Point") -> "Point":
        pairs = zip(self, other, strict=True)
        return Point(*(as_tensor(computable(a) - computable(b)) for a, b in pairs))


@dataclass(frozen=True)
class Batch:
    """The leading axes that index independent problems."""

    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def flatten(self, terms: Tensor) -> Tensor:
        """Give the terms of each sample one row."""
        if terms.shape[: len(self.shape)] != self.shape:
            raise ValueError(
                f"in a batch of shape {self.shape}, a function must return values that keep those "
                f"leading axes, but one returned shape {tuple(terms.shape)}"
            )
        return terms.reshape(self.size, terms.numel() // self.size)

    def sum(self, terms: Tensor) -> Tensor:
        return self.flatten(terms).sum(1, dtype=widest_dtype(terms.device))

    def over_all_rows(self, sums: Tensor) -> Tensor:
        """Complete sums over y, of which other processes may hold a part."""
        return sums

    def dot(self, first: Tensor, second: Tensor, divisor: Tensor | None = None) -> Tensor:
        """Return Σ first·second/divisor of each sample, accurately enough to steer by."""
        left, right = computable(first), computable(second)
        right = right if divisor is None else right / computable(divisor)
        if isinstance(left, Tensor):
            return self.sum(left * right)
        rows = (part.reshape(self.size, -1) for part in (left, right))
        return from_numpy(np.einsum("ij,ij->i", *rows).astype(float))

    def lerp(self, target: Tensor, goal: Tensor, share: np.ndarray) -> None:
        """Move each sample of `target` by its share of the way to `goal`."""
        weight = self.spread(share, target)
        if isinstance(weight, Tensor) or not target.is_cpu:
            target.lerp_(goal, weight)
        else:
            computable(target)[...] += weight * (computable(goal) - computable(target))

    def spread(self, values: np.ndarray | Tensor, x: Tensor) -> Parameter:
        """Shape one number per sample so that it broadcasts against `x`."""
        if not self.shape and isinstance(values, np.ndarray):
            return float(values[0])
        return self._column(as_tensor(values).to(x.dtype), x)

    def assign(self, target: Tensor, source: Tensor, chosen: np.ndarray) -> None:
        """Copy the chosen samples of `source` into `target`."""
        if chosen.all():
            computable(target)[...] = computable(source)
        elif chosen.any():
            target.copy_(self.select(as_tensor(chosen), source, target))

    def select(self, chosen: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return torch.where(self._column(chosen, first), first, second)

    def _column(self, values: Tensor, x: Tensor) -> Tensor:
        shape = self.shape + (1,) * (x.ndim - len(self.shape))
        return values.to(x.device, non_blocking=x.is_cuda).reshape(shape)


@dataclass(frozen=True)
class Steps:
    """τ and σ of each sample, and the diagonal scalings that multiply them, if any."""

    batch: Batch
    tau: np.ndarray
    sigma: np.ndarray
    primal_scale: Tensor | None = None
    dual_scale: Tensor | None = None

    @property
    def primal_weight(self) -> np.ndarray:
        """ω = √(σ/τ), which is best near the size of y over that of x."""
        return np.sqrt(self.sigma / self.tau)

    def primal(self, x: Tensor) -> Parameter:
        return _times(self.batch.spread(self.tau, x), self.primal_scale, x)

    def dual(self, y: Tensor) -> Parameter:
        return _times(self.batch.spread(self.sigma, y), self.dual_scale, y)

    def squared_lengths(self, move: Point) -> list[Tensor]:
        """Return ‖x‖² and ‖y‖² of each sample, in the scaled variables."""
        (x, y), batch = move, self.batch
        return [
            batch.dot(x, x, self.primal_scale),
            batch.over_all_rows(batch.dot(y, y, self.dual_scale)),
        ]


def _times(step: Parameter, scale: Tensor | None, x: Tensor) -> Parameter:
    return step if scale is None else step * like(scale, x)
