"""The whole problem's start, steps and certificate with TGV, on a rank that holds a slab of it.

All that it decides follows from the point and the steps, which a checkpoint holds.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.measures import Measures, relative_gap
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Goal, Tuning
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.steps import BlockScales, ImageScale, scale_of
from torchpdhg._images.restoration.sums import Checked
from torchpdhg._images.selection import accelerate
from torchpdhg._images.slabs.slab import Slab
from torchpdhg._images.slabs.tgv_bound import lower_bound
from torchpdhg._tensors import widest_dtype

# The relative primal residual over g's relative gap, at the steps that reach a proof soonest.
_GAP_RATIO, _RELAXATION = 1.5, 1.7
# Of the first primal weight. With strong smoothing g's gap is always the larger, and τ would
# vanish.
_MOST_GROWTH = 8.0
# The gap that a proof finds is at least about this many times the KKT error. It is wider where the
# fidelity limits its own dual variable. Smaller numbers waste attempts, and larger ones iterations.
_GAP_OVER_KKT, _GAP_OVER_KKT_LIMITED = 4.0, 16.0
# The same for the objective's true error, at most, where there is no proof.
_ERROR_OVER_KKT = 4.0
# A ramp's optimum is zero, and has no relative gap. An error counts as none below this share of
# tol, or of the second number, times the range of the bulk. The third is the iterations before it
# may, in which a few stray pixels that the sums would hide are smoothed.
_NEGLIGIBLE, _LOOSEST, _ZERO_AFTER = 0.01, 1e-4, 1000


class SlabTGV(Restoration):
    """Stops on a proven gap, or where there is none on the KKT error.

    A pixel without weight asks for z = 0 exactly, unless both bounds are finite. No local repair
    of the dual gives that, and small weights are nearly as hard. So a masked sample has no gap.
    """

    columns = Checked._fields
    check_cost = 10.0

    def __init__(self, slab: Slab, accelerate: Accelerator) -> None:
        super().__init__(slab.problem, accelerate, proves=False)
        self.slab, box = slab, self.task.bounds
        is_confined = box is not None and math.isfinite(box.upper - box.lower)
        is_unmasked = (slab.statistics.holes == 0) & (slab.statistics.mean_weight == 1)
        self._has_proof = is_unmasked | is_confined
        limited = _GAP_OVER_KKT_LIMITED if self.task.fidelity.ignores_outliers else _GAP_OVER_KKT
        self._over_kkt = np.where(self._has_proof, limited, _ERROR_OVER_KKT)

    def window(self, low: int, high: int) -> Restoration:
        """Return the slices [low, high) as a problem of their own, with the whole's steps."""
        return _Window(ImageProblem(self.slab.task(low, high)), self._scales)

    def start(self) -> Point:
        slab = self.slab
        for low, high in slab.partition.chunks(slab.store.held):
            slab.start_at(low, slab.read(low, high)[0])
        return slab.store.point

    def tuning(self, precondition: bool) -> Tuning:
        # Balancing by distances would need a second copy of the state.
        tuning = replace(super().tuning(precondition), relaxation=_RELAXATION, gap_ratio=_GAP_RATIO)
        return replace(tuning, largest_primal_weight=_MOST_GROWTH * tuning.primal_weight)

    def prove(self, measures: Measures, point: Point, steps: Steps, goal: Goal) -> Measures:
        objective, penalty = measures.objective, self._penalty
        if goal.iterations >= _ZERO_AFTER:
            of_fidelity, of_penalty = self._negligible(goal.tol)
            self._is_zero = (objective - penalty <= of_fidelity) & (penalty <= of_penalty)
        is_due = (self._over_kkt * measures.residual <= goal.tol) & (goal.tol > 0) | goal.is_last
        is_due &= goal.active & self._has_proof & np.isfinite(objective) & ~self._is_zero
        bound = np.where(self._has_proof | (objective == 0), 0.0, -math.inf)  # No term is negative.
        if is_due.any():
            bound = np.where(is_due, np.fmax(lower_bound(self.slab), 0.0), bound)
        return measures._replace(bound=bound)

    def error(self, measures: Measures, tol: float, first_objective: np.ndarray) -> np.ndarray:
        gap, forecast = relative_gap(*measures[:2]), self._over_kkt * measures.residual
        # The gap moves in jumps, and the solve would seem to have stalled between them.
        unproven = np.maximum(tol + forecast, np.nextafter(tol, math.inf))
        error = np.where(self._has_proof, np.where(gap <= tol, gap, unproven), forecast)
        return np.where(self._is_zero, 0.0, error)

    @cached_property
    def _image_scale(self) -> ImageScale:
        statistics = self.slab.statistics
        return scale_of(statistics.contrast, lambda: statistics.highest - statistics.lowest)

    def _negligible(self, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the fidelity and the regulariser for a negligible error at every pixel."""
        task, contrast, term = self.task, self.slab.statistics.contrast, self.problem.terms[0]
        error = _NEGLIGIBLE * min(tol, _LOOSEST) * (contrast.ceiling - contrast.floor)
        data, fit = (torch.from_numpy(contrast.ceiling + offset) for offset in (0, error))
        fidelity = task.fidelity.function(self.slab.lam, data).terms(fit).numpy()
        pixels = math.prod(task.grid.shape)
        return pixels * fidelity, pixels * term.weight * term.scales.image_norm * error


class _Window(Restoration):
    def __init__(self, problem: ImageProblem, scales: BlockScales) -> None:
        super().__init__(problem, accelerate, proves=False)
        self._scales = scales

    def sums(self, point: Point, steps: Steps) -> Tensor:
        """Take the objective in float64, as the kernels do, since the proof is about it."""
        p, total, x = self.problem, self.batch.sum, point.x.to(widest_dtype(point.x.device))
        objective = total(p.data_term.terms(p.variable.image(x))) + total(p.g.terms(p.A.apply(x)))
        sums = Checked(*super().sums(point, steps).unbind(1))
        return torch.stack(sums._replace(objective=objective), dim=1)
