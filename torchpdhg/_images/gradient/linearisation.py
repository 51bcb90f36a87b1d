"""Implicit differentiation of a solution, from the problem's parts alone.

A solution is a fixed point of x = prox_τf(x − τAᵀy) and y = prox_σg*(y + σAx). Replacing both
proxes by their Jacobians gives the adjoint problem, in which f and g* are quadratic:

    min_u max_v  ½⟨u, ∇²f u⟩ − ⟨c, u⟩ + ⟨Au, v⟩ − ½⟨v, ∇²g* v⟩.

A Hessian is infinite where its function is nonsmooth. The solver takes this problem like any other,
and its solution gives the derivative of ⟨c, x⟩ in every parameter at once.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point, Steps
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.steps import block_scales
from torchpdhg._parameters import is_followed, tensors_in
from torchpdhg._tensors import Parameter, like, product


@contextmanager
def recording() -> Iterator[None]:
    """Turn autograd on, also inside a backward pass or a custom op."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def jacobian(
    prox: Callable[[Tensor, Parameter], Tensor], argument: Tensor, step: Parameter
) -> Callable[[Tensor], Tensor]:
    """Return the product with the Jacobian of a prox, (1 + step·Hessian)⁻¹, which is symmetric."""
    with recording():
        argument = argument.detach().requires_grad_()
        result = prox(argument, step)
    if not result.requires_grad:
        return torch.zeros_like
    return lambda x: torch.autograd.grad(result, argument, x, retain_graph=True)[0]


class DualBlock(NamedTuple):
    y: Tensor
    sigma: Parameter
    ascent: Tensor  # y + σAx, whose prox is y


class Linearisation:
    """A problem without history, around a solution that was reached with the given steps."""

    def __init__(
        self, problem: ImageProblem, solution: Point, tau: np.ndarray, sigma: np.ndarray
    ) -> None:
        self.problem, self.solution, self.scales = problem, solution, block_scales(problem)
        self.scaling = self.scales.as_scaling(problem)
        self.steps = Steps(problem._batch, tau, sigma, *(self.scaling or ())[:2])
        self.tau, self.sigma = self.steps.primal(solution.x), self.steps.dual(solution.y)
        # The data term is then f, and its Hessian is the same everywhere.
        task = problem.task
        self.is_quadratic = task.fidelity.is_quadratic and not (problem.is_split or task.bounds)

    @cached_property
    def descent(self) -> Tensor:
        """x − τAᵀy, whose prox is x."""
        return self.solution.x - self.tau * self.problem.A.adjoint(self.solution.y)

    @cached_property
    def ascent(self) -> Tensor:
        return (self.sigma * self.problem.A.apply(self.solution.x)).add_(self.solution.y)

    @cached_property
    def blocks(self) -> list[DualBlock]:
        p = self.problem
        triples = zip(p.duals(self.solution.y), self.scales.dual, p.duals(self.ascent), strict=True)
        return [
            DualBlock(y, product(p._batch.spread(self.steps.sigma, y), like(scale, y)), ascent)
            for y, scale, ascent in triples
        ]

    def surrogate(
        self, recorded: ImageProblem, cotangent: Tensor, adjoint: Point
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield pairs (a, b), such that ⟨cotangent, x⟩ has the gradient of Σ⟨a, b⟩ with b held.

        `recorded` is the same problem with its history. Only the parts that have any are computed.
        """
        p, x, (u, v) = self.problem, self.solution.x, adjoint
        data = recorded.data_term, recorded.K
        if self.is_quadratic and _is_followed(data):
            fit, tangent = (recorded.K.apply(p.variable.image(part)) for part in (x, u))
            slope = recorded.data_term.gradient(fit)
            yield from [(slope, -tangent.detach()), (tangent, -slope.detach())]
        elif not p.is_split and _is_followed(data):
            pull = u / self.tau + cotangent - p.A.adjoint(v)
            yield recorded.f.prox(self.descent, self.tau), pull

        parts = [(term.function, term.operator) for term in recorded.terms]
        if p.is_split:
            parts.insert(0, (recorded.data_term, p.variable.extend(recorded.K)))
        for index, ((h, A), dual) in enumerate(zip(parts, p.duals(v), strict=True)):
            if not _is_followed((h, A)):
                continue
            (y, sigma, ascent), Au = self.blocks[index], A.apply(u)
            if _is_followed(h):
                yield h.conjugate_prox(ascent, sigma), (dual / -sigma).sub_(Au.detach())
            if _is_followed(A):
                yield from [(Au, -y), (A.apply(x), -dual)]


def _is_followed(parts: object) -> bool:
    return is_followed(*tensors_in(parts))
