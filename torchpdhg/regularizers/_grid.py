"""The pixels on which a regulariser is stated."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torchpdhg._layout import Layout
from torchpdhg._tensors import Shape
from torchpdhg.operators import Gradient


@dataclass(frozen=True)
class Grid:
    """What the methods of a `Regularizer` are told about the image.

    Attributes:
        gradient: D, from `shape` to (*channel_shape, directions, *spatial_shape).
        batch_shape: The axes of independent problems, which come before `shape` in every tensor.
            They include the channels, unless something couples those.

    Example:
        >>> import torch
        >>> from torchpdhg.regularizers import TV
        >>> class Curious(TV):
        ...     def function(self, grid):
        ...         print(grid.batch_shape, grid.shape, grid.norm_axes)
        ...         return super().function(grid)
        >>> value = Curious()(torch.ones(5, 3, 8, 9))
        (5, 3) (8, 9) (-3,)
        >>> value = Curious()(torch.ones(5, 3, 8, 9), joint_channels=True)
        (5,) (3, 8, 9) (-4, -3)
    """

    gradient: Gradient
    batch_shape: Shape = ()
    _joint_axes: int = 0  # how many of the last channel axes each norm runs over

    @classmethod
    def of(cls, layout: Layout, spacing: Any, joint_channels: bool, coupled: int = 0) -> Self:
        """Internal: the grid of an image whose last `coupled` axes cannot be solved separately."""
        shape, dims = layout.shape, layout.spatial_dims
        joint = int(bool(joint_channels and layout.leading_shape))
        split = max(len(shape) - max(coupled, dims + joint), 0)
        return cls(Gradient(shape[split:], spacing, spatial_dims=dims), shape[:split], joint)

    @property
    def shape(self) -> Shape:
        """The shape of one problem's image: `channel_shape`, and then `spatial_shape`."""
        return self.gradient.in_shape

    @property
    def channel_shape(self) -> Shape:
        """(C,) if the channels are solved together, and () if they are solved separately."""
        return self.shape[: -self.spatial_dims]

    @property
    def spatial_shape(self) -> Shape:
        """(H, W) for a picture, (D, H, W) for a volume, and (N,) for a signal."""
        return self.shape[-self.spatial_dims :]

    @property
    def spatial_dims(self) -> int:
        """1, 2 or 3."""
        return self.gradient.spatial_dims

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between samples along each spatial axis."""
        return self.gradient.spacing

    @property
    def _joint_channels(self) -> int:
        """How many channels each norm runs over."""
        return math.prod(self.channel_shape[len(self.channel_shape) - self._joint_axes :])

    @property
    def norm_axes(self) -> Shape:
        """The axes of Dx in one pixel's norm: the directions, after any joint channels."""
        return tuple(range(-self.spatial_dims - 1 - self._joint_axes, -self.spatial_dims))
