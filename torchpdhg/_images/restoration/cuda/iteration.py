"""An iteration on CUDA. An operator or a filter that has no kernel runs in torch, between them.

Operators and filters run on all samples, and the kernels on the active ones alone.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.kernels.arguments import Coupling
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.cuda.entries import (
    ascend,
    count_programs,
    measure_data,
    relax,
    strided_product,
)
from torchpdhg._images.restoration.cuda.operators import TileTransforms
from torchpdhg._images.restoration.iteration import Iteration
from torchpdhg._images.restoration.preconditioner import DataAscent
from torchpdhg._images.restoration.steps import BlockScales
from torchpdhg._images.tiles.launch import Run, Tiles
from torchpdhg._images.tiles.sums import totals_of
from torchpdhg._tensors import zeros
from torchpdhg._triton.kernel import Packed, with_rows


class TileIteration(Iteration):
    launcher = Tiles
    kernels: Tiles

    def __init__(self, problem: ImageProblem, scales: Callable[[Steps], BlockScales]) -> None:
        super().__init__(problem, scales)
        self._transforms = TileTransforms()
        self.K = self._transforms.operator(self.K)
        self.filter = self.filter and self._transforms.least_squares(self.filter)
        if problem.is_split:
            self._reflected = zeros(tuple(problem.data.shape), problem.dtype, problem.device)

    def transforms(self) -> TileTransforms:
        return self._transforms

    def advance(self, z: Point, block: Block, ascend: DataAscent | None = None) -> None:
        sizes = self.step_sizes(block.steps, block.active)
        if self._problem.task.operator is None:
            self.kernels.advance(z, block, sizes)
            return
        run = self.kernels.begin(z, block, sizes)
        if ascend is not None:
            self._advance_preconditioned(run, z, ascend)
        else:
            (self._advance_split if self._problem.is_split else self._advance_filtered)(run)

    def data_sums(
        self, point: Point, steps: Steps, active: np.ndarray, columns: tuple[str, ...]
    ) -> Tensor:
        p, size = self._problem, self._batch.size
        (sizes,) = self.kernels.uploaded(self.step_sizes(steps, active), np.float64)
        fit, y = strided_product(self.K, p.variable.image(point.x), size), self._data_dual(point)
        self.image.copy_(self.K.adjoint(p.duals(point.y)[0]))
        arguments = self.data_term, sizes, self._data_scale(steps), y, fit, columns
        launch = partial(measure_data, count_programs(sizes.samples, y), torch.float64, *arguments)
        return totals_of(launch, (size, count_programs([0], y)), columns, y)

    def _advance_split(self, run: Run) -> None:
        p, kernels, reflected = self._problem, self.kernels, self._rows(self._reflected)
        fixed = Packed(self.data_term), Packed(run.sizes), self._data_scale(run.block.steps)
        launch = partial(ascend, count_programs(run.sizes.samples, reflected), p.dtype, *fixed)
        images = [p.variable.image(point.x) for point in run.first[:2]]
        pairs = zip(run.iterations(self._data_dual), kernels.steps(run), strict=True)
        for k, (y, step) in enumerate(pairs):
            launch(*y, strided_product(self.K, images[k % 2], self._batch.size), reflected)
            gradient = self.K.adjoint(self._reflected)
            step(Coupling(gradient=with_rows(gradient.reshape(self.coupling.gradient.shape))))

    def _advance_preconditioned(self, run: Run, z: Point, ascend: DataAscent) -> None:
        p, block = self._problem, run.block
        images, y = [p.variable.image(point.x) for point in run.first[:2]], p.duals(z.y)[0]
        pairs = zip(block.relaxation.tolist(), self.kernels.steps(run), strict=True)
        for k, (relaxation, step) in enumerate(pairs):
            y, reflected = self._ascend(ascend, self.K.apply(images[k % 2]), y, relaxation)
            gradient = self.K.adjoint(reflected)
            step(Coupling(gradient=with_rows(gradient.reshape(self.coupling.gradient.shape))))
        self._batch.assign(p.duals(z.y)[0], y, block.active)

    def _advance_filtered(self, run: Run) -> None:
        assert self.filter is not None
        p, like, samples = self._problem, self._planes(self.image), run.sizes.samples
        solve = self.filter.filter(self._batch.spread(run.block.steps.tau, self.image))
        images = run.iterations(lambda point: self._planes(p.variable.image(point.x)))
        for image, step in zip(images, self.kernels.steps(run), strict=True):
            step(self.coupling)
            filtered = with_rows(solve(self.image).reshape(like.shape))
            relax(count_programs(samples, like), p.dtype, samples, *image, filtered)

    def _data_scale(self, steps: Steps) -> float:
        return float(self._scales(steps).dual[0])

    def _data_dual(self, point: Point) -> Tensor:
        return self._rows(self._problem.duals(point.y)[0])

    def _planes(self, image: Tensor) -> Tensor:
        pixels = math.prod(self._problem.task.grid.spatial_shape)
        return image.view(self._batch.size, -1, pixels)
