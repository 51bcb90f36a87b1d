"""The fused back end for restoration."""

from contextlib import nullcontext
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.iteration import Iteration
from torchpdhg._images.restoration.sums import Checked, TermSums
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import as_tensor, computable, library_of
from torchpdhg.functions._numerics import rounding

_COLUMNS = (
    *("fidelity", "variation", "coupling", "bound", "reach"),
    *("primal_residual", "dual_residual", "dual_size", "x_size", "y_size"),
)
_DATA_COLUMNS = (*TermSums._fields, "reach", "shortfall", "largest")


class FusedRestoration(TorchBackend):
    """The sums are NumPy's on the CPU, where torch's threads would spin through the iterations."""

    def __init__(self, structure: Restoration, iteration: type[Iteration]) -> None:
        super().__init__(structure)
        self.name, self._restoration = iteration.launcher.name, structure
        self._iteration = iteration(structure.problem, structure.scales)
        if structure.dual_step is not None:
            structure.dual_step.filter = self._iteration.fused_filter(structure.dual_step.filter)
        if structure.prover is not None:
            structure.prover.transforms = self._iteration.transforms()

    def advance(self, z: Point, block: Block) -> None:
        preconditioner = self._restoration.dual_step
        with preconditioner.for_data(z, block) if preconditioner else nullcontext() as ascend:
            self._iteration.advance(z, block, ascend)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        structure, fused = self._restoration, self._iteration
        data = self._data_sums(point, steps, active) if structure.problem.is_split else None
        # With a gap, f is a box here. Its conjugate is then the least of ⟨Aᵀy, x⟩ within it.
        box = fused.kernels.model.bounds if structure.has_gap else None
        limits = box and [np.full(self.batch.size, end) for end in box]
        sizes = fused.step_sizes(steps, active)
        table = fused.kernels.sums(point, sizes, _COLUMNS, limits, fused.coupling)
        value, penalty, coupling, bound, reach, primal, dual, Ax_size, x_size, y_size = table.T
        library = library_of(table)
        g_gap = library.where(reach > (1 + rounding(point.y)) ** 2, np.inf, penalty - coupling)
        bound = library.where(library.isfinite(g_gap) & structure.has_gap, bound, -np.inf)
        sums = Checked(
            value + penalty, bound, g_gap, primal, dual, y_size, Ax_size, x_size, penalty
        )
        if data:
            sums = sums.with_term(data)
        elif fused.filter:
            image, f = structure.problem.variable.image(point.x), fused.filter
            moved = f.prox(fused.image, self.batch.spread(steps.tau, image))
            tau = fused.kernels.array(steps.tau)
            sums = sums._replace(
                objective=penalty + self._squared_distance(fused.K.apply(image), f.data) / 2,
                primal_residual=primal + self._squared_distance(moved, image) / tau**2,
            )
        return as_tensor(library.column_stack(sums))

    def _data_sums(self, point: Point, steps: Steps, active: np.ndarray) -> TermSums:
        table = self._iteration.data_sums(point, steps, active, _DATA_COLUMNS)
        value, conjugate, coupling, residual, Ax_size, y_size, reach, shortfall, largest = table.T
        where, allowed = library_of(table).where, rounding(point.y)
        conjugate = where(reach > 1 + allowed, np.inf, conjugate)
        conjugate = where(shortfall > allowed * largest, np.nan, conjugate)
        scale = self._restoration.scales(steps).dual[0]
        return TermSums(
            value, conjugate, coupling, residual * scale, Ax_size * scale, y_size / scale
        )

    def _squared_distance(self, a: Tensor, b: Tensor) -> Any:
        difference = computable(a) - computable(b)
        if isinstance(difference, Tensor):
            return self.batch.sum(difference.square_())
        rows = difference.reshape(self.batch.size, -1, a.shape[-1])
        return np.einsum("ijk,ijk->ij", rows, rows).sum(1, dtype=float)
