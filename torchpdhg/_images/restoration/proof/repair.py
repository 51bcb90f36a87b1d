"""Finds a feasible dual point near an iterate's.

A feasible y lies in two sets: the subspace Σ Aᵀy = 0, and the domain of the conjugates, which for
TV is a ball at each pixel. Shrinking y keeps it in the subspace and brings it into the balls, but
the worst pixel sets the price for all. So Douglas-Rachford steps between the two sets come first.
They need not be exact, since only the last projection onto the subspace enters the proof.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
import torch

from torchpdhg._images.restoration.proof.dual import Blocks, Dual
from torchpdhg._images.restoration.proof.metric import Metric, choose_metric
from torchpdhg._images.restoration.proof.primal import Primal
from torchpdhg._images.restoration.proof.projection import feasible_value
from torchpdhg._tensors import widest_dtype

_RELAXATION = 1.5  # A third fewer steps than without. Near 2 the point drifts, and proves less.
# A look at the value costs about a step. The first comes after so many, and the gaps then grow.
_FIRST_LOOK, _LOOK_GROWTH = 6, 1.5
# The exact projection loses this many times what a look expects. A failure raises the factor, but
# at most to the second number, since the projection itself may have been at fault.
_OPTIMISM, _MOST_OPTIMISM = 1.3, 5.0


class Outcome(NamedTuple):
    """What a search found for each sample."""

    bound: np.ndarray  # proven, or −∞
    estimate: np.ndarray  # of the bound, also where that was not worth proving
    is_exhausted: np.ndarray  # More steps might have reached the goal.
    has_failed: np.ndarray  # A projection was tried, and found no feasible point.


def search(
    dual: Dual, primal: Primal, known: Blocks, goal: np.ndarray, steps: np.ndarray, must: np.ndarray
) -> Outcome:
    """Try to prove `goal` in at most so many steps, from the iterate's dual variables.

    Where that looks hopeless the exact projection is spared, unless a sample `must` have a bound.
    """
    y = dual.completed(known, primal.products[0])
    metric, products = choose_metric(dual, y), [Ax.to(y[0].dtype) for Ax in primal.products]

    def estimated(y: Blocks) -> np.ndarray:
        """The value of a y near the subspace, where x stands in for the solution in ⟨Aᵀy, x⟩."""
        value, share = dual.value(y)
        return value + share * dual.total(map(torch.mul, y, products))

    bound = estimate = np.full(len(goal), -math.inf)
    going, optimism = steps > 0, np.full(len(goal), _OPTIMISM)
    is_exhausted = was_projected = np.zeros_like(going)
    for step, inside, near in _douglas_rachford(dual, metric, y):
        # What moving y has cost stays lost. What shrinking it costs falls with more steps.
        best, guess = estimated(inside), estimated(near)
        loss = np.maximum(best - guess, 0)
        estimate = np.where(going, np.fmax(best - optimism * loss, bound), estimate)
        is_last = (step >= steps) | ~(best >= goal)
        if (chosen := going & ((estimate >= goal) | (is_last & must))).any():
            # A bound that is hopeless anyway may be twice as far off as it looks.
            aim = np.where(estimate >= goal, goal, 2 * estimate - primal.objective)
            value = feasible_value(dual, metric, near, primal.objective, aim, steps * chosen)
            bound, was_projected = np.maximum(bound, value), was_projected | chosen
            estimate = np.where(chosen, bound, estimate)
            with np.errstate(all="ignore"):
                found = np.fmax((best - value) / loss, 1).clip(max=_MOST_OPTIMISM)
            optimism = np.where(chosen, found, optimism)
            going &= ~(chosen & np.isneginf(value))
        going &= bound < goal
        is_exhausted = is_exhausted | (going & is_last & (best >= goal))
        if not (going := going & ~is_last).any():
            break
    return Outcome(bound, estimate, is_exhausted, was_projected & np.isneginf(bound))


def _douglas_rachford(
    dual: Dual, metric: Metric, y: Blocks
) -> Iterator[tuple[int, Blocks, Blocks]]:
    """Yield the count of steps now and then, with a point in the domain and one near the subspace.

    M stands in for Σ AᵀWA in the projection, which converges all the same (Bredies and Sun).
    """
    inside, y = y, [part.clone() for part in y]
    past, look = [torch.zeros_like(part) for part in y], _FIRST_LOOK
    # In float32 an operator can be off by more than the tolerance, as a nonuniform FFT is. That
    # error hardly changes as y moves, so it is measured once.
    residual = dual.adjoint(y)
    wide = widest_dtype(residual.device)
    exact = residual if residual.dtype == wide else dual.adjoint([part.to(wide) for part in y])
    error = (exact - residual).to(residual.dtype)
    for step in count():
        residual = dual.adjoint(y) if step else residual
        moves = metric.weigh(dual.apply(metric.precondition(residual + error)))
        if step == look:
            parts = zip(map(torch.sub, y, moves), inside, metric.two_sided, strict=True)
            yield step, inside, [a if kept is None else b.lerp(a, kept) for a, b, kept in parts]
            look = math.ceil(_LOOK_GROWTH * look)
        inside = []
        for block, (part, total, move) in enumerate(zip(y, past, moves, strict=True)):
            inside.append(dual.nearest(block, (part - total).sub_(move, alpha=2)))
            part.lerp_(inside[-1], _RELAXATION)
            total.add_(move, alpha=_RELAXATION)
