"""The CPU back end for restoration."""

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.cpu.data_block import data_term_of
from torchpdhg._images.restoration.cpu.iteration import WORK, FusedIteration
from torchpdhg._images.restoration.cpu.transforms import FusedTransforms
from torchpdhg._images.restoration.sums import Checked
from torchpdhg._images.sweep.launch import Sweep, knows
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import computable
from torchpdhg.functions._numerics import rounding

_COLUMNS = (
    *("fidelity", "variation", "coupling", "bound", "reach"),
    *("primal_residual", "dual_residual", "dual_size", "x_size", "y_size"),
)


def accelerate(structure: Restoration) -> TorchBackend | None:
    return FusedRestoration(structure) if knows(structure.problem) else None


class FusedRestoration(TorchBackend):
    name = "numba"

    def __init__(self, structure: Restoration) -> None:
        super().__init__(structure)
        problem, self._restoration = structure.problem, structure
        data = data_term_of(problem) if problem.is_split else problem.filter
        self._iteration = FusedIteration(problem, Sweep(problem), structure.scales, data)
        if structure.prover is not None:
            structure.prover.transforms = FusedTransforms(self._iteration.K)

    def advance(self, z: Point, block: Block) -> None:
        self._iteration.advance(z, block)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        structure, fused = self._restoration, self._iteration
        sizes = fused.step_sizes(steps, active)
        parts = fused.sweep.threads(len(sizes.samples), WORK)
        data = fused.data_block and fused.data_block.sums(point, steps, sizes.samples, parts)
        # With a gap, f is a box here. Its conjugate is then the least of ⟨Aᵀy, x⟩ within it.
        box = fused.sweep.model.bounds if structure.has_gap else None
        limits = box and [np.full(self.batch.size, end) for end in box]
        table = fused.sweep.sums(point, sizes, _COLUMNS, limits, fused.coupling)
        value, penalty, coupling, bound, reach, primal, dual, Ax_size, x_size, y_size = table.T
        g_gap = np.where(reach > (1 + rounding(point.y)) ** 2, np.inf, penalty - coupling)
        bound = np.where(np.isfinite(g_gap) & structure.has_gap, bound, -np.inf)
        sums = Checked(
            value + penalty, bound, g_gap, primal, dual, y_size, Ax_size, x_size, penalty
        )
        if data:
            sums = sums.with_term(data)
        elif fused.filter:
            image, f = structure.problem.variable.image(point.x), fused.filter
            moved = f.prox(fused.image, self.batch.spread(steps.tau, image))
            sums = sums._replace(
                objective=penalty + self._squared_distance(fused.K.apply(image), f.data) / 2,
                primal_residual=primal + self._squared_distance(moved, image) / steps.tau**2,
            )
        return torch.from_numpy(np.column_stack(sums))

    def _squared_distance(self, a: Tensor, b: Tensor) -> np.ndarray:
        """In NumPy, since torch's threads would go on spinning through the next iterations."""
        rows = (computable(a) - computable(b)).reshape(self.batch.size, -1, a.shape[-1])
        return np.einsum("ijk,ijk->ij", rows, rows).sum(1, dtype=float)
