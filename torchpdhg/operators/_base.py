"""What the solver asks of a linear operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import overload

import torch
from torch import Tensor

from torchpdhg._tensors import Shape, as_shape, tensors_among


class LinearOperator(ABC):
    """A linear map A between real tensors, and the base class of your own.

    `A(x)` or `A @ x` applies A. Operators combine with `@`, `+`, `-`, and with `*` or `/` by a
    number.

    A subclass passes its shapes to `super().__init__`, and defines `_apply(x)` and `_adjoint(y)`,
    which `dot_test` checks. Both must leave their argument unchanged, and treat any further leading
    axes as a batch. It may define `_norm()` to return an upper bound on ‖A‖₂. Tensors that are
    attributes decide a problem's precision and device.

    Args:
        in_shape: The shape of one x.
        out_shape: The shape of one Ax.

    Attributes:
        in_shape: The shape of one x, as a tuple.
        out_shape: The shape of one Ax, as a tuple.

    Example:
        >>> from torchpdhg.operators import Gradient, Identity
        >>> D = Gradient((3,))
        >>> (Identity((3,)) + 2 * D.T @ D)(torch.tensor([0.0, 1.0, 0.0]))
        tensor([-2.,  5., -2.])
    """

    __array_ufunc__ = None  # A NumPy scalar times an operator defers to `__rmul__`.

    def __init__(self, in_shape: int | Sequence[int], out_shape: int | Sequence[int]) -> None:
        self.in_shape = as_shape(in_shape)
        self.out_shape = as_shape(out_shape)

    @abstractmethod
    def _apply(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _adjoint(self, y: Tensor) -> Tensor: ...

    def _norm(self) -> float:
        from torchpdhg.operators._norm import estimate_norm

        return estimate_norm(self).upper

    def apply(self, x: Tensor) -> Tensor:
        """Return Ax: (..., *in_shape) to (..., *out_shape)."""
        self._check(x, self.in_shape, "takes")
        return _without_autocast(self._apply, x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀy: (..., *out_shape) to (..., *in_shape)."""
        self._check(y, self.out_shape, "has an adjoint that takes")
        return _without_autocast(self._adjoint, y)

    def norm(self) -> float:
        """Return an upper bound on ‖A‖₂ that is safe for step sizes, and exact where it is known.

        Without a formula it is exact for small operators. For large ones it is at most 2.1% too
        high, and too low with a probability under one in a million.
        """
        return self._known_norm

    @cached_property
    def _known_norm(self) -> float:
        return self._norm()

    def tensors(self) -> list[Tensor]:
        """Internal: the tensors that A holds, which decide a problem's precision and device."""
        members = vars(self).values()
        parts = [member for member in members if isinstance(member, LinearOperator)]
        return tensors_among(members) + [tensor for part in parts for tensor in part.tensors()]

    @property
    def T(self) -> "LinearOperator":
        """The adjoint Aᵀ, as an operator."""
        from torchpdhg.operators._algebra import Transposed

        return Transposed(self)

    def __call__(self, x: Tensor) -> Tensor:
        return self.apply(x)

    @overload
    def __matmul__(self, other: Tensor) -> Tensor: ...

    @overload
    def __matmul__(self, other: "LinearOperator") -> "LinearOperator": ...

    def __matmul__(self, other: "Tensor | LinearOperator") -> "Tensor | LinearOperator":
        from torchpdhg.operators._algebra import Product

        return Product(self, other) if isinstance(other, LinearOperator) else self.apply(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        from torchpdhg.operators._algebra import Sum

        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __mul__(self, factor: float) -> "LinearOperator":
        from torchpdhg.operators._algebra import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def __repr__(self) -> str:
        return f"<{type(self).__name__} from {self.in_shape} to {self.out_shape}>"

    def _check(self, tensor: Tensor, shape: Shape, verb: str) -> None:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{self!r} {verb} a torch tensor, not a {type(tensor).__name__}")
        if not (tensor.is_floating_point() or tensor.is_complex()):
            raise TypeError(f"{self!r} {verb} floats, not {tensor.dtype}; convert the tensor")
        if tensor.ndim < len(shape) or tensor.shape[tensor.ndim - len(shape) :] != shape:
            raise ValueError(
                f"{self!r} {verb} shapes that end in {shape}, not {tuple(tensor.shape)}"
            )


def check_operator(value: object) -> None:
    if not isinstance(value, LinearOperator):
        raise TypeError(
            f"expected a LinearOperator, not a {type(value).__name__}; wrap a matrix in "
            "operators.Matrix, and a callable in operators.Custom"
        )


def _without_autocast(product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """In half precision an operator would miss its norm and fail the dot test."""
    kind = x.device.type
    if not (torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)):
        return product(x)
    with torch.autocast(kind, enabled=False):
        return product(x)


def placement(tensors: Iterable[Tensor]) -> tuple[torch.dtype | None, torch.device | None]:
    """Return the precision and the device that some tensors call for, where they do."""
    sized = [tensor for tensor in tensors if tensor.ndim or tensor.device.type != "cpu"]
    devices = {tensor.device for tensor in sized}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"the tensors are on different devices ({names}); move them to one")
    floats = {tensor.dtype for tensor in sized if tensor.is_floating_point()}
    dtype = torch.float64 if torch.float64 in floats else torch.float32 if floats else None
    return dtype, next(iter(devices), None)


def random_tensor(operator: LinearOperator, shape: Shape, generator: torch.Generator) -> Tensor:
    """Draw a Gaussian tensor in the precision and on the device that an operator works with."""
    dtype, device = placement(operator.tensors())
    return torch.randn(shape, generator=generator, dtype=dtype or torch.float64, device="cpu").to(
        device
    )
