"""Euclidean norms over the axes `dim`. Without axes, each entry is a group of its own."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, Shape
from torchpdhg.functions._numerics import clamp


def as_axes(dim: int | Sequence[int]) -> Shape:
    return (int(dim),) if isinstance(dim, int | np.integer) else tuple(dim)


def group_sums(x: Tensor, dim: Shape) -> Tensor:
    return x.sum(dim, keepdim=True) if dim else x


def group_norms(x: Tensor, dim: Shape) -> Tensor:
    if not dim:
        return x.abs()
    squares = group_sums(x.square(), dim)
    if not squares.requires_grad:
        return squares.sqrt()
    # The root has no derivative at zero, where the norm's least subgradient is zero.
    return squares.where(squares != 0, 1.0).sqrt().where(squares != 0, 0.0)


def project_groups(x: Tensor, radius: Tensor, dim: Shape) -> Tensor:
    """Shrink each group whose norm exceeds `radius` to that norm."""
    if not dim:
        return clamp(x, -radius, radius)
    # `tiny` keeps the root, and so its derivative, finite at zero.
    norms = (group_sums(x.square(), dim) + torch.finfo(x.dtype).tiny).sqrt()
    return x * (radius / torch.maximum(norms, radius))


def check_groups(name: str, weight: Parameter, dim: Shape, shape: Shape) -> None:
    if not all(-len(shape) <= axis < len(shape) for axis in dim):
        raise ValueError(f"{name} has dim={dim}, but its argument has shape {shape}")
    if isinstance(weight, Tensor):
        sizes = (1,) * (len(shape) - weight.ndim) + tuple(weight.shape)
        if any(sizes[axis] != 1 for axis in dim):
            raise ValueError(
                f"{name} takes one weight per group, so its weight needs size 1 along "
                f"dim={dim}, but has shape {sizes}"
            )
