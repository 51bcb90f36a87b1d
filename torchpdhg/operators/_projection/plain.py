"""The sums along rays in plain torch: the oracle of the kernels, and what serves without them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_SAMPLES_AT_ONCE = 2**22  # bounds the memory of the sampling grid
_BILINEAR, _ZEROS = 0, 0  # torch's codes for the interpolation and the padding


class Rays(NamedTuple):
    """Each sums a bilinear image at first + k·step, for k below `samples`, times ‖step‖."""

    first: Tensor  # (views, detectors, 2), as (column, row)
    step: Tensor  # It broadcasts against that.
    samples: int


class Plain:
    """Maps (images, rows, columns) to (images, views, detectors) and back."""

    def __init__(self, rays: Rays, size: tuple[int, ...], like: Tensor) -> None:
        self._size, self._samples = size, rays.samples
        # torch's grid runs from −1 to 1 between the image's outer edges.
        scale, step = 2 / rays.first.new_tensor(size[::-1]), rays.step.expand_as(rays.first)
        self._first, self._step, self._length = (
            part.to(like.dtype).to(like.device)
            for part in ((rays.first + 0.5) * scale - 1, step * scale, step.norm(dim=-1))
        )

    def project(self, images: Tensor) -> Tensor:
        sums = [
            torch.grid_sampler_2d(
                images.expand(len(grid), -1, -1, -1), grid, _BILINEAR, _ZEROS, False
            ).sum(2)
            for _, grid in self._grids(images)
        ]
        return torch.cat(sums).transpose(0, 1) * self._length

    def back_project(self, rays: Tensor) -> Tensor:
        images, rays = rays.new_zeros(len(rays), *self._size), rays * self._length
        for views, grid in self._grids(images):
            smeared = rays[:, views, None].transpose(0, 1).expand(-1, -1, self._samples, -1)
            like = images.expand(len(grid), -1, -1, -1)
            parts = torch.ops.aten.grid_sampler_2d_backward(
                smeared, like, grid, _BILINEAR, _ZEROS, False, (True, False)
            )
            images = images + parts[0].sum(0)
        return images

    def _grids(self, images: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield a few views, with their points by (view, sample, detector)."""
        total, detectors = self._length.shape
        count = max(_SAMPLES_AT_ONCE // max(len(images) * self._samples * detectors, 1), 1)
        k = torch.arange(self._samples, dtype=images.dtype, device=images.device)[:, None, None]
        for start in range(0, total, count):
            views = slice(start, start + count)
            yield views, self._first[views, None] + k * self._step[views, None]
