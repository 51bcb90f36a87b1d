"""The sum of Euclidean norms over groups."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchpdhg._tensors import Parameter, Shape, as_parameter, like, tensor_like
from torchpdhg.functions._groups import (
    as_axes,
    check_groups,
    group_norms,
    group_sums,
    project_groups,
)
from torchpdhg.functions._numerics import indicator, ratio, rounding
from torchpdhg.functions._weighted import WeightedSum


class L21(WeightedSum):
    """A sum of Euclidean norms, Σ weight·‖x − offset‖₂, each taken along the axes `dim`.

    Of a `Gradient`, it is the isotropic total variation.

    Args:
        weight: The weight of each norm, zero or more. An array has size 1 along `dim`.
        offset: The point from which the distance is taken.
        dim: The axis or axes of one norm. The directions of a gradient are at -3 for images, and
            at -4 for volumes. By default it is the first axis, as suits one grey image; an x of
            four axes or more has no default.

    Example:
        >>> import torch
        >>> L21().value(torch.tensor([[3.0, 0.0], [4.0, 2.0]]))
        tensor(7., dtype=torch.float64)
    """

    def __init__(
        self, weight: Any = 1.0, offset: Any = 0.0, *, dim: int | Sequence[int] | None = None
    ) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.offset = as_parameter(offset, "offset")
        self.dim, self._dim_is_given = as_axes(0 if dim is None else dim), dim is not None
        if not self.dim:
            raise ValueError("L21 needs an axis in dim; for single entries, use L1")

    def terms(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * group_norms(x - like(self.offset, x), self.dim)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        radius = tensor_like(step * like(self.weight, x), x)
        return x - project_groups(x - like(self.offset, x), radius, self.dim)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        inside = self.dual_excess(y) <= 1 + rounding(y)
        return group_sums(y * like(self.offset, y), self.dim) + indicator(inside, y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        if isinstance(self.offset, Tensor) or self.offset:
            y = y - step * like(self.offset, y)
        return project_groups(y, tensor_like(self.weight, y), self.dim)

    def dual_excess(self, y: Tensor) -> Tensor:
        return ratio(group_norms(y, self.dim), like(self.weight, y))

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if len(shape) > 3 and not self._dim_is_given:
            raise ValueError(
                f"L21 needs dim for an argument of shape {shape}: for total variation, pass "
                "dim=-3 with images and dim=-4 with volumes"
            )
        check_groups("L21", self.weight, self.dim, shape)
