"""The iteration in plain torch: the statement of the algorithm, and the oracle of every kernel.

Fercoq's Algorithm 1 is

    x̄ = prox_τf(x − τ∇f2(x) − τAᵀy)
    ȳ = prox_σg*(y − σ∇g2*(y) + σAx̄)
    x ← x̄ − τAᵀ(ȳ − y)
    y ← ȳ

Here it is entered at its second line, with z = (x̄, y) as the state. The iterates are the same.
In this state one step is firmly nonexpansive, so it may be over-relaxed or reflected.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.state import Point, Steps
from torchpdhg._saddle.structure import Structure
from torchpdhg._tensors import Parameter


@dataclass(frozen=True)
class Block:
    """A run of iterations. With ẑ the result of one step from z, iteration k does

        z ← ẑ + (relaxation[k] − 1)·(ẑ − z)
        z ← z + (anchor − z)/(age + k + 2)                  if there is an anchor
        mean ← mean + ((x̄, ȳ) − mean)/(age + k + 1)         if there is a mean

    Samples that are not `active` stay as they are.
    """

    steps: Steps
    active: np.ndarray
    relaxation: np.ndarray
    age: np.ndarray  # of each sample: the iterations since its last restart
    anchor: Point | None = None
    mean: Point | None = None


def descend(problem: Problem, x: Tensor, pull: Tensor, tau: Parameter) -> Tensor:
    """Run the first line of the algorithm; `pull` is Aᵀy."""
    slope = pull if problem.f2 is None else pull + problem.f2.gradient(x)
    return problem.f.prox(x - tau * slope, tau)


def step(
    problem: Problem, z: Point, pull: Tensor, tau: Parameter, sigma: Parameter
) -> tuple[Point, Tensor]:
    """Return ẑ and Aᵀŷ, given z and Aᵀy, at one product with A and one with Aᵀ."""
    drive = problem.A.apply(z.x)
    if problem.g2 is not None:
        drive = drive - problem.g2.conjugate_gradient(z.y)
    y = problem.g.conjugate_prox(z.y + sigma * drive, sigma)
    new_pull = problem.A.adjoint(y)
    x = z.x - tau * (new_pull - pull)
    return Point(descend(problem, x, new_pull, tau), y), new_pull


class Backend:
    """Runs any problem on any device. A fused back end overrides what it can do faster."""

    name = "torch"

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.problem = structure.problem
        self.batch = structure.batch

    def enter(self, z: Point, steps: Steps, chosen: np.ndarray) -> None:
        """Turn the paper's (x, y) into the state (x̄, y), in place, for the chosen samples."""
        x = descend(self.problem, z.x, self.problem.A.adjoint(z.y), steps.primal(z.x))
        self.batch.assign(z.x, x, chosen)

    def advance(self, z: Point, block: Block) -> None:
        """Run a block of iterations on z, and on the block's mean, in place."""
        problem, batch, anchor, mean = self.problem, self.batch, block.anchor, block.mean
        tau, sigma = block.steps.primal(z.x), block.steps.dual(z.y)
        # Aᵀy goes through the same combinations as y, which saves its product.
        state = [z.x, z.y, problem.A.adjoint(z.y)]
        anchors = [] if anchor is None else [*anchor, problem.A.adjoint(anchor.y)]
        means = [] if mean is None else list(mean)
        ages = [batch.spread(block.age, part) for part in state] if anchors or means else []
        for k, relaxation in enumerate(block.relaxation.tolist()):
            (x, y), pull = step(problem, Point(*state[:2]), state[2], tau, sigma)
            if means:
                means = _move(means, [state[0], y], ages[:2], k + 1)
            new = [x, y, pull]
            if relaxation != 1:
                new = [torch.lerp(a, b, 1 - relaxation) for a, b in zip(new, state, strict=True)]
            state = _move(new, anchors, ages, k + 2) if anchors else new
        for target, source in zip([*z, *(mean or ())], state[:2] + means, strict=True):
            batch.assign(target, source, block.active)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        """Return the structure's `sums`; the rows of samples that are not active are arbitrary."""
        return self.structure.sums(point, steps)


def _move(parts: list[Tensor], goals: list[Tensor], ages: list[Parameter], k: int) -> list[Tensor]:
    triples = zip(parts, goals, ages, strict=True)
    return [torch.lerp(part, goal, 1 / (age + k)) for part, goal, age in triples]
