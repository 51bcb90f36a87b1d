"""Directional total variation, after Ehrhardt and Betcke."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import check_positive
from torchpdhg._layout import read_layout, to_working
from torchpdhg._parameters import has_values, is_followed, may_change
from torchpdhg._tensors import as_parameter, broadcasts_to
from torchpdhg.functions import L21, Function
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators._imaging import ImageOperator
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._grid import Grid
from torchpdhg.regularizers._inverse import GradientInverse, HasInverse, Inverse


class DirectionalTV(Regularizer):
    """Σ‖P·Dx‖₂, which makes an edge cheap where a second picture, the guide, has one like it.

    P = I − gamma·ξξᵀ, with ξ = Dg/√(‖Dg‖² + η²) for the guide g. It weakens the difference across
    an edge of the guide. Where the guide is flat, this is TV. The channels of a guide share one
    norm, and their ξξᵀ add up.

    Args:
        guide: An image of the same size, of shape (H, W) or (C, H, W). With shape (B, C, H, W),
            each sample has its own. Its number of channels and its units need not be the image's.
            It is copied, unless it requires a gradient: then it gets one.
        eta: η over the guide's largest ‖Dg‖. Weaker edges hardly count, so raise it for a noisy
            guide.
        gamma: From 0, which is TV, to 1, which makes the guide's edges free.
        channel_axis: Where the guide's channels are, if not just before the spatial axes.
        spatial_dims: 3 for a volume, and 1 for a signal.

    Example:
        >>> import torch
        >>> step = torch.tensor([[0.0, 1.0], [0.0, 1.0]])
        >>> guided = DirectionalTV(step, gamma=0.9)
        >>> round(float(guided(step)), 2), round(float(guided(step.T)), 2)
        (0.2, 2.0)
    """

    def __init__(
        self,
        guide: Any,
        eta: float = 0.05,
        gamma: float = 0.99,
        *,
        channel_axis: int | None = None,
        spatial_dims: int = 2,
    ) -> None:
        check_positive("eta", eta)
        if is_followed(gamma):
            raise ValueError("there is no gradient in gamma; pass a number")
        if not 0 <= gamma <= 1:
            raise ValueError(f"gamma must lie between 0 and 1, but is {gamma!r}")
        self.eta, self.gamma, self.spatial_dims = float(eta), float(gamma), spatial_dims
        self.guide, self._channel_axis = guide, channel_axis
        values = self._values()
        if has_values(values) and not is_followed(values):
            as_parameter(values, "the guide")
        if not (isinstance(guide, Tensor) and may_change(guide)):
            self.guide, self._channel_axis = values.detach().clone(), -spatial_dims - 1

    def _values(self) -> Tensor:
        """Return the guide as floats, with its channels just before the spatial axes."""
        pixels, layout = read_layout(self.guide, self._channel_axis, self.spatial_dims)
        values = to_working(pixels, None, pixels.device, recorded=True)
        return values if layout.leading_shape else values[None]

    def function(self, grid: Grid) -> Function:
        return L21(dim=grid.norm_axes)

    def operator(self, grid: Grid) -> LinearOperator:
        guide = self._values()
        dims, shape = self.spatial_dims, tuple(guide.shape)
        samples, size, whole = shape[: -dims - 1], shape[-dims:], grid.batch_shape + grid.shape
        if size != grid.spatial_shape or (
            samples and not broadcasts_to(samples, whole[: -dims - 1])
        ):
            raise ValueError(
                f"the guide has shape {shape}, with {dims} spatial axes, which does not fit an "
                f"image of shape {whole}; give one of the image's size, or one for each sample"
            )
        edges = Gradient(size, grid.spacing).apply(guide)
        largest = edges.abs().flatten(len(samples)).amax(-1).reshape(samples + (1,) * (dims + 2))
        edges = edges / largest.where(largest > 0, 1.0)  # Their squares must not overflow.
        squares = edges.square().sum((-dims - 2, -dims - 1), keepdim=True)
        top = squares.amax(tuple(range(-dims, 0)), keepdim=True).clamp(min=1)
        xi = edges / (squares + self.eta**2 * top).sqrt()
        outer = (xi.unsqueeze(-dims - 1) * xi.unsqueeze(-dims - 2)).sum(-dims - 3, keepdim=True)
        return _Projected(grid.gradient, self.gamma * (outer if samples else outer[0]))


class _Projected(ImageOperator, HasInverse):
    """x ↦ (I − removed)·Dx, for a symmetric matrix at each pixel with eigenvalues in [0, 1]."""

    def __init__(self, gradient: Gradient, removed: Tensor) -> None:
        super().__init__(gradient.in_shape, gradient.out_shape, gradient.spatial_dims)
        self.gradient, self.removed = gradient, removed

    def _apply(self, x: Tensor) -> Tensor:
        return self._project(self.gradient.apply(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.gradient.adjoint(self._project(y))

    def _norm(self) -> float:
        return self.gradient.norm()

    def inverse(self) -> Inverse:
        return _ProjectedInverse(self)

    def _project(self, v: Tensor) -> Tensor:
        axis = -self.spatial_dims - 1
        return v - (self.constant("removed", v) * v.unsqueeze(axis - 1)).sum(axis)


class _ProjectedInverse(GradientInverse):
    """P has an inverse, since η > 0 keeps ξ shorter than one."""

    def __init__(self, operator: _Projected) -> None:
        super().__init__(operator.gradient)
        self._operator = operator

    def solve(self, r: Tensor) -> Tensor:
        axis = -self._dims - 1
        removed = self._operator.constant("removed", r).movedim((axis - 1, axis), (-2, -1))
        P = torch.eye(self._dims, dtype=r.dtype, device=r.device) - removed
        inverse = torch.linalg.inv_ex(P).inverse.movedim((-2, -1), (axis - 1, axis))
        return (inverse * super().solve(r).unsqueeze(axis - 1)).sum(axis)
