"""What the operators of image restoration share."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpdhg._tensors import Shape
from torchpdhg.operators._base import Combination, LinearOperator
from torchpdhg.operators._metric import DualMetric

T = TypeVar("T")

_POWER_STEPS = 6  # Each tightens the bound, for one product with A and one with Aᵀ.


class Spectrum(NamedTuple):
    """AᵀAx = synthesise(eigenvalues·analyse(x)), where the two transforms undo each other."""

    eigenvalues: Tensor
    analyse: Callable[[Tensor], Tensor]
    synthesise: Callable[[Tensor], Tensor]


class ImageOperator(LinearOperator):
    """An operator that works in the precision and on the device of whatever it is given."""

    def __init__(
        self, in_shape: Sequence[int], out_shape: Sequence[int], spatial_dims: int, spare: int = 0
    ) -> None:
        """The first `spare` axes of both shapes are mere repetitions."""
        super().__init__(in_shape, out_shape)
        if 0 in self.in_shape:
            raise ValueError(f"the image is empty: its shape is {self.in_shape}")
        self.spatial_dims, self._spare = spatial_dims, spare

    @cached_property
    def _constants(self) -> dict[Any, Any]:
        """What has been worked out so far. The copies that `repeated` makes share it."""
        return {}

    def norm(self) -> float:
        return self.derived("norm", self._current_norm)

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
        twin._spare, twin._constants = len(leading), self._constants
        return twin

    def constant(self, name: str, x: Tensor) -> Tensor:
        """Internal: the named attribute in the precision and on the device of `x`."""

        def convert() -> Tensor:
            values = getattr(self, name)
            dtype = (
                torch.promote_types(x.dtype, torch.complex64)
                if values.is_complex()
                else x.real.dtype
            )
            return values.to(dtype, copy=True).to(x.device)

        return self.derived((name, x.dtype, x.device), convert)

    def derived(self, key: Hashable, work: Callable[[], T]) -> T:
        """Internal: the result of some work, which is done once unless the operator is live."""
        if self._is_live:
            return work()
        if torch.compiler.is_compiling():  # It can read the cache, but not fill it.
            known = vars(self).get("_constants", {})
            return known[key] if key in known else work()
        if key not in self._constants:
            # A tensor made in inference mode could never serve a later, differentiated call.
            with torch.inference_mode(False):
                self._constants[key] = work()
        return self._constants[key]


class Repeated(Combination):
    """Any operator applied along more leading axes, which then belong to one sample."""

    def __init__(self, inner: LinearOperator, leading: Shape) -> None:
        super().__init__(leading + inner.in_shape, leading + inner.out_shape)
        self.inner = inner

    def _apply(self, x: Tensor) -> Tensor:
        return self.inner.apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y)

    def _norm(self) -> Any:
        return self.inner.recorded_norm()

    def _dual_metric(self) -> DualMetric | None:
        return self.inner._dual_metric()


def nonnegative_norm(
    A: LinearOperator, steps: int = _POWER_STEPS, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Bound the norm of an operator without negative entries.

    No eigenvalue of AᵀA exceeds max (AᵀAv)/v for a positive v (Collatz and Wielandt), and power
    steps tighten that.
    """
    v, bounds = torch.ones(A.in_shape, dtype=dtype, device="cpu"), []
    for _ in range(steps):
        image = A.adjoint(A.apply(v))
        bounds.append((image / v).max())
        bound = torch.stack(bounds).min()
        if bound <= 1.01 * (image * v).sum() / v.square().sum():
            break
        v = (image / bound).clamp(min=1e-6)
    return bound.sqrt() * (1 + max(1e-6, 1000 * torch.finfo(dtype).eps))


def refuse_channels_last(shape: Shape, spatial_dims: int) -> None:
    """Given an array's (H, W, 3), an operator would mix the colours and leave the columns alone."""
    if len(shape) > spatial_dims > 1 and shape[-1] in (3, 4) and shape[-spatial_dims - 1] > 4:
        raise ValueError(
            f"shape {shape} looks like a colour image with its channels last; leave the channels "
            "out of the shape, and pass channel_axis=-1 to restore"
        )
