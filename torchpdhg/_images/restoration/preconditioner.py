"""The dual step of the data term F(Kx), in the metric M that the operator offers.

With S = σM in place of σ, the step is ŷ = argmin F*(v) − ⟨v, Kx⟩ + ½‖v − y‖² in the norm of S⁻¹.
If M is diagonal, that is the usual prox with one step for each entry. If M is a filter, it is
another filter for the plain ℓ2 fidelity, and has no formula for the others.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torchpdhg._core.backend import Ascent, Block
from torchpdhg._core.state import Point
from torchpdhg._images.problem import ImageProblem
from torchpdhg._tensors import Parameter
from torchpdhg.operators._metric import DualMetric

# (y, Kx, the relaxation that will follow) ↦ ŷ, for the data block alone
DataAscent = Callable[[Tensor, Tensor, float], Tensor]

# The step of the split variable, times the mean dual step. It is taken from the dual steps, so a
# longer one flattens the filter.
_SPLIT_STEP = 1.0


class Preconditioner:
    """Where the prox has no formula, F(Kx) is split into F(u) with the constraint u = Kx.

    The constraint's multiplier takes the filter, and u takes the usual prox. That is PDHG on a
    larger problem, so it converges as surely. The multiplier and u are kept here. Between blocks
    the point holds a subgradient of F at u instead, which has the same limit and is dual feasible.
    """

    def __init__(self, problem: ImageProblem, metric: DualMetric, scale: float) -> None:
        """`scale` is the factor of σ for a gain that equals the mean."""
        self._problem, self._metric, self._scale = problem, metric, scale
        task, self._gains = problem.task, metric.relative_gains(problem.task.data)
        is_plain = task.fidelity.is_quadratic and not isinstance(task.data_weight, Tensor)
        self._is_split = metric.axis is not None and not is_plain
        self.filter: Callable[[Tensor, Tensor], Tensor] = (
            metric  # A back end may have a faster one.
        )
        self._multiplier = self._fit = self._subgradient = torch.empty(0)

    @contextmanager
    def for_data(self, z: Point, block: Block) -> Iterator[DataAscent]:
        """Yield the step of the data block, for one block of iterations on z."""
        p, metric = self._problem, self._metric
        y = p.duals(z.y)[0]
        sigma = p._batch.spread(block.steps.sigma * self._scale, y)
        steps = sigma * self._gains
        if metric.axis is None:
            yield lambda y, fit, _: p.data_term.conjugate_prox(y.addcmul(steps, fit), steps)
        elif not self._is_split:
            softness = 1 / p.task.data_weight
            gains = steps / (1 + softness * steps)
            yield lambda y, fit, _: y + self.filter((fit - p.task.data).sub_(y * softness), gains)
        else:
            if self._multiplier.numel():
                p._batch.assign(y, self._multiplier, block.active)
            yield partial(
                self._split_step, sigma / _SPLIT_STEP, steps / (1 + _SPLIT_STEP * self._gains)
            )
            self._multiplier = y.clone()
            p._batch.assign(y, self._subgradient, block.active)

    @contextmanager
    def __call__(self, z: Point, block: Block) -> Iterator[Ascent]:
        """Yield the step of all blocks, for the plain iteration."""
        p, factors = self._problem, iter(block.relaxation.tolist())

        def ascend(y: Tensor, Ax: Tensor, sigma: Parameter) -> Tensor:
            new = p.g.conjugate_prox(y + sigma * Ax, sigma)
            p.duals(new)[0].copy_(of_data(p.duals(y)[0], p.duals(Ax)[0], next(factors)))
            return new

        with self.for_data(z, block) as of_data:
            yield ascend

    def _split_step(
        self, sigma: Parameter, gains: Tensor, y: Tensor, fit: Tensor, relaxation: float
    ) -> Tensor:
        """The step of u is 1/sigma, and its prox comes from Moreau's identity."""
        u = self._fit if self._fit.numel() else fit
        move = self.filter(fit - u, gains)
        reflected = y.add(move, alpha=2)
        self._subgradient = self._problem.data_term.conjugate_prox(reflected + sigma * u, sigma)
        self._fit = u + reflected.sub_(self._subgradient).mul_(relaxation / sigma)
        return y + move
