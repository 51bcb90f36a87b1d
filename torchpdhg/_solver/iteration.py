"""The iteration in plain torch: the statement of the algorithm, and the oracle of every kernel.

Fercoq's Algorithm 1 is

    x̄ = prox_τf(x − τ∇f2(x) − τAᵀy)
    ȳ = prox_σg*(y − σ∇g2*(y) + σAx̄)
    x ← x̄ − τAᵀ(ȳ − y)
    y ← ȳ

Here it is entered at its second line, with z = (x̄, y) as the state. The iterates are the same.
In this state one step is firmly nonexpansive, so it may be over-relaxed or reflected.
"""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Ascent, Backend, Block
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Structure
from torchpdhg._tensors import Parameter


class Step(NamedTuple):
    """The parameters of one iteration."""

    tau: Parameter
    sigma: Parameter
    relaxation: Parameter


class Blend(NamedTuple):
    """Points that take part in an iteration, each with its share of a mixture."""

    parts: list[Tensor]
    shares: list[Parameter]


def descend(problem: Problem, x: Tensor, ATy: Tensor, tau: Parameter) -> Tensor:
    """Run the first line of the algorithm."""
    gradient = ATy if problem.f2 is None else ATy + problem.f2.gradient(x)
    return problem.f.prox(x - tau * gradient, tau)


def step(
    problem: Problem,
    x: Tensor,
    y: Tensor,
    ATy: Tensor,
    tau: Parameter,
    sigma: Parameter,
    ascend: Ascent | None = None,
) -> list[Tensor]:
    """Return x̂, ŷ and Aᵀŷ, at one product with A and one with Aᵀ."""
    ascent = problem.A.apply(x)
    if problem.g2 is not None:
        ascent = ascent - problem.g2.conjugate_gradient(y)
    if ascend is None:
        new_y = problem.g.conjugate_prox(y + sigma * ascent, sigma)
    else:
        new_y = ascend(y, ascent, sigma)
    new_ATy = problem.A.adjoint(new_y)
    return [descend(problem, x - tau * (new_ATy - ATy), new_ATy, tau), new_y, new_ATy]


def update(
    problem: Problem,
    state: list[Tensor],
    steps: Step,
    anchor: Blend | None,
    mean: Blend | None,
    ascend: Ascent | None = None,
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the state (x, y, Aᵀy) after one iteration, and the mean if there is one."""
    tau, sigma, relaxation = steps
    new = step(problem, state[0], state[1], state[2], tau, sigma, ascend)
    means = _move(mean.parts, [state[0], new[1]], mean.shares) if mean else []
    if isinstance(relaxation, Tensor) or relaxation != 1:
        new = _move(new, state, [1 - relaxation] * 3)
    return _move(new, anchor.parts, anchor.shares) if anchor else new, means


def iterate(
    problem: Problem,
    z: Point,
    schedule: Iterable[Step],
    age: np.ndarray | None = None,
    anchor: Point | None = None,
    mean: Point | None = None,
    update: Callable[..., Any] = update,
) -> list[Tensor]:
    """Return x and y after the iterations that `Block` describes, and then the mean's, if any.

    Nothing is changed in place and nothing waits for the device, so autograd can record it.
    """
    # Aᵀy goes through the same combinations as y, which saves its product.
    state = [z.x, z.y, problem.A.adjoint(z.y)]
    anchors = [] if anchor is None else [*anchor, problem.A.adjoint(anchor.y)]
    means = list(mean or ())
    ages = [] if age is None else [problem._batch.spread(age, part) for part in state]
    for k, steps in enumerate(schedule):
        blends = (
            Blend(parts, [1 / (age + count) for age in ages[: len(parts)]]) if parts else None
            for parts, count in ((anchors, k + 2), (means, k + 1))
        )
        state, means = update(problem, state, steps, *blends)
    return state[:2] + means


def _move(parts: list[Tensor], goals: list[Tensor], shares: list[Parameter]) -> list[Tensor]:
    triples = zip(parts, goals, shares, strict=True)
    return [torch.lerp(part, goal, share) for part, goal, share in triples]


class TorchBackend(Backend):
    """Runs any problem on any device. A fused back end overrides what it can do faster."""

    name = "torch"
    update = staticmethod(update)

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.problem = structure.problem
        self.batch = structure.batch

    def enter(self, z: Point, steps: Steps, chosen: np.ndarray) -> None:
        x = descend(self.problem, z.x, self.problem.A.adjoint(z.y), steps.primal(z.x))
        self.batch.assign(z.x, x, chosen)

    def advance(self, z: Point, block: Block) -> None:
        tau, sigma = block.steps.primal(z.x), block.steps.dual(z.y)
        schedule = [Step(tau, sigma, relaxation) for relaxation in block.relaxation.tolist()]
        age = block.age if block.anchor or block.mean else None
        dual_step = self.structure.dual_step
        with dual_step(z, block) if dual_step else nullcontext() as ascend:
            once = partial(update, ascend=ascend) if ascend else self.update
            results = iterate(self.problem, z, schedule, age, block.anchor, block.mean, once)
            for target, source in zip([*z, *(block.mean or ())], results, strict=True):
                self.batch.assign(target, source, block.active)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        return self.structure.sums(point, steps)
