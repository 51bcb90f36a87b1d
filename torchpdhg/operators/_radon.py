"""Parallel-beam projections, as in CT."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_constant
from torchpdhg._parameters import has_values
from torchpdhg._tensors import as_real_tensor, as_shape
from torchpdhg.operators._imaging import ImageOperator, nonnegative_norm
from torchpdhg.operators._matrix import Matrix
from torchpdhg.operators._opaque import apply_opaque

_STORED_UP_TO = 2**24  # samples; the matrix and its transpose then take 600 MB in float32
_SAMPLES_AT_ONCE = 2**22  # bounds the memory of the sampling grid
_BILINEAR, _ZEROS = 0, 0  # torch's codes for the interpolation and the padding


class Radon(ImageOperator):
    """Sums of a bilinearly interpolated image along parallel rays: `skimage.transform.radon`.

    (H, W) maps to (detectors, angles). The axis of rotation is at pixel (H//2, W//2).

    Args:
        shape: The image's shape. Axes before the last two, such as slices, are projected alike.
        theta: The angles in degrees; by default 0, 1, …, 179.
        circle: The object lies in the inscribed circle, so min(H, W) detectors see all of it.
            If false, they span the diagonal.

    Example:
        >>> Radon((3, 3), [0.0, 90.0])(torch.eye(3) * torch.tensor([1.0, 2.0, 3.0]))
        tensor([[1., 3.],
                [2., 2.],
                [3., 1.]])
    """

    def __init__(self, shape: Sequence[int], theta: Any = None, *, circle: bool = True) -> None:
        shape = as_shape(shape)
        if len(shape) < 2:
            raise ValueError(f"Radon needs an image of two axes or more, but the shape is {shape}")
        check_constant("the angles", theta)
        self.theta = as_real_tensor(np.arange(180) if theta is None else theta, "theta")
        self._settle()
        size = shape[-2:]
        self._side = side = min(size) if circle else math.ceil(math.sqrt(2) * max(size))
        # Each side is cropped or padded to the square that turns.
        starts = [(side - n) // 2 if circle else side // 2 - n // 2 for n in size]
        self._margins = [m for n, s in zip(size, starts, strict=True) for m in (side - n - s, s)]
        self._margins.reverse()
        super().__init__(shape, (*shape[:-2], side, len(self.theta)), 2, spare=len(shape) - 2)

    def _settle(self) -> None:
        self.theta = theta = self.theta.detach().cpu().to(torch.float64, copy=True)
        is_list = theta.ndim == 1 and len(theta) > 0
        if not is_list or (has_values(theta) and not theta.isfinite().all()):
            raise ValueError("theta must be a list of finite angles in degrees, with at least one")

    def _apply(self, x: Tensor) -> Tensor:
        square = torch.nn.functional.pad(x, self._margins).reshape(-1, self._side, self._side)
        rays = apply_opaque(square, self._project, self._smear)
        return rays.mT.reshape(x.shape[:-2] + self.out_shape[-2:])

    def _adjoint(self, y: Tensor) -> Tensor:
        square = apply_opaque(y.reshape(-1, *y.shape[-2:]).mT, self._smear, self._project)
        x = torch.nn.functional.pad(square, [-margin for margin in self._margins])
        return x.reshape(y.shape[:-2] + self.in_shape[-2:])

    def _norm(self) -> Tensor:
        return nonnegative_norm(self.repeated(()))

    def _project(self, square: Tensor) -> Tensor:
        """Map (images, side, side) to (images, angles, detectors)."""
        if self._is_stored(square):
            return self._matrix.apply(square.flatten(1)).unflatten(1, (-1, self._side))
        turned = (
            torch.grid_sampler_2d(
                square.expand(len(grid), -1, -1, -1), grid, _BILINEAR, _ZEROS, False
            )
            for _, grid in self._grids(square)
        )
        return torch.cat([images.sum(2) for images in turned]).transpose(0, 1)

    def _smear(self, rays: Tensor) -> Tensor:
        side = self._side
        if self._is_stored(rays):
            return self._matrix.adjoint(rays.flatten(1)).unflatten(1, (side, side))
        square = rays.new_zeros(len(rays), side, side)
        for angles, grid in self._grids(square):
            smeared = rays[:, angles, None].transpose(0, 1).expand(-1, -1, side, -1)
            square += torch.ops.aten.grid_sampler_2d_backward(
                smeared, smeared, grid, _BILINEAR, _ZEROS, False, (True, False)
            )[0].sum(0)
        return square

    def _is_stored(self, x: Tensor) -> bool:
        return x.device.type == "cpu" and self._side**2 * len(self.theta) <= _STORED_UP_TO

    def _samples(self, theta: Tensor) -> Tensor:
        """Return the (column, row) at each (angle, step along the ray, detector)."""
        centre = self._side // 2
        across = torch.arange(self._side, dtype=theta.dtype, device=theta.device) - centre
        radians, along = theta.deg2rad()[:, None, None], across[:, None]
        cos, sin = radians.cos(), radians.sin()
        return torch.stack([cos * across + sin * along, cos * along - sin * across], -1) + centre

    def _grids(self, square: Tensor) -> Iterator[tuple[slice, Tensor]]:
        count = max(_SAMPLES_AT_ONCE // square.numel(), 1)
        for first in range(0, len(self.theta), count):
            angles = slice(first, first + count)
            samples = self._samples(self.constant("theta", square)[angles])
            yield angles, samples.mul_(2 / self._side).add_(1 / self._side - 1)

    @property
    def _matrix(self) -> Matrix:
        return self.derived("matrix", self._find_matrix)

    def _find_matrix(self) -> Matrix:
        from scipy import sparse

        return Matrix(sparse.vstack([self._view(angle[None]) for angle in self.theta], "csr"))

    def _view(self, angle: Tensor) -> Any:
        """Return the matrix's rows for one angle."""
        from scipy import sparse

        side = self._side
        # The four neighbours of each sample, by (detector, step, row, column).
        position = self._samples(angle)[0].transpose(0, 1).numpy()[..., None]
        pixel = np.floor(position).astype(np.int32) + np.arange(2, dtype=np.int32)
        share = (1 - np.abs(position - pixel)) * ((pixel >= 0) & (pixel < side))
        pixel = pixel.clip(0, side - 1)
        weights = share[:, :, 1, :, None] * share[:, :, 0, None]
        columns = side * pixel[:, :, 1, :, None] + pixel[:, :, 0, None]
        starts = np.arange(side + 1, dtype=np.int32) * 4 * side
        rows = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (side, side**2))
        rows.eliminate_zeros()
        rows.sum_duplicates()
        return rows
