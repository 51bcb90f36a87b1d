"""SciPy's `linprog`, over `linear_program` and `solve`."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult, OptimizeWarning

from torchpdhg._errors import ConvergenceWarning
from torchpdhg._numba.timing import Stopwatch
from torchpdhg._programs.data import InconsistentBoundsError
from torchpdhg._solve import solve
from torchpdhg._solver.result import Result, Status
from torchpdhg._tensors import as_real_tensor, tensors_among, to_host
from torchpdhg.lp._report import report, unsolved
from torchpdhg.problems._programs import linear_program

_SCIPY_METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")
_OPTIONS = ("maxiter", "tol", "disp", "time_limit")


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "auto",
    callback: Callable[[OptimizeResult], object] | None = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
    *,
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: torch.device | str | None = None,
    backend: str = "auto",
    progress: bool = False,
) -> OptimizeResult:
    """Minimise cᵀx subject to A_ub·x ≤ b_ub, A_eq·x = b_eq and the bounds, as SciPy's does.

    Each argument may be a list, a NumPy array or a tensor, and the matrices may be sparse. If any
    is a tensor, so are the vectors of the result.

    Args:
        c: The costs, of shape (n,).
        A_ub: The inequalities' matrix, (m, n).
        b_ub: Their right-hand sides, (m,).
        A_eq: The equations' matrix, (k, n).
        b_eq: Their right-hand sides, (k,).
        bounds: One (lower, upper) pair for all variables, a pair for each, or SciPy's `Bounds`.
            None in a pair is no bound. By default x ≥ 0.
        method: A method of `solve`. The names of SciPy's methods all mean "auto".
        callback: Is given the result so far at each check. Returning True stops the solve.
        options: "maxiter", "tol" and "disp" take the place of `max_iter`, `tol` and `progress`.
            "time_limit" is in seconds. Others are ignored, with a warning.
        x0: The first x.
        integrality: Must be None or zero: all variables are continuous.
        tol: The relative error to reach in the constraints, the multipliers and the objective.
            It is tighter by default than that of `solve`, since it also bounds how far the
            constraints are violated. Zero runs exactly `max_iter` iterations.
        max_iter: The most iterations to run; by default 2,000,000.
        device: Where to solve; by default where the tensors are.
        backend: As in `solve`.
        progress: Show a progress bar on standard error.

    Returns:
        SciPy's fields `x`, `fun`, `slack`, `con`, `success`, `message` and `nit`, and `ineqlin`,
        `eqlin`, `lower` and `upper`, each with `residual` and `marginals`. `status` is 0 if solved,
        1 at a limit, 2 if infeasible, 3 if unbounded, and 4 if rounding stopped the solve. For 2
        and 3, `x` and `fun` are None and `certificate` holds the proof, unless a lower bound is
        above its upper bound, which `message` then names. `residual` is the error.

    Warns:
        ConvergenceWarning: The solve stopped before it had reached `tol`.

    Example:
        >>> result = linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
        >>> result.x.round(3), round(result.fun, 3), result.ineqlin.marginals.round(3)
        (array([1., 3.]), -7.0, array([-1.]))
    """
    if integrality is not None and as_real_tensor(integrality, "integrality").any():
        raise ValueError(
            "linprog has no integer variables; leave out `integrality` to solve the relaxation"
        )
    options = _known(options or {})
    tol = options.get("tol", tol)
    stopwatch, limit = Stopwatch(), options.get("time_limit", math.inf)
    arguments = c, A_ub, b_ub, A_eq, b_eq, bounds
    try:
        program = linear_program(*arguments, device=device)
    except InconsistentBoundsError as error:
        return unsolved(Status.INFEASIBLE, f"The problem is infeasible: {error}.")
    convert = _converter(tensors_among(arguments))

    def check(result: Result) -> bool:
        stop = callback is not None and bool(callback(report(program, result, convert)))
        return stop or stopwatch.read().seconds > limit

    result = solve(
        program,
        method="auto" if str(method).lower() in _SCIPY_METHODS else method,
        tol=tol,
        max_iter=options.get("maxiter", max_iter),
        x0=x0.to(program.device) if isinstance(x0, torch.Tensor) else x0,
        backend=backend,
        callback=check if callback is not None or limit < math.inf else None,
        progress=options.get("disp", progress),
    )
    answer = report(program, result, convert)
    late = result.status is Status.STOPPED and stopwatch.read().seconds > limit
    if late:
        answer.message = "The time limit was reached before the tolerance; raise time_limit or tol."
    if tol > 0 and answer.status in (1, 4) and (late or result.status is not Status.STOPPED):
        warnings.warn(
            f"stopped after {answer.nit} iterations with an error of {answer.residual:.1e}, above "
            f"{tol=:g}. {answer.message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return answer


def _known(options: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in options if name not in _OPTIONS]:
        warnings.warn(
            f"ignoring the options {unknown}; linprog knows {', '.join(_OPTIONS)}",
            OptimizeWarning,
            stacklevel=3,
        )
    known = {name: options[name] for name in _OPTIONS if options.get(name) is not None}
    limit = known.get("time_limit", 0)
    if not (isinstance(limit, Real) and float(limit) >= 0):
        raise ValueError(f"time_limit must be a number of seconds, zero or more, but is {limit!r}")
    return known


def _converter(tensors: list[torch.Tensor]) -> Callable[[np.ndarray], Any]:
    """Return what turns a vector into the kind, the precision and the device of the input."""
    if not tensors:
        return to_host
    floats = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
    dtype = torch.float32 if floats and torch.float64 not in floats else torch.float64
    return lambda vector: torch.tensor(vector, dtype=dtype, device=tensors[0].device)
