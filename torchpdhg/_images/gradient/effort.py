"""The two solves of a backward pass, and how hard each kind of gradient works at them.

The derivative depends on where the solution is flat, which a solve settles later than it settles
the picture. So the solution may be refined first. Then the adjoint problem is solved.
"""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.gradient.linearisation import Linearisation
from torchpdhg._images.gradient.record import Record
from torchpdhg._images.selection import for_adjoint, solvable, structure_for
from torchpdhg._images.task import Task
from torchpdhg._solver.loop import Checkpoint, Loop
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Result, Status
from torchpdhg._solver.run import solving_context


class Effort(NamedTuple):
    """Each solve stops at its tolerance, or at a multiple of the forward pass's iterations."""

    is_wide: bool  # whether the solution is refined in float64
    solution: float  # its tolerance, over `tol`
    solution_patience: float
    adjoint: float  # its tolerance, over √tol: a gap is quadratic in the error
    adjoint_patience: float


_FAST = Effort(False, 1.0, 0, 3.0, 2)
_FAST_ROBUST = Effort(False, 1e-2, 1, 3.0, 2)
# These give gradients within about 1%.
_EXACT = {
    torch.float32: Effort(True, 1e-3, 7, 0.2, math.inf),
    torch.float64: Effort(True, 1e-5, 40, 0.02, math.inf),
}
# Below these tolerances, rounding would stall the two solves.
_TIGHTEST_SOLUTION = {torch.float32: 1e-7, torch.float64: 1e-12}
_TIGHTEST_ADJOINT = {torch.float32: 1e-4, torch.float64: 1e-7}
_USUAL_TOL = 1e-4  # stands in for tol=0 where the steps are chosen
_LEAST_ITERATIONS = 50  # what a patience multiplies, at least


def effort_for(kind: str, task: Task, dtype: torch.dtype) -> Effort:
    if kind == "exact":
        return _EXACT[dtype]
    return _FAST_ROBUST if task.fidelity.ignores_outliers else _FAST


def refined(task: Task, record: Record, effort: Effort, options: Options) -> Record:
    """Go on with the solve of a checked task."""
    structure, (solution, tau, sigma, counts) = structure_for(solvable(task), proves=False), record
    tol = options.tol and max(effort.solution * options.tol, _TIGHTEST_SOLUTION[task.data.dtype])
    start = Checkpoint(solution.copy(), np.zeros(len(tau), int), tau, sigma, np.zeros(()))
    options = replace(options, tol=tol, backend=_backend(options))
    result = _run(structure, options, effort.solution_patience, counts, start)
    tau, sigma = result.tau.numpy().ravel(), result.sigma.numpy().ravel()
    return Record(Point(result.x, result.y), tau, sigma, counts)


def solve_adjoint(
    around: Linearisation, cotangent: Tensor, counts: np.ndarray, effort: Effort, options: Options
) -> Point:
    tol, side = options.tol, max(around.problem.task.grid.spatial_shape)
    accuracy = effort.adjoint * math.sqrt(tol or _USUAL_TOL)
    accuracy = max(accuracy, _TIGHTEST_ADJOINT[cotangent.dtype])
    # The best primal weight grows with the flat regions, and with the accuracy that is asked for.
    growth = max(side / 30, 0.012 / accuracy, 1.0)
    # Where the solution jumps there is no derivative, and the iterates drift for ever.
    limit = min(options.max_iter, round(20 * side + 4 / accuracy)) if tol else options.max_iter
    result = _run(
        Adjoint(around, cotangent, for_adjoint, growth),
        Options(tol=tol and accuracy, stop="kkt", max_iter=limit, backend=_backend(options)),
        effort.adjoint_patience,
        counts,
    )
    # NaN is no cause: an overflowed cotangent must come back quietly, for a gradient scaler to see.
    if tol > 0 and (error := float(result.residual.max())) > 10 * accuracy:
        warnings.warn(
            f"the backward pass stopped after {int(result.iterations.max())} iterations with an "
            f"error of {error:.1e}. Raise max_iter if it is that low. Otherwise the solution jumps "
            "near these inputs; change the weight a little, or use unroll.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Point(result.x, result.y)


def _run(
    structure: Structure,
    options: Options,
    patience: float,
    counts: np.ndarray,
    start: Checkpoint | None = None,
) -> Result:
    limits = patience * np.maximum(counts, _LEAST_ITERATIONS)
    with solving_context(structure.problem.device):
        loop = Loop(structure, options, checkpoint=start)
        for iterations in loop:
            loop.monitor.finish(Status.STOPPED, iterations >= limits)
        return loop.result()


def _backend(options: Options) -> str:
    """A fused back end that the user names may have no kernel for the adjoint."""
    return "torch" if options.backend == "torch" else "auto"
