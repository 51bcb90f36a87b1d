"""The solver's entry point."""

from collections.abc import Callable
from typing import Any

from torchpdhg import _sparse
from torchpdhg._core.general import GeneralStructure
from torchpdhg._core.problem import Problem
from torchpdhg._core.structure import Structure
from torchpdhg._fork import fork_safe
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.recognise import as_denoising
from torchpdhg._images.selection import structure_for
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Result
from torchpdhg._solver.run import run, solving_context


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    stop: str = "auto",
    tau: float | None = None,
    sigma: float | None = None,
    x0: Any = None,
    y0: Any = None,
    relaxation: float | None = None,
    restart_every: int | None = None,
    check_every: int | None = None,
    balance: bool | None = None,
    precondition: bool | None = None,
    backend: str = "auto",
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise f(x) + f2(x) + (g □ g2)(Ax) by the primal-dual hybrid gradient iteration

        x̄ = prox_τf(x − τ∇f2(x) − τAᵀy),    ȳ = prox_σg*(y − σ∇g2*(y) + σAx̄),
        x ← x̄ − τAᵀ(ȳ − y),                 y ← ȳ.

    Args:
        problem: What to solve. It is not changed, and no gradient is recorded.
        method: "pdhg" is the iteration above and "apdhg" its running mean. "rapdhg" restarts that
            mean, adaptively unless `restart_every` is set. "halpern" is restarted Halpern PDHG.
            "auto" takes the fastest for the problem's structure.
        tol: Where to stop. Zero runs exactly `max_iter` iterations.
        max_iter: The most iterations to run: by default 100,000, or 2,000,000 for a linear or
            quadratic program.
        stop: What `tol` bounds. "auto" is the proven relative gap, or the relative KKT error
            where the problem offers no gap. "kkt" is always that error, and "smoothed_gap" is the
            self-centred smoothed gap over max(1, |objective|).
        tau: The primal step. If only one step is given, the other is 0.998² of its limit.
        sigma: The dual step. Given steps are checked for convergence and then used as they are.
        x0: The first x, of shape `problem.primal_shape`; zero by default, or the noisy image.
        y0: The first y, of shape `problem.dual_shape`. A warm start needs both.
        relaxation: Over-relaxes "pdhg" by a factor below 2.
        restart_every: The fixed period of "rapdhg".
        check_every: The iterations between checks, which is when the solver measures, stops,
            restarts adaptively and calls back. By default it grows from 10 like 2√k.
        balance: Adapt τ/σ as the solve goes on. On by default, unless steps are given.
        precondition: Scale the steps per row and column or per block, where the problem allows.
            On by default, unless steps are given.
        backend: "torch", "numba" (fused, CPU), "triton" (fused, CUDA), or "auto". "compile" runs
            the plain iteration through `torch.compile`, for long solves that have no kernel.
        callback: Is given the `Result` so far at each check. Returning True stops the solve.
        progress: Show a progress bar on standard error.

    Returns:
        The solution and its measures. A solve that stops short says so in `status`, silently.

    Example:
        >>> import torch
        >>> from torchpdhg.functions import L1, SquaredL2
        >>> lasso = Problem(L1(0.5), SquaredL2(offset=torch.tensor([2.0, 0.25])), torch.eye(2))
        >>> result = solve(lasso)
        >>> result.x.round(decimals=1), bool(result.gap <= 1e-4)
        (tensor([1.5000, 0.0000]), True)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"solve takes a Problem, not a {type(problem).__name__}")
    with fork_safe(), solving_context(problem.device):
        structure = structure_of(problem)
    options = Options(
        method=method,
        tol=tol,
        max_iter=structure.max_iter if max_iter is None else max_iter,
        stop=stop,
        tau=tau,
        sigma=sigma,
        relaxation=relaxation,
        restart_every=restart_every,
        check_every=check_every,
        balance=balance,
        precondition=precondition,
        backend=backend,
    )
    with fork_safe():
        return run(structure, options, x0, y0, callback, progress)


def structure_of(problem: Problem) -> Structure:
    """Return the structure that the problem's builder attached, or else one found in its parts."""
    if problem._structure and (structure := problem._structure(problem)):
        return structure
    if task := as_denoising(problem):
        return structure_for(ImageProblem(task))
    return GeneralStructure(problem, _sparse.accelerate)
