"""A `Result` in the fields of SciPy's `linprog`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from torchpdhg._programs.program import Program
from torchpdhg._solver.result import Result, Status
from torchpdhg._tensors import to_host

_CODES = {
    Status.CONVERGED: 0,
    Status.RUNNING: 0,
    Status.STOPPED: 1,
    Status.MAX_ITER: 1,
    Status.INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
    Status.STALLED: 4,
    Status.DIVERGED: 4,
}
_CONSTRAINTS = ("ineqlin", "eqlin", "lower", "upper")


def unsolved(status: Status, message: str) -> OptimizeResult:
    """Return every field of a result, as it is before the first iteration."""
    return OptimizeResult(
        x=None,
        fun=None,
        slack=None,
        con=None,
        success=status is Status.CONVERGED,
        status=_CODES[status],
        message=message,
        nit=0,
        crossover_nit=0,
        residual=math.inf,
        certificate=None,
        **{name: OptimizeResult(residual=None, marginals=None) for name in _CONSTRAINTS},
    )


def report(
    program: Program, result: Result, convert: Callable[[np.ndarray], Any]
) -> OptimizeResult:
    answer = unsolved(result.status, result.message)
    answer.update(nit=int(result.iterations), residual=float(result.residual))
    if result.status is Status.STALLED:
        answer.message = "Rounding stops all progress short of the tolerance; raise tol."
    if result.certificate is not None:
        answer.certificate = convert(to_host(result.certificate))
        return answer

    model, x, y = program.model, to_host(result.x), to_host(result.y)
    room, reduced_costs = model.row_upper - model.A @ x, model.c + model.A.T @ y
    equal = model.row_lower == model.row_upper
    # A marginal is the derivative of the optimum by a right-hand side or a bound.
    parts = (
        (room[~equal], -y[~equal]),
        (room[equal], -y[equal]),
        (x - model.lower, np.where(x > model.lower, 0, reduced_costs.clip(min=0))),
        (model.upper - x, np.where(x < model.upper, 0, reduced_costs.clip(max=0))),
    )
    for name, (residual, marginals) in zip(_CONSTRAINTS, parts, strict=True):
        answer[name].update(residual=convert(residual), marginals=convert(marginals))
    answer.update(
        x=convert(x),
        fun=float(result.objective),
        slack=answer.ineqlin.residual,
        con=answer.eqlin.residual,
    )
    return answer
