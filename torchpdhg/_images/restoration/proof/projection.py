"""The exact projection of a dual point onto Σ Aᵀy = 0, on which the proof rests."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.restoration.proof.dual import Blocks, Dual
from torchpdhg._images.restoration.proof.metric import Metric
from torchpdhg._tensors import Parameter, to_host, value_range, widest_dtype

_ROUNDINGS = 256  # of the terms of Σ Aᵀy: a residual below this is rounding error
# An inverse loses the more, the larger the residual that is left to it. If the gap is the first
# number times too wide, conjugate gradients take over, in rounds that grow by the second, for as
# long as a round leaves at most the third of the gap.
_TOO_WIDE, _GROWTH, _PROGRESS = 2.0, 3, 0.7
# Without an inverse they may take this many times the steps, up to a limit. From the third number
# on, they give up if the fourth times their pace so far would not do.
_UNAIDED, _MOST_UNAIDED, _PATIENCE, _SPEED_UP = 50, 3000, 100, 2.0


def feasible_value(
    dual: Dual,
    metric: Metric,
    y: Blocks,
    objective: np.ndarray,
    goal: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """Return the value of a feasible point near y, or −∞ if about so many steps find none.

    Conjugate gradients would take many steps to the last digit. If a term's operator has an
    inverse, that term takes what they leave, and they stop as soon as that proves `goal`.
    """
    metric = metric.shrinkable()
    projection, bound = _Projection(dual, metric, y), np.full(len(goal), -math.inf)
    carriers = [
        (term.strength, block, term.inverse)
        for block, term in enumerate(dual.terms, start=1)
        if term.inverse is not None
        and len(term.inverse.normal_bound) == 1 + dual.variable.fields
        and value_range(metric.steps[block])[0] > 0
    ]
    if not carriers:
        is_exact = projection.advance(np.clip(_UNAIDED * steps, 0, _MOST_UNAIDED)) & (steps > 0)
        return np.where(is_exact, dual.value(projection.y)[0], bound)

    _, block, inverse = max(carriers, key=lambda carrier: carrier[0])
    nullity = math.prod(dual.task.grid.channel_shape) * len(inverse.normal_bound)
    going, count, aim = steps > 0, 0, objective - goal
    while going.any():
        projection.advance(count * going)
        is_exact = projection.advance((2 * nullity + 2) * going, within=inverse.null_part)
        y = list(projection.y)
        y[block] = y[block] - inverse.solve(projection.residual)
        value = dual.value(y)[0]
        gap, before = objective - value, objective - bound
        bound = np.where(going & is_exact, np.maximum(bound, value), bound)
        going &= is_exact & (gap > aim) & (count < steps)
        going &= gap < _PROGRESS * before if count else gap > _TOO_WIDE * aim
        count = max(_GROWTH * count, 2)
    return bound


class _Projection:
    """Conjugate gradients for the nearest point in the metric, in float64.

    Attributes:
        y: The point so far.
        residual: Σ Aᵀy.
    """

    def __init__(self, dual: Dual, metric: Metric, y: Blocks) -> None:
        self._dual, self._metric, self._batch = dual, metric, dual.batch
        self.y = [part.to(widest_dtype(part.device)) for part in y]
        self.residual = dual.adjoint(self.y)
        pairs = zip(self.y, dual.operators, strict=True)
        size = sum(np.sqrt(self._dot(part, part)) * A.norm() for part, A in pairs)
        self._rounding = _ROUNDINGS * torch.finfo(self.residual.dtype).eps * size

    def advance(
        self, steps: np.ndarray, within: Callable[[Tensor], Tensor] | None = None
    ) -> np.ndarray:
        """Say where at most so many steps cancel the residual, or its part `within` a subspace."""
        dual, metric, direction, previous = self._dual, self._metric, None, np.ones(len(steps))
        first = least = np.full(len(steps), math.inf)
        for step in range(int(steps.max()) + 1):
            part = self.residual if within is None else within(self.residual)
            length = np.sqrt(self._dot(part, part))
            is_exact, least = length <= self._rounding, np.minimum(least, length)
            first = length if step == 0 else first
            if step >= _PATIENCE:
                with np.errstate(all="ignore"):
                    reach = first * (least / first) ** (_SPEED_UP * steps / step)
                steps = np.where(reach > self._rounding, 0, steps)
            if not (going := ~is_exact & (step < steps)).any():
                break
            descent = metric.precondition(part) if within is None else part
            size = self._dot(descent, self.residual)
            if direction is not None:
                descent = descent + direction * self._ratio(size, previous, going, direction)
            direction, previous = descent, size
            moves = metric.weigh(dual.apply(direction))
            change = dual.adjoint(moves)
            curvature = self._dot(direction, change)
            *self.y, self.residual = (
                old - move * self._ratio(size, curvature, going, move)
                for old, move in zip([*self.y, self.residual], [*moves, change], strict=True)
            )
        return is_exact

    def _ratio(self, a: np.ndarray, b: np.ndarray, going: np.ndarray, x: Tensor) -> Parameter:
        return self._batch.spread(np.divide(a, b, out=np.zeros_like(a), where=going & (b > 0)), x)

    def _dot(self, a: Tensor, b: Tensor) -> np.ndarray:
        return to_host(self._batch.dot(a, b)).astype(float)
