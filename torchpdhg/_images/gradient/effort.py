"""The two solves of a backward pass, and how hard each kind of gradient works at them.

The derivative depends on where the solution is flat, which a solve settles later than it settles
the picture. So the solution may be refined first. Then the adjoint problem is solved.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.gradient.linearisation import Linearisation
from torchpdhg._images.gradient.record import Record
from torchpdhg._images.selection import accelerate, solvable, structure_for
from torchpdhg._images.task import Task
from torchpdhg._solver.loop import Loop
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status
from torchpdhg._solver.run import solving_context
from torchpdhg._solver.unchecked import run_unchecked


class Effort(NamedTuple):
    """Iterations are counted in multiples of those of the forward pass, as are primal weights."""

    refinement: float  # its iterations
    weights: tuple[float, ...]  # that the refinement passes through
    accuracy: float  # the adjoint's tolerance, over √tol: a gap is quadratic in the error
    patience: float = math.inf  # the adjoint's most iterations
    is_wide: bool = False  # whether the refinement runs in float64


# The refinement's primal weight rises to a peak, and falls again. Long primal steps let the slow
# pixels arrive, long dual steps decide which are flat, and the last steps make those flat.
# With a fidelity that ignores outliers, or with an operator, some pixels hardly affect the
# objective. They are still on their way when the gap is small, and need more of the long steps.
_FAST = Effort(0, (), 2.0, patience=2)
_FAST_WITH_OUTLIERS = Effort(1, (1 / 32, 16, 2), 2.0, patience=1)
_FAST_WITH_OPERATOR = Effort(1.5, (1 / 64, 16, 2), 0.7, patience=3)
_EXACT = Effort(5, (1 / 16, 128, 4, 1.5), 0.2)
_EXACT_WITH_OUTLIERS = Effort(8, (1 / 256, 128, 4, 1.5), 0.2)
_EXACT_IN_FLOAT64 = Effort(24, (1 / 256, 256, 16, 4), 0.02, is_wide=True)
_STAGES = 12
# The adjoint's best primal weight starts lower, and grows with the accuracy that is asked for.
_FIRST_ADJOINT_WEIGHT, _GROWTH = 0.4, 0.012
# With an operator or a field, the same error leaves a residual that is this much smaller.
_ILL_CONDITIONED = 0.5
_TIGHTEST = {torch.float32: 1e-4, torch.float64: 1e-7}  # Rounding would stall the adjoint solve.
_USUAL_TOL = 1e-4  # also stands in for tol=0
_LEAST_ITERATIONS = 50  # what a forward pass counts as


def effort_for(kind: str, task: Task, tol: float, is_rounded: bool) -> Effort:
    """`is_rounded` says that the forward pass needed more digits than were kept of it."""
    if kind == "fast":
        effort = _FAST_WITH_OUTLIERS if task.fidelity.ignores_outliers or is_rounded else _FAST
        effort = effort if task.operator is None else _FAST_WITH_OPERATOR
    else:
        effort = _EXACT_WITH_OUTLIERS if task.fidelity.ignores_outliers else _EXACT
        effort = _EXACT_IN_FLOAT64 if task.data.dtype == torch.float64 else effort
        if tol < _USUAL_TOL:  # The forward pass has taken more iterations, and left less to do.
            share = (tol / _USUAL_TOL) ** 0.25 or 1.0
            effort = effort._replace(refinement=max(share * effort.refinement, 2), is_wide=True)
    if not task.is_plain:
        effort = effort._replace(accuracy=_ILL_CONDITIONED * effort.accuracy)
    return effort._replace(is_wide=effort.is_wide or is_rounded)


def refined(task: Task, record: Record, effort: Effort, backend: str) -> Record:
    """Go on with the solve of a checked task."""
    structure, (solution, tau, sigma, counts) = structure_for(solvable(task), proves=False), record
    knots = np.linspace(0, 1, len(effort.weights))
    factors = np.exp(np.interp(np.linspace(0, 1, _STAGES), knots, np.log(effort.weights)))
    lengths = np.ceil(effort.refinement * np.maximum(counts, _LEAST_ITERATIONS) / _STAGES)
    weights = list(np.outer(factors, np.sqrt(sigma / tau)))
    solution = run_unchecked(structure, lengths.astype(int), solution.copy(), weights, backend)
    return Record(solution, tau / factors[-1], sigma * factors[-1], counts)


def solve_adjoint(
    around: Linearisation, cotangent: Tensor, record: Record, effort: Effort, options: Options
) -> Point:
    """`record` is that of the forward pass."""
    tol, side = options.tol, max(around.problem.task.grid.spatial_shape)
    accuracy = max(effort.accuracy * math.sqrt(tol or _USUAL_TOL), _TIGHTEST[cotangent.dtype])
    first = _FIRST_ADJOINT_WEIGHT * np.sqrt(record.sigma / record.tau)
    growth = max(_GROWTH / accuracy, 2.0)
    # Where the solution jumps there is no derivative, and the iterates drift for ever.
    limit = min(options.max_iter, round(20 * side + 4 / accuracy)) if tol else options.max_iter
    limits = effort.patience * np.maximum(record.iterations, _LEAST_ITERATIONS)
    # A fused back end that the user names may have no kernel for the adjoint.
    backend = "torch" if options.backend == "torch" else "auto"
    options = Options(tol=tol and accuracy, stop="kkt", max_iter=limit, backend=backend)
    with solving_context(cotangent.device):
        loop = Loop(Adjoint(around, cotangent, accelerate, (first, first * growth)), options)
        for iterations in loop:
            loop.monitor.finish(Status.STOPPED, iterations >= limits)
        result = loop.result()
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
