"""Implicit differentiation of a solution, from the problem's parts alone.

A solution is a fixed point of x = prox_τf(x − τAᵀy) and y = prox_σg*(y + σAx). Replacing both
proxes by their Jacobians gives the adjoint problem, in which f and g* are quadratic:

    min_u max_v  ½⟨u, ∇²f u⟩ − ⟨c, u⟩ + ⟨Au, v⟩ − ½⟨v, ∇²g* v⟩.

A Hessian is infinite where its function is nonsmooth. The solver takes this problem like any other,
and its solution gives the derivative of ⟨c, x⟩ in every parameter at once.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.measures import Measures
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Structure, Tuning
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.task import Task
from torchpdhg._tensors import Parameter, like
from torchpdhg.functions import Conjugate, Function

# In a mode of the iteration, u's residual has this many times the energy of v's when the mode is
# critically damped, which is when it decays fastest.
_CRITICAL_DAMPING = 0.25
_FIRST_WEIGHT = 3.0  # times the original problem's primal weight


@contextmanager
def recording() -> Iterator[None]:
    """Turn autograd on, also inside a backward pass or a custom op."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Linearised(Function):
    """u ↦ ½⟨u, ∇²h u⟩ − ⟨tilt, u⟩, known only through its prox.

    The Hessian is taken at `base`, the prox of `argument`. Since prox_sh(base + s·slope) = base for
    every step s, the Jacobian there is (1 + s∇²h)⁻¹, and autograd supplies it.
    """

    def __init__(
        self, function: Function, argument: Tensor, step: Parameter, tilt: Parameter = 0.0
    ) -> None:
        self.function, self.tilt = function, tilt
        self.base = function.prox(argument, step)
        self.slope = (argument - self.base) / step
        self._recorded: tuple[Parameter, Callable[[Tensor], Tensor]] | None = None

    def value(self, x: Tensor) -> Tensor:
        raise TypeError("a linearised function has only a prox")

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        # A back end passes the same step throughout a block, so one recording serves all of it.
        if self._recorded is None or self._recorded[0] is not step:
            self._recorded = step, self.jacobian(like(step, self.base))
        return self._recorded[1](x.to(self.base.dtype) + step * self.tilt).to(x.dtype)

    def jacobian(self, step: Parameter) -> Callable[[Tensor], Tensor]:
        """Return the product with (1 + step·∇²h)⁻¹, which is symmetric."""
        with recording():
            argument = (self.base + step * self.slope).requires_grad_()
            result = self.function.prox(argument, step)
        return lambda x: torch.autograd.grad(result, argument, x, retain_graph=True)[0]


class Adjoint(Structure):
    """An adjoint problem. Its residual is the length of one step, relative to that from zero."""

    def __init__(
        self, problem: Problem, accelerate: Accelerator, task: Task, original: Tuning, growth: float
    ) -> None:
        """The primal weight starts from the original problem's, and may rise by `growth`."""
        super().__init__(problem, accelerate)
        self.task, first = task, _FIRST_WEIGHT * original.primal_weight
        self._tuning = Tuning(
            "pdhg", primal_weight=first, gap_ratio=_CRITICAL_DAMPING, scaling=original.scaling
        )
        self._limits = first, first * growth
        self.primal = cast(Linearised, problem.f)
        self.dual = cast(Linearised, cast(Conjugate, problem.g).inner)
        tilt = torch.as_tensor(self.primal.tilt).square()
        scale = None if original.scaling is None else original.scaling.primal
        self._size = self.batch.sum(tilt if scale is None else tilt * scale).cpu().numpy()

    def tuning(self, precondition: bool) -> Tuning:
        return self._tuning

    def sums(self, point: Point, steps: Steps) -> Tensor:
        """Return the squared lengths of the moves of u and of v in one step."""
        (u, v), A = point, self.problem.A
        tau, sigma = steps.primal(u), steps.dual(v)
        new_v = self.dual.prox(v + sigma * A.apply(u), sigma)
        new_u = self.primal.prox(u - tau * A.adjoint(2 * new_v - v), tau)
        return torch.stack(steps.squared_lengths(Point(new_u - u, new_v - v)), dim=1)

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        size = np.where(self._size == 0, 1.0, self._size) * steps.tau
        with np.errstate(all="ignore"):  # An overflowed cotangent is passed on as NaN.
            primal, dual = table[:, 0] / (steps.tau * size), table[:, 1] / (steps.sigma * size)
            # The two energies stand in for the shares of a gap, which the balancing rule compares.
            # Beyond its limits, the weight would chase modes that hardly show in the gradient.
            lowest, highest = (w / steps.primal_weight / _CRITICAL_DAMPING for w in self._limits)
            energy, odds = primal + dual, np.clip(dual / primal, lowest, highest)
            return Measures(
                energy, np.zeros_like(energy), np.sqrt(energy), energy * odds / (1 + odds)
            )


class Linearisation:
    """⟨cotangent, x⟩ around the solution of a problem, which was reached with the given steps."""

    def __init__(
        self, problem: ImageProblem, solution: Point, steps: Steps, cotangent: Tensor
    ) -> None:
        self.problem, self._solution = problem, solution
        # The gradient is linear in the cotangent, whose own size might not survive being squared.
        largest = problem._batch.flatten(cotangent).abs().amax(1)
        self._size = largest.where(largest != 0, 1.0)
        self._cotangent = cotangent / problem._batch.spread(self._size, cotangent)
        self._tau, self._sigma = steps.primal(solution.x), steps.dual(solution.y)

    @torch.no_grad()
    def adjoint(
        self, tuning: Tuning, growth: float, dtype: torch.dtype, accelerate: Accelerator
    ) -> Adjoint:
        """State the adjoint problem, given the original's tuning."""
        p, (primal, dual) = self.problem, self._arguments()
        f = Linearised(p.f, primal, self._tau, self._cotangent)
        g = Conjugate(Linearised(Conjugate(p.g), dual, self._sigma))
        adjoint = Problem(f, g, p.A, batch_shape=p.batch_shape, dtype=dtype, device=p.device)
        return Adjoint(adjoint, accelerate, p.task, tuning, growth)

    def surrogate(self, adjoint: Point) -> Tensor:
        """Return a number whose gradient in the problem's parameters is that of ⟨cotangent, x⟩."""
        p, tau, sigma = self.problem, self._tau, self._sigma
        u, v = (part.to(self._cotangent.dtype) for part in adjoint)
        on_x, on_y = u / tau + self._cotangent - p.A.adjoint(v), v / sigma + p.A.apply(u)
        primal, dual = self._arguments()
        x, y = p.f.prox(primal, tau), p.g.conjugate_prox(dual, sigma)
        return ((p._batch.sum(on_x * x) - p._batch.sum(on_y * y)) * self._size).sum()

    def _arguments(self) -> Point:
        """Return the points at which the two proxes give the solution back."""
        (x, y), A = self._solution, self.problem.A
        return Point(x - self._tau * A.adjoint(y), y + self._sigma * A.apply(x))
