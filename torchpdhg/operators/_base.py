"""What the solver asks of a linear operator, and the operators that its arithmetic returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, overload

import torch
from torch import Tensor

from torchpdhg._checks import check_constant
from torchpdhg._parameters import Part, is_followed, tensors_in
from torchpdhg._precision import full_precision, is_autocast
from torchpdhg._tensors import Shape, as_shape, tensors_among
from torchpdhg.operators._metric import DualMetric
from torchpdhg.operators._norm import estimate_norm, recorded_estimate


class LinearOperator(Part, ABC):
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

    def _norm(self) -> Any:
        # This is a tensor only for `recorded_norm`; `norm` switches autograd off.
        return recorded_estimate(self) if self._is_followed() else estimate_norm(self).upper

    def _dual_metric(self) -> DualMetric | None:
        """Offer a preconditioner to a restoration. It is asked for often, so keep it."""
        return None

    def apply(self, x: Tensor) -> Tensor:
        """Return Ax: (..., *in_shape) to (..., *out_shape)."""
        self._check(x, self.in_shape, "takes")
        return _at_full_precision(self._apply, x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀy: (..., *out_shape) to (..., *in_shape)."""
        self._check(y, self.out_shape, "has an adjoint that takes")
        return _at_full_precision(self._adjoint, y)

    def norm(self) -> float:
        """Return an upper bound on ‖A‖₂ that is safe for step sizes, and exact where it is known.

        Without a formula it is exact for small operators. For large ones it is at most 2.1% too
        high, and too low with a probability under one in a million.
        """
        is_trained = any(tensor.requires_grad for tensor in self.tensors())
        return self._current_norm() if is_trained else self._known_norm

    @cached_property
    def _known_norm(self) -> float:
        return self._current_norm()

    @torch.no_grad()
    def _current_norm(self) -> float:
        return float(self._norm())

    def recorded_norm(self) -> Any:
        """Internal: `norm()`, as a tensor with its history if it depends on A's parameters."""
        return self._norm() if self._is_followed() else self.norm()

    def _is_followed(self) -> bool:
        return torch.is_grad_enabled() and is_followed(*tensors_in(self))

    def tensors(self) -> list[Tensor]:
        """Internal: the tensors that A holds, which decide a problem's precision and device."""
        members = vars(self).values()
        parts = [member for member in members if isinstance(member, LinearOperator)]
        return tensors_among(members) + [tensor for part in parts for tensor in part.tensors()]

    @property
    def T(self) -> "LinearOperator":
        """The adjoint Aᵀ, as an operator."""
        return Transposed(self)

    def __call__(self, x: Tensor) -> Tensor:
        return self.apply(x)

    @overload
    def __matmul__(self, other: Tensor) -> Tensor: ...

    @overload
    def __matmul__(self, other: "LinearOperator") -> "LinearOperator": ...

    def __matmul__(self, other: "Tensor | LinearOperator") -> "Tensor | LinearOperator":
        return Product(self, other) if isinstance(other, LinearOperator) else self.apply(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __mul__(self, factor: float) -> "LinearOperator":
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


class Combination(LinearOperator):
    def norm(self) -> float:
        return self._current_norm()  # The parts remember theirs, and know when they have changed.


class Transposed(Combination):
    def __init__(self, inner: LinearOperator) -> None:
        super().__init__(inner.out_shape, inner.in_shape)
        self.inner = inner

    def _apply(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.apply(y)

    def _norm(self) -> Any:
        return self.inner.recorded_norm()


class Scaled(Combination):
    def __init__(self, inner: LinearOperator, factor: float) -> None:
        super().__init__(inner.in_shape, inner.out_shape)
        if getattr(factor, "ndim", 0) or isinstance(factor, LinearOperator):
            raise TypeError("an operator's factor must be one number; to apply or compose, use @")
        check_constant("the factor", factor)
        self.inner, self.factor = inner, float(factor)
        if not math.isfinite(self.factor):
            raise ValueError(f"an operator's factor must be finite, but is {factor}")

    def _apply(self, x: Tensor) -> Tensor:
        return self.factor * self.inner.apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.factor * self.inner.adjoint(y)

    def _norm(self) -> Any:
        return abs(self.factor) * self.inner.recorded_norm()

    def _dual_metric(self) -> DualMetric | None:
        metric = self.inner._dual_metric()
        return metric and metric.times(self.factor)


class Product(Combination):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        extra = len(inner.out_shape) - len(outer.in_shape)
        if extra < 0 or inner.out_shape[extra:] != outer.in_shape:
            raise ValueError(f"{outer!r} cannot follow {inner!r}: their shapes do not meet")
        super().__init__(inner.in_shape, inner.out_shape[:extra] + outer.out_shape)
        self.outer, self.inner = outer, inner

    def _apply(self, x: Tensor) -> Tensor:
        return self.outer.apply(self.inner.apply(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _norm(self) -> Any:
        return self.outer.recorded_norm() * self.inner.recorded_norm()

    def _dual_metric(self) -> DualMetric | None:
        metric = self.outer._dual_metric()
        return metric and replace(metric.times(self.inner.norm()), normal=None)


class Sum(Combination):
    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        if (left.in_shape, left.out_shape) != (right.in_shape, right.out_shape):
            raise ValueError(f"{left!r} and {right!r} cannot be added: their shapes differ")
        super().__init__(left.in_shape, left.out_shape)
        self.left, self.right = left, right

    def _apply(self, x: Tensor) -> Tensor:
        return self.left.apply(x) + self.right.apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.left.adjoint(y) + self.right.adjoint(y)

    def _norm(self) -> Any:
        return self.left.recorded_norm() + self.right.recorded_norm()


def check_operator(value: object) -> None:
    if not isinstance(value, LinearOperator):
        raise TypeError(
            f"expected a LinearOperator, not a {type(value).__name__}; wrap a matrix in "
            "operators.Matrix, and a callable in operators.Custom"
        )


def _at_full_precision(product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    # The compiler cannot follow a change of the flags, so there it is left to the caller.
    if torch.compiler.is_compiling():
        with (
            torch.autocast(x.device.type, enabled=False) if is_autocast(x.device) else nullcontext()
        ):
            return product(x)
    with full_precision(x.device):
        return product(x)
