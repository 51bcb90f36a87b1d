"""The adjoint problem of a `Linearisation`, for the one solver loop."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.measures import Measures
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Structure, Tuning
from torchpdhg._images.gradient.linearisation import Linearisation, jacobian
from torchpdhg._tensors import Parameter, like, to_host
from torchpdhg.functions import Conjugate, Function

# In a mode of the iteration, u's residual has this many times the energy of v's when the mode is
# critically damped, which is when it decays fastest.
_CRITICAL_DAMPING = 0.25
_RELAXATION = 1.8


class Linearised(Function):
    """u ↦ ½⟨u, ∇²h u⟩ − ⟨tilt, u⟩, known only through its prox.

    The Hessian is taken at `base`, the prox of an argument. Since prox_sh(base + s·slope) = base
    for every step s, the Jacobian there is (1 + s∇²h)⁻¹.
    """

    def __init__(
        self, h: Function, argument: Callable[[], Tensor], step: Parameter, tilt: Parameter = 0.0
    ) -> None:
        self._h, self._argument, self._step, self.tilt = h, argument, step, tilt
        self._recorded: tuple[Parameter, Callable[[Tensor], Tensor]] | None = None

    def value(self, x: Tensor) -> Tensor:
        raise TypeError("a linearised function has only a prox")

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        base, slope = self._base_and_slope
        # A back end passes the same step throughout a block, so one recording serves all of it.
        if self._recorded is None or self._recorded[0] is not step:
            own = like(step, base)
            self._recorded = step, jacobian(self._h.prox, base + own * slope, own)
        return self._recorded[1](x.to(base.dtype) + step * self.tilt).to(x.dtype)

    @cached_property
    def _base_and_slope(self) -> tuple[Tensor, Tensor]:
        base = self._h.prox(argument := self._argument(), self._step)
        return base, (argument - base) / self._step


class Adjoint(Structure):
    """Its residual is the length of one step, relative to that from zero."""

    check_cost = 20.0

    def __init__(
        self,
        around: Linearisation,
        cotangent: Tensor,
        accelerate: Accelerator,
        limits: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """The primal weight starts at its lower limit. The precision is the cotangent's."""
        p, dtype = around.problem, cotangent.dtype
        self._primal = Linearised(p.f, lambda: around.descent, around.tau, cotangent)
        self._dual = Linearised(Conjugate(p.g), lambda: around.ascent, around.sigma)
        g = Conjugate(self._dual)
        problem = Problem(
            self._primal, g, p.A, batch_shape=p.batch_shape, dtype=dtype, device=p.device
        )
        super().__init__(problem, accelerate)
        self.around, self.cotangent = around, cotangent
        self._limits = limits
        scale = around.steps.primal_scale
        divisor = None if scale is None else 1 / like(scale, cotangent)
        self.size = to_host(self.batch.dot(cotangent, cotangent, divisor))

    def tuning(self, precondition: bool) -> Tuning:
        first, scaling = self._limits[0], self.around.scaling
        return Tuning("pdhg", _RELAXATION, first, _CRITICAL_DAMPING, scaling=scaling)

    def sums(self, point: Point, steps: Steps) -> Tensor:
        """Return the squared lengths of the moves of u and of v in one step."""
        (u, v), A = point, self.problem.A
        tau, sigma = steps.primal(u), steps.dual(v)
        new_v = self._dual.prox(v + sigma * A.apply(u), sigma)
        new_u = self._primal.prox(u - tau * A.adjoint(2 * new_v - v), tau)
        return torch.stack(steps.squared_lengths(Point(new_u - u, new_v - v)), dim=1)

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        size = np.where(self.size == 0, 1.0, self.size) * steps.tau
        with np.errstate(all="ignore"):  # An overflowed cotangent is passed on as NaN.
            primal, dual = table[:, 0] / (steps.tau * size), table[:, 1] / (steps.sigma * size)
            # The two energies stand in for the shares of a gap, which the balancing rule compares.
            # Beyond its limits, the weight would chase modes that hardly show in the gradient.
            lowest, highest = (w / steps.primal_weight / _CRITICAL_DAMPING for w in self._limits)
            energy, odds = primal + dual, np.clip(dual / primal, lowest, highest)
            return Measures(
                energy, np.zeros_like(energy), np.sqrt(energy), energy * odds / (1 + odds)
            )
