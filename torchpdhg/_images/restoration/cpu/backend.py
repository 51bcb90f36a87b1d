"""The CPU back end for restoration: the sweep, with an operator before it or a filter after it.

An operator or a filter that has no kernel runs in torch, between the stages.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.cpu.data_block import DataBlock
from torchpdhg._images.restoration.cpu.layout import planes_of
from torchpdhg._images.restoration.cpu.least_squares import FusedLeastSquares, fuse_least_squares
from torchpdhg._images.restoration.cpu.operators import fuse_operator
from torchpdhg._images.restoration.cpu.transforms import FusedTransforms
from torchpdhg._images.restoration.sums import Checked
from torchpdhg._images.sweep.arguments import Coupling, StepSizes
from torchpdhg._images.sweep.launch import Sweep, knows
from torchpdhg._llvm.kernel import Stage
from torchpdhg._llvm.stages import run_all
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import computable, zeros
from torchpdhg.functions._numerics import rounding

_COLUMNS = (
    *("fidelity", "variation", "coupling", "bound", "reach"),
    *("primal_residual", "dual_residual", "dual_size", "x_size", "y_size"),
)
_WORK = 8  # of an iteration or a check, in updates of the sweep
_ENTRIES_PER_CALL = 2**25  # Python sees Ctrl-C only between calls.


def accelerate(structure: Restoration) -> TorchBackend | None:
    return FusedRestoration(structure) if knows(structure.problem) else None


class FusedRestoration(TorchBackend):
    name = "numba"

    def __init__(self, structure: Restoration) -> None:
        super().__init__(structure)
        problem, self._restoration = structure.problem, structure
        self._sweep = sweep = Sweep(problem)
        self._K = fuse_operator(problem.K)
        if structure.prover is not None:
            structure.prover.transforms = FusedTransforms(self._K)
        self._coupling, self._data_block, self._filter = Coupling(), None, None
        if problem.task.operator is not None:
            self._image = zeros(problem.task.image_shape, problem.dtype, problem.device)
        if problem.filter:
            self._filter = fuse_least_squares(problem.filter)
            self._coupling = Coupling(moved=sweep.image(self._image))
        elif problem.is_split:
            self._data_block = DataBlock(structure, self._K, self._image)
            self._coupling = Coupling(gradient=sweep.image(self._image))

    def advance(self, z: Point, block: Block) -> None:
        sizes, sweep = self._step_sizes(block.steps, block.active), self._sweep
        if self._restoration.task.operator is None:
            sweep.advance(z, block, sizes)
            return
        parts = sweep.threads(len(sizes.samples), _WORK * len(block.relaxation))
        stages = self._data_block.stages(z, block, parts) if self._data_block else []
        stages += sweep.stages(
            z, replace(block, anchor=None, mean=None), sizes, self._coupling, parts
        )
        if self._filter:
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

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        structure, sizes = self._restoration, self._step_sizes(steps, active)
        parts = self._sweep.threads(len(sizes.samples), _WORK)
        data = self._data_block and self._data_block.sums(point, steps, sizes.samples, parts)
        # With a gap, f is a box here. Its conjugate is then the least of ⟨Aᵀy, x⟩ within it.
        box = self._sweep.model.bounds if structure.has_gap else None
        limits = box and [np.full(self.batch.size, end) for end in box]
        table = self._sweep.sums(point, sizes, _COLUMNS, limits, self._coupling)
        value, penalty, coupling, bound, reach, primal, dual, Ax_size, x_size, y_size = table.T
        g_gap = np.where(reach > (1 + rounding(point.y)) ** 2, np.inf, penalty - coupling)
        bound = np.where(np.isfinite(g_gap) & structure.has_gap, bound, -np.inf)
        sums = Checked(
            value + penalty, bound, g_gap, primal, dual, y_size, Ax_size, x_size, penalty
        )
        if data:
            sums = sums.with_term(data)
        elif self._filter:
            image, f = structure.problem.variable.image(point.x), self._filter
            moved = f.prox(self._image, self.batch.spread(steps.tau, image))
            sums = sums._replace(
                objective=penalty + self._squared_distance(self._K.apply(image), f.data) / 2,
                primal_residual=primal + self._squared_distance(moved, image) / steps.tau**2,
            )
        return torch.from_numpy(np.column_stack(sums))

    def _filter_stages(
        self, x: Tensor, block: Block, samples: np.ndarray, parts: int
    ) -> list[Stage | Callable[[], object]]:
        """Return what relaxes the image towards the prox of what the sweep has left."""
        assert self._filter is not None
        f, moved, image = self._filter, self._image, self._restoration.problem.variable.image(x)
        tau, size = self.batch.spread(block.steps.tau, image), self.batch.size
        if isinstance(f, FusedLeastSquares) and (fused := f.fused_prox(tau)):
            planes = planes_of(moved, size), planes_of(image, size)
            return [*fused.stages(block.relaxation, samples, *planes, parts)]
        solve, factors = f.filter(tau), iter(block.relaxation)
        return [lambda: self._blend(image, solve(moved), block.active * next(factors))]

    def _step_sizes(self, steps: Steps, active: np.ndarray) -> StepSizes:
        scales = self._restoration.scales(steps)
        return self._sweep.step_sizes(steps, active, scales.primal, scales.dual[-1])

    def _squared_distance(self, a: Tensor, b: Tensor) -> np.ndarray:
        """In NumPy, since torch's threads would go on spinning through the next iterations."""
        rows = (computable(a) - computable(b)).reshape(self.batch.size, -1, a.shape[-1])
        return np.einsum("ijk,ijk->ij", rows, rows).sum(1, dtype=float)

    def _blend(self, part: Tensor, goal: Tensor, share: np.ndarray) -> None:
        part.lerp_(goal, self.batch.spread(share, part))
