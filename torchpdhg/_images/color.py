"""Reads `color="opponent"` into a call."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.opponent import CHROMA_RATIO, ToRGB
from torchpdhg._images.task import Task
from torchpdhg._layout import Layout
from torchpdhg._tensors import Parameter, as_real_tensor
from torchpdhg.operators import LinearOperator
from torchpdhg.operators._imaging import ImageOperator, Repeated
from torchpdhg.regularizers import Grid


def is_opponent(color: str, layout: Layout) -> bool:
    """A grey image is its own luminance."""
    channels = layout.leading_shape[-1:] or (1,)
    if color == "opponent" and channels not in ((1,), (3,)):
        raise ValueError(
            f"color='opponent' needs red, green and blue, but the image has {channels[0]} "
            "channels; leave alpha out, or say where the channels are with channel_axis"
        )
    return color == "opponent" and channels == (3,)


def with_three_channels(weight: Any, layout: Layout) -> Any:
    """Repeat the chrominance in a weight whose channel axis is (luminance, chrominance)."""
    if isinstance(weight, str | float | int | None):
        return weight
    values = as_real_tensor(weight, "weight")
    if values.ndim == len(layout.leading_shape):
        axis = -1
    elif layout.channel_axis is None:
        axis = -layout.spatial_dims - 1
    else:
        axis = layout.channel_axis % len(layout.shape) - len(layout.shape)
        axis = axis if values.ndim == len(layout.shape) else -values.ndim - 1
    if values.ndim < -axis or values.shape[axis] != 2:
        return weight
    return torch.cat([values, values.narrow(axis, 1, 1)], axis)


def in_opponent_channels(task: Task, layout: Layout) -> Task:
    """Restate a task that has been read for RGB. Its solution is then in opponent channels."""
    dims, axis, K = layout.spatial_dims, len(layout.leading_shape) - 1, task.operator
    _refuse_what_does_not_rotate(task)
    task = replace(task, weight=_for_each_channel(task.weight, task, axis))
    factors = (factor for factor in (task.lam, task.mask) if isinstance(factor, Tensor))
    is_shared = len(task.grid.batch_shape) == axis + 1 and all(f.shape[axis] == 1 for f in factors)
    if task.fidelity.is_quadratic and is_shared:
        return replace(task, is_rgb=True)
    if len(task.grid.shape) > dims + 1:
        raise ValueError("color='opponent' takes an operator on one picture; leave out its batch")
    grid = Grid.of(layout, task.grid.spacing, False, dims + 1)
    operator: LinearOperator = ToRGB(grid.shape)
    if K is not None and len(K.in_shape) == dims:
        K = K.repeated((3,)) if isinstance(K, ImageOperator) else Repeated(K, (3,))
    return replace(task, grid=grid, operator=operator if K is None else K @ operator)


def _refuse_what_does_not_rotate(task: Task) -> None:
    if task.bounds is not None:
        raise ValueError(
            "bounds on red, green and blue cannot be kept in opponent channels; leave them out and "
            "clip the result, which 8-bit and 16-bit images are anyway"
        )
    dims = task.grid.spatial_dims
    if len(task.grid.norm_axes) > 1 or task.regularizer.coupled_axes(dims) > dims:
        raise ValueError(
            "color='opponent' smooths each of its channels by itself, while joint_channels, a "
            "complex image and NuclearTV tie them together; use color='rgb' with those"
        )


def _for_each_channel(weight: Parameter, task: Task, axis: int) -> Tensor:
    if not isinstance(weight, Tensor):
        shape = (1,) * len(task.image_shape)
        weight = torch.full(shape, weight, dtype=torch.float64, device="cpu")
    if weight.shape[axis] > 1:
        return weight
    return torch.cat([weight, CHROMA_RATIO * weight, CHROMA_RATIO * weight], axis)
