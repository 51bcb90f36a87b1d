"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum

from torch import Tensor


class Status(StrEnum):
    """Why a solve ended. A batch reports the last of these that any of its samples has.

    Each member equals its string, and `Result.message` says what to do about it.

    Example:
        >>> import torch, torchpdhg
        >>> result = torchpdhg.solve(torchpdhg.problems.denoising(torch.eye(8)), max_iter=1)
        >>> result.status is Status.MAX_ITER, result.status == "max_iter"
        (True, True)
    """

    CONVERGED = "converged"
    RUNNING = "running"
    STOPPED = "stopped"
    UNPROVEN = "unproven"
    MAX_ITER = "max_iter"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


_MESSAGES = {
    Status.CONVERGED: "The tolerance was reached.",
    Status.RUNNING: "The solve is still running.",
    Status.STOPPED: "The callback stopped the solve.",
    Status.UNPROVEN: (
        "The KKT error reached the tolerance, but the problem is too ill-conditioned for a proof; "
        "give the regulariser a positive weight everywhere, or set both bounds."
    ),
    Status.MAX_ITER: "max_iter was reached before the tolerance; raise max_iter or tol.",
    Status.STALLED: "Rounding stops all progress short of the tolerance; use float64 or raise tol.",
    Status.DIVERGED: (
        "The iterates became NaN or infinite; check that no weight is extreme, that the problem "
        "has a solution, and the norm and the dot_test of an operator of your own."
    ),
    Status.INFEASIBLE: "The problem is infeasible: no point meets all the constraints.",
    Status.UNBOUNDED: "The problem is unbounded: the objective improves without limit along a ray.",
}


@dataclass(frozen=True)
class History:
    """The measures at each check. The first axis counts the checks, and the others the samples.

    The first check is at the start. A sample that has stopped keeps its last values.

    Attributes:
        iterations: The iterations before each check, of shape (checks,).
        seconds: The time since the solve began, of shape (checks,).
        objective: As in `Result`, of shape (checks, *samples).
        gap: Likewise.
        residual: Likewise.

    Example:
        >>> import torch, torchpdhg
        >>> problem = torchpdhg.problems.denoising(torch.eye(8))
        >>> torchpdhg.solve(problem, tol=0, max_iter=20, check_every=10).history.iterations
        tensor([ 0, 10, 20])
    """

    iterations: Tensor
    seconds: Tensor
    objective: Tensor
    gap: Tensor
    residual: Tensor

    def __len__(self) -> int:
        return len(self.iterations)


@dataclass(frozen=True)
class Result:
    """A solution and the proof of its quality. The measures are CPU tensors, one per sample.

    Attributes:
        x: The primal solution, in the domain of f.
        y: The dual solution, in the domain of g*.
        objective: The objective at x. If Ax violates a constraint in g, g is taken at the
            nearest point that does not. NaN if the problem is infeasible or unbounded.
        gap: (objective − lower bound)/|objective|, with a proven bound; infinite without one.
        residual: The relative KKT error, or the smoothed gap if that is the stopping rule.
        status: Why the solve ended; `message` says what to change.
        converged: Whether the tolerance was reached.
        iterations: How many iterations were run.
        method: The method that ran.
        backend: The back end that ran.
        tau: The last primal step of each independent problem, before preconditioning.
        sigma: The last dual step, likewise.
        history: The measures at each check.
        certificate: The proof that a program has no solution: a Farkas ray of multipliers of
            the rows if it is infeasible, or a direction of x if it is unbounded.

    Example:
        >>> import torch, torchpdhg
        >>> images = torch.eye(8).expand(2, 1, 8, 8)
        >>> result = torchpdhg.solve(torchpdhg.problems.denoising(images, [0.1, 1.0]))
        >>> result.converged, result.gap <= 1e-4
        (tensor([True, True]), tensor([True, True]))
    """

    x: Tensor = field(repr=False)
    y: Tensor = field(repr=False)
    objective: Tensor
    gap: Tensor
    residual: Tensor
    status: Status
    converged: Tensor
    iterations: Tensor
    method: str
    backend: str
    tau: Tensor = field(repr=False)
    sigma: Tensor = field(repr=False)
    history: History = field(repr=False)
    certificate: Tensor | None = field(default=None, repr=False)

    @property
    def message(self) -> str:
        """`status` as a sentence, which says what to change if the solve stopped short."""
        return _MESSAGES[self.status]
