"""An iteration on the CPU kernels: the sweep, with an operator before it or a filter after it.

An operator or a filter that has no kernel runs in torch, between the stages.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.cpu.blur_metric import fuse_metric
from torchpdhg._images.restoration.cpu.data_block import DataBlock
from torchpdhg._images.restoration.cpu.layout import is_evenly_spaced, planes_of
from torchpdhg._images.restoration.cpu.least_squares import FusedLeastSquares, fuse_least_squares
from torchpdhg._images.restoration.cpu.operators import fuse_operator
from torchpdhg._images.restoration.cpu.transforms import FusedTransforms
from torchpdhg._images.restoration.iteration import Iteration
from torchpdhg._images.restoration.preconditioner import DataAscent
from torchpdhg._images.restoration.steps import BlockScales
from torchpdhg._images.sweep.launch import Sweep
from torchpdhg._llvm.kernel import Stage
from torchpdhg._llvm.stages import run_all

_WORK = 8  # of an iteration or a check, in updates of the sweep
_ENTRIES_PER_CALL = 2**25  # Python sees Ctrl-C only between calls.


class SweepIteration(Iteration):
    launcher = Sweep
    kernels: Sweep

    def __init__(self, problem: ImageProblem, scales: Callable[[Steps], BlockScales]) -> None:
        super().__init__(problem, scales)
        if is_evenly_spaced(problem):
            self.K = fuse_operator(self.K)
            self.filter = self.filter and fuse_least_squares(self.filter)
        term = self.data_term
        self._data_block = term and DataBlock(problem, term, scales, self.K, self.image)

    def transforms(self) -> FusedTransforms:
        return FusedTransforms(self.K)

    def fused_filter(self, metric: Any) -> Callable[[Tensor, Tensor], Tensor]:
        return fuse_metric(metric, self._problem.data)

    def data_sums(
        self, point: Point, steps: Steps, active: np.ndarray, columns: tuple[str, ...]
    ) -> np.ndarray:
        assert self._data_block is not None
        samples = np.flatnonzero(active)
        parts = self.kernels.threads(len(samples), _WORK)
        return self._data_block.sums(point, steps, samples, parts, columns)

    def advance(self, z: Point, block: Block, ascend: DataAscent | None = None) -> None:
        sizes, sweep = self.step_sizes(block.steps, block.active), self.kernels
        if not (self._data_block or self.filter):
            sweep.advance(z, block, sizes)
            return
        parts = sweep.threads(len(sizes.samples), _WORK * len(block.relaxation))
        step = ascend and self._preconditioned(ascend, z, block)
        stages = self._data_block.stages(z, block, parts, step) if self._data_block else []
        stages += sweep.stages(
            z, replace(block, anchor=None, mean=None), sizes, self.coupling, parts
        )
        if self.filter:
            stages += self._filter_stages(z.x, block, sizes.samples, parts)
        rounds = range(len(block.relaxation))
        at_once = 1 if block.anchor or block.mean else max(_ENTRIES_PER_CALL // z.x.numel(), 1)
        for k in rounds[::at_once]:
            if block.mean is not None:
                self._blend(block.mean.x, z.x, block.active / (block.age + k + 1))
            run_all(stages, parts, rounds[k : k + at_once])
            if block.mean is not None:  # A method that keeps a mean does not relax, so y is ŷ.
                self._blend(block.mean.y, z.y, block.active / (block.age + k + 1))
            for part, goal in zip(z, block.anchor or (), strict=False):
                self._blend(part, goal, block.active / (block.age + k + 2))

    def _preconditioned(
        self, ascend: DataAscent, z: Point, block: Block
    ) -> Callable[[Tensor], None]:
        """Return the data block's dual step in torch, which replaces Kx by 2ŷ − y."""
        y, factors = self._problem.duals(z.y)[0], iter(block.relaxation.tolist())

        def step(fit: Tensor) -> None:
            relaxed, reflected = self._ascend(ascend, fit, y, next(factors))
            self._batch.assign(y, relaxed, block.active)
            fit.copy_(reflected)

        return step

    def _filter_stages(
        self, x: Tensor, block: Block, samples: np.ndarray, parts: int
    ) -> list[Stage | Callable[[], object]]:
        """Return what relaxes the image towards the prox of what the sweep has left."""
        assert self.filter is not None
        f, moved, image = self.filter, self.image, self._problem.variable.image(x)
        tau, size = self._batch.spread(block.steps.tau, image), self._batch.size
        if isinstance(f, FusedLeastSquares) and (fused := f.fused_prox(tau)):
            planes = planes_of(moved, size), planes_of(image, size)
            return [*fused.stages(block.relaxation, samples, *planes, parts)]
        solve, factors = f.filter(tau), iter(block.relaxation)
        return [lambda: self._blend(image, solve(moved), block.active * next(factors))]

    def _blend(self, part: Tensor, goal: Tensor, share: np.ndarray) -> None:
        part.lerp_(goal, self._batch.spread(share, part))
