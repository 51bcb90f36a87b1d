"""A function made of a user's callables."""

import math
from collections.abc import Callable

from torch import Tensor

from torchpdhg._tensors import Parameter
from torchpdhg.functions._base import Function


class Custom(Function):
    """A convex function h given by callables, which `prox_test` checks.

    Args:
        value: x ↦ h(x); in a batch, one value per sample.
        prox: (x, step) ↦ argmin_u h(u) + ‖u − x‖²/(2·step). Needed for f and g.
        conjugate: y ↦ h*(y). Without it `solve` proves no gap and stops on the residual.
        lipschitz: The Lipschitz constant of ∇h. Needed for f2, whose gradient comes from autograd.

    Example:
        >>> import torch
        >>> l1 = Custom(lambda x: x.abs().sum(), lambda x, step: x - x.clamp(-step, step))
        >>> l1.conjugate_prox(torch.tensor([-3.0, 0.5]), 2.0)
        tensor([-1.0000,  0.5000])
    """

    def __init__(
        self,
        value: Callable[[Tensor], Tensor],
        prox: Callable[[Tensor, Parameter], Tensor] | None = None,
        *,
        conjugate: Callable[[Tensor], Tensor] | None = None,
        lipschitz: float = math.inf,
    ) -> None:
        if not (callable(value) and all(f is None or callable(f) for f in (prox, conjugate))):
            raise TypeError("value, prox and conjugate must be callables")
        if not lipschitz >= 0:
            raise ValueError(f"lipschitz must not be negative, but is {lipschitz}")
        self._value, self._prox, self._conjugate = value, prox, conjugate
        self.lipschitz = float(lipschitz)

    @property
    def has_conjugate(self) -> bool:
        return self._conjugate is not None

    def value(self, x: Tensor) -> Tensor:
        return self._value(x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        result = (self._prox or super().prox)(x, step)
        if not isinstance(result, Tensor) or result.shape != x.shape:
            raise TypeError(f"prox must return a tensor of its argument's shape, {tuple(x.shape)}")
        return result

    def conjugate(self, y: Tensor) -> Tensor:
        return (self._conjugate or super().conjugate)(y)
