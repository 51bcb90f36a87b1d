"""What the operators of image restoration share."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg._tensors import Shape
from torchpdhg.operators._base import LinearOperator

_POWER_STEPS = 6  # Each tightens the bound, for one product with A and one with Aᵀ.


class Spectrum(NamedTuple):
    """AᵀAx = synthesise(eigenvalues·analyse(x)), where the two transforms undo each other."""

    eigenvalues: Tensor
    analyse: Callable[[Tensor], Tensor]
    synthesise: Callable[[Tensor], Tensor]


class ImageOperator(LinearOperator):
    """An operator that works in the precision and on the device of whatever it is given.

    Its own parameters are constants: no gradient flows into them.
    """

    def __init__(
        self, in_shape: Sequence[int], out_shape: Sequence[int], spatial_dims: int, spare: int = 0
    ) -> None:
        """The first `spare` axes of both shapes are mere repetitions."""
        super().__init__(in_shape, out_shape)
        if 0 in self.in_shape:
            raise ValueError(f"the image is empty: its shape is {self.in_shape}")
        self.spatial_dims, self._spare = spatial_dims, spare
        self._constants: dict[Any, Any] = {}

    def tensors(self) -> list[Tensor]:
        return []

    def spectrum(self) -> Spectrum | None:
        """Internal: diagonalise AᵀA, if a fast transform does."""
        return None

    def repeated(self, leading: Shape) -> "ImageOperator":
        """Internal: the same operator with these axes in place of its spare ones."""
        twin = copy.copy(self)
        twin.in_shape = leading + self.in_shape[self._spare :]
        twin.out_shape = leading + self.out_shape[self._spare :]
        twin._spare = len(leading)
        return twin

    def constant(self, name: str, x: Tensor) -> Tensor:
        """Internal: the named attribute in the precision and on the device of `x`."""
        key = name, x.dtype, x.device
        if key not in self._constants:
            # A tensor made in inference mode could never serve a later, differentiated call.
            with torch.inference_mode(False):
                values = getattr(self, name)
                dtype = x.dtype.to_complex() if values.is_complex() else x.real.dtype
                self._constants[key] = values.to(dtype, copy=True).to(x.device)
        return self._constants[key]


class Repeated(LinearOperator):
    """Any operator applied along more leading axes, which then belong to one sample."""

    def __init__(self, inner: LinearOperator, leading: Shape) -> None:
        super().__init__(leading + inner.in_shape, leading + inner.out_shape)
        self.inner = inner

    def _apply(self, x: Tensor) -> Tensor:
        return self.inner.apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y)

    def _norm(self) -> float:
        return self.inner.norm()


@torch.no_grad()
def nonnegative_norm(A: LinearOperator) -> float:
    """Bound the norm of an operator without negative entries.

    No eigenvalue of AᵀA exceeds max (AᵀAv)/v for a positive v (Collatz and Wielandt), and power
    steps tighten that.
    """
    v, bound = torch.ones(A.in_shape, dtype=torch.float64, device="cpu"), math.inf
    for _ in range(_POWER_STEPS):
        image = A.adjoint(A.apply(v))
        bound = min(bound, float((image / v).max()))
        if bound <= 1.01 * float((image * v).sum() / v.square().sum()):
            break
        v = (image / bound).clamp(min=1e-6)
    return math.sqrt(bound) * (1 + 1e-6)


def refuse_channels_last(shape: Shape, spatial_dims: int) -> None:
    """Given an array's (H, W, 3), an operator would mix the colours and leave the columns alone."""
    if len(shape) > spatial_dims > 1 and shape[-1] in (3, 4) and shape[-spatial_dims - 1] > 4:
        raise ValueError(
            f"shape {shape} looks like a colour image with its channels last; leave the channels "
            "out of the shape, and pass channel_axis=-1 to restore"
        )
