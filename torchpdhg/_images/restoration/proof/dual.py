"""The dual of an image task, with the fidelity and the bounds as blocks beside the regulariser.

min_x Σ h(Ax)  ≥  −Σ h*(y)  for every y with Σ Aᵀy = 0.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Batch
from torchpdhg._images.restoration.proof.transforms import Transforms
from torchpdhg._images.task import Task
from torchpdhg._tensors import like, tensor_like, to_host
from torchpdhg.functions import Box
from torchpdhg.functions._numerics import rounding
from torchpdhg.operators import Identity

Blocks = list[Tensor]
# A function of the user's does not say how far y is outside the domain of its conjugate. Then y is
# shrunk by margins that grow from the first number by the second, which may lose that factor.
_LEAST_MARGIN, _MARGIN_GROWTH = 1e-9, 4.0


class Dual:
    """The blocks are the fidelity, the regulariser's terms, and then any bounds.

    It works in the precision of its arguments, and returns numbers per sample on the host.

    Args:
        x: The iterate, which tells which bounds have a multiplier.
        sigma: The dual step of each sample, which tells what is a short step.
        unbounded: The samples whose bounds are left out, which can only lower the optimum.
    """

    def __init__(
        self,
        task: Task,
        x: Tensor,
        sigma: np.ndarray,
        unbounded: np.ndarray,
        transforms: Transforms,
    ) -> None:
        self.transforms = transforms
        self.task, self.batch, self._x, self._sigma = task, Batch(task.grid.batch_shape), x, sigma
        self.variable, self.terms = task.regularizer.terms(task.grid, task.weight)
        identity = Identity(task.grid.shape)
        self.K = transforms.operator(task.operator) if task.operator else identity
        self.functions = [task.fidelity.function(task.data_weight, task.data)]
        self.functions += [term.function for term in self.terms]
        self.operators = [self.variable.extend(self.K), *(term.operator for term in self.terms)]
        if task.bounds is not None:
            self.functions.append(self._touched(task.bounds, unbounded))
            self.operators.append(self.variable.extend(identity))

    def _touched(self, bounds: Box, unbounded: np.ndarray) -> Box:
        """Keep the bounds that x lies on, since only those have a multiplier."""
        image = self.variable.image(self._x)
        counts = self.batch.spread(1.0 - unbounded, image) > 0
        lower, upper = tensor_like(bounds.lower, image), tensor_like(bounds.upper, image)
        return Box(
            lower.where((image <= lower) & counts, -math.inf),
            upper.where((image >= upper) & counts, math.inf),
        )

    def apply(self, x: Tensor) -> Blocks:
        return [A.apply(x) for A in self.operators]

    def adjoint(self, y: Blocks) -> Tensor:
        first, *others = (A.adjoint(part) for A, part in zip(self.operators, y, strict=True))
        return sum(others, first)

    def total(self, terms: Iterable[Tensor]) -> np.ndarray:
        first, *others = map(self.batch.sum, terms)
        return to_host(sum(others, first)).astype(float)

    def value(self, y: Blocks) -> tuple[np.ndarray, np.ndarray]:
        """Return −Σ h*(t·y) and t, for about the largest t ≤ 1 that makes it finite."""
        batch, pairs = self.batch, list(zip(self.functions, y, strict=True))
        excesses = [batch.flatten(h.dual_excess(part)).amax(1) for h, part in pairs]
        excess = to_host(torch.stack(excesses).amax(0)).astype(float).clip(min=1)
        value, share = np.full(batch.size, -math.inf), np.zeros(batch.size)
        margin = rounding(y[0])
        while margin < 1 and (pending := np.isneginf(value) & np.isfinite(excess)).any():
            share = np.where(pending, (1 - margin) / excess, share)
            shrunk = (h.conjugate_terms(part * batch.spread(share, part)) for h, part in pairs)
            value = np.where(pending, -self.total(shrunk), value)
            margin = max(_MARGIN_GROWTH * margin, _LEAST_MARGIN)
        return np.where(np.isfinite(value), value, -math.inf), share

    def nearest(self, block: int, y: Tensor) -> Tensor:
        """Project onto the domain of a conjugate, by its prox with a step of rounding size."""
        # The fidelity's y is amplified by K, and so would be the error of a step.
        sigma = self._sigma / max(self.K.norm(), 1.0) ** 2 if block == 0 else self._sigma
        step = self.batch.spread(torch.finfo(y.dtype).eps * sigma, y)
        return self.functions[block].conjugate_prox(y, step)

    def completed(self, known: Blocks, fit: Tensor) -> Blocks:
        """Add the blocks that the iteration has no variable for, since it takes their prox."""
        task, y, image = self.task, list(known), self.variable.image(self._x)
        if len(y) == len(self.terms):
            slope = like(task.data_weight, fit) * task.fidelity.derivative(fit, task.data)
            y.insert(0, slope.to(image.dtype))
        if task.operator is not None and task.bounds is None:
            return y
        pairs = zip(self.terms, y[1:], strict=True)
        first, *others = (term.operator.adjoint(part) for term, part in pairs)
        rest = -self.variable.image(sum(others, first))
        if task.operator is None:
            # The fidelity takes what the regulariser leaves, unless a bound takes a share of it.
            share = rest
            if task.bounds is not None:
                share = y[0].where(
                    (self.nearest(-1, rest - y[0]) != 0) & (image != task.data), rest
                )
            y[0] = self.nearest(0, share)
        return y if task.bounds is None else [*y, self.nearest(-1, rest - self.K.adjoint(y[0]))]
