"""Lays images and sinograms out for the kernels, and launches those of one device."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import as_tensor, computable, zeros
from torchpdhg.operators._projection.footprint import OVERREAD, TAPS, Pass, Passes

# The images that share their weights, which are most of the work. More would not fit in registers.
_GROUP = 4


class Kernels:
    """Maps (images, rows, columns) to (images, views, detectors) and back, in one precision."""

    def __init__(
        self, passes: Passes, size: tuple[int, ...], rays: tuple[int, int], like: Tensor, name: str
    ) -> None:
        """`name` is that of the compiler, "numba" or "triton"."""
        self._size, self._rays, self._is_triton = size, rays, name == "triton"

        def moved(values: Any, dtype: torch.dtype) -> Any:
            tensor = as_tensor(values).to(dtype).to(like.device, non_blocking=like.is_cuda)
            return tensor if self._is_triton else tensor.numpy()

        def footprint(one: Pass) -> Any:
            return one.kind(moved(one.table, like.dtype), *map(float, one.numbers))

        self._forward = [(moved(views, torch.int64), footprint(p)) for views, p in passes.forward]
        self._backward = footprint(passes.backward)

    def project(self, images: Tensor) -> Tensor:
        rays = zeros((len(images), *self._rays), images.dtype, images.device)
        total = rays if self._is_triton else computable(rays)
        for (views, footprint), lines in zip(self._forward, (images, images.mT), strict=True):
            if len(views):
                part = self._run(footprint, lines, (len(views), self._rays[1]))
                total[:, views] += part if self._is_triton else computable(part)
        return rays

    def back_project(self, rays: Tensor) -> Tensor:
        return self._run(self._backward, rays, self._size)

    def _run(self, footprint: Any, lines: Tensor, shape: tuple[int, ...]) -> Tensor:
        if self._is_triton:
            from torchpdhg.operators._projection.cuda import launch
        else:
            from torchpdhg.operators._projection.cpu import launch

        count, height, length = lines.shape
        group = _GROUP if count > 1 else 1
        groups, width = -(-count // group), length + 2 * TAPS + OVERREAD
        source = zeros((groups * group, height, width), lines.dtype, lines.device)
        computable(source)[:count, :, TAPS : TAPS + length] = computable(lines)
        result = zeros((groups, group, *shape), lines.dtype, lines.device)
        launch(footprint, source.unflatten(0, (groups, group)), length, result)
        return result.flatten(0, 1)[:count]
