"""What the solver asks of a convex function, and the functions that its methods return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg._parameters import Part
from torchpdhg._tensors import (
    Parameter,
    Shape,
    as_parameter,
    broadcasts_to,
    like,
    tensors_among,
    widest_dtype,
)
from torchpdhg.functions._numerics import grouped, rounding, vanishing_step


class Function(Part, ABC):
    """A closed convex function h, and the base class of your own.

    A subclass defines `value` and `prox`, which `prox_test` checks. With `conjugate` too, `solve`
    can prove a gap. In a batch, `value` and `conjugate` return one number per sample. Tensors that
    are attributes decide a problem's precision and device.

    `h(x)` is the value. `c * h` for a number c > 0, `h + Linear(slope)`, `h.translated(offset)` and
    `Conjugate(h)` are functions again.

    Attributes:
        elementwise: Whether h is a sum over single entries and `prox` accepts one step per entry,
            which lets the solver precondition a matrix. False unless a subclass sets it.
        strong_convexity: The largest known μ for which h − μ/2·‖x‖² is convex; zero by default.
        lipschitz: The Lipschitz constant of ∇h, which f2 needs; infinite by default.

    Example:
        >>> class Nonnegative(Function):
        ...     def value(self, x):
        ...         return torch.where((x >= 0).all(), 0.0, torch.inf)
        ...     def prox(self, x, step):
        ...         return x.clamp(min=0)
        >>> Nonnegative().conjugate_prox(torch.tensor([-2.0, 3.0]), 1.0)
        tensor([-2.,  0.])
    """

    elementwise: bool = False
    strong_convexity: float = 0.0
    lipschitz: float = math.inf
    __array_ufunc__ = None  # A NumPy scalar times a function defers to `__rmul__`.

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """Return h(x), which is infinite outside the domain."""

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        """Return argmin_u h(u) + ‖u − x‖²/(2·step), shaped like `x`, which must stay unchanged.

        `step` is a positive float. In a batch, or if h is `elementwise`, it may be a tensor that
        broadcasts against `x`.
        """
        raise TypeError(f"{type(self).__name__} has no prox; define one, or pass it as f2 or g2")

    def conjugate(self, y: Tensor) -> Tensor:
        """Return h*(y) = sup_x ⟨x, y⟩ − h(x). A subclass may leave it out."""
        raise TypeError(f"{type(self).__name__} does not define its conjugate")

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        """Return the prox of step·h*; by default y − step·prox(y/step, 1/step), after Moreau."""
        return y - step * self.prox(y / step, 1 / step)

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∇h(x), shaped like `x`; by default from autograd."""
        return _differentiate(self.value, x)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        """Return ∇h*(y), which exists if h is strongly convex; by default from autograd."""
        return _differentiate(self.conjugate, y)

    def translated(self, offset: Any) -> "Function":
        """Return the function x ↦ h(x − offset). `offset` broadcasts against x."""
        return Translated(self, offset)

    @property
    def has_conjugate(self) -> bool:
        """Internal: whether `conjugate` can be called."""
        return type(self).conjugate is not Function.conjugate

    def terms(self, x: Tensor) -> Tensor:
        """Internal: terms that add up to h(x), each for one entry or one group of entries.

        Their shape is that of `x`, with the axes of a group of size 1, or left out at the end.
        """
        return torch.as_tensor(self.value(x), device=x.device)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        """Internal: terms that add up to h*(y)."""
        return torch.as_tensor(self.conjugate(y), device=y.device)

    def dual_excess(self, y: Tensor) -> Tensor:
        """Internal: terms whose maximum t, if it exceeds 1, brings y/t into the domain of h*."""
        return torch.zeros_like(y)

    def bregman(self, x: Tensor, base: Tensor, slope: Tensor) -> Tensor:
        """Internal: terms of h(x) − h(base) − ⟨slope, x − base⟩, for a subgradient at `base`."""
        at_x, at_base, move = self.terms(x), self.terms(base), x - base
        distance = at_x - at_base - grouped(slope * move, at_x)
        # Close to `base` the difference is rounding error, and only the curvature is known.
        noise = rounding(x) * (at_base.abs() + grouped((slope * base).abs(), at_x))
        curved = self.strong_convexity / 2 * grouped(move.square(), at_x)
        return torch.where(distance - curved > noise, distance, curved)

    def tensors(self) -> list[Tensor]:
        """Internal: the tensors that h holds, which decide a problem's precision and device."""
        members = vars(self).values()
        nested = [t for member in members if isinstance(member, Function) for t in member.tensors()]
        return tensors_among(members) + nested

    def check_shape(self, shape: Shape) -> None:
        """Internal: raise a ValueError if h cannot take an argument of this shape."""
        for member in vars(self).values():
            if isinstance(member, Function):
                member.check_shape(shape)

    def __call__(self, x: Tensor) -> Tensor:
        return self.value(x)

    def __mul__(self, factor: float) -> "Function":
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: "Function") -> "Function":
        if isinstance(other, Function) and hasattr(other, "__radd__"):  # as `Linear` has
            return other.__radd__(self)
        raise TypeError(
            "a sum of functions has no prox unless one is Linear; pass the second as f2 if it is "
            "smooth, or else as another g with an Identity operator"
        )


class Termwise(Function):
    """A function defined by its terms, whose tensors broadcast against its argument.

    It serves batches as it is, and its sums are taken in float64.
    """

    @abstractmethod
    def terms(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def conjugate_terms(self, y: Tensor) -> Tensor: ...

    def value(self, x: Tensor) -> Tensor:
        return self.terms(x).sum(dtype=widest_dtype(x.device))

    def conjugate(self, y: Tensor) -> Tensor:
        return self.conjugate_terms(y).sum(dtype=widest_dtype(y.device))

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        for name, member in vars(self).items():
            if isinstance(member, Tensor) and not broadcasts_to(tuple(member.shape), shape):
                raise ValueError(
                    f"the {name} of {type(self).__name__} has shape {tuple(member.shape)}, "
                    f"which does not broadcast to its argument's shape {shape}"
                )


class Derived(Termwise):
    def __init__(self, inner: Function) -> None:
        check_function(inner)
        self.inner = inner
        self.elementwise = inner.elementwise
        self.strong_convexity = inner.strong_convexity
        self.lipschitz = inner.lipschitz

    @property
    def has_conjugate(self) -> bool:
        return self.inner.has_conjugate


class Scaled(Derived):
    """factor·h(x), for a positive number `factor`."""

    def __init__(self, inner: Function, factor: float) -> None:
        super().__init__(inner)
        if getattr(factor, "ndim", 0) or isinstance(factor, Function):
            raise TypeError("a function's factor must be one number; give an array as its weight")
        self.factor = float(factor)
        if not 0 < self.factor < math.inf:
            raise ValueError(f"a function's factor must be positive and finite, but is {factor}")
        self.strong_convexity *= self.factor
        self.lipschitz *= self.factor

    def terms(self, x: Tensor) -> Tensor:
        return self.factor * self.inner.terms(x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self.inner.prox(x, step * self.factor)

    def gradient(self, x: Tensor) -> Tensor:
        return self.factor * self.inner.gradient(x)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self.factor * self.inner.conjugate_terms(y / self.factor)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self.factor * self.inner.conjugate_prox(y / self.factor, step / self.factor)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(y / self.factor)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self.inner.dual_excess(y / self.factor)


class Translated(Derived):
    """h(x − offset)."""

    def __init__(self, inner: Function, offset: Any) -> None:
        super().__init__(inner)
        self.offset = as_parameter(offset, "offset")

    def terms(self, x: Tensor) -> Tensor:
        return shifted_terms(self.inner, x, like(self.offset, x))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        offset = like(self.offset, x)
        return offset + self.inner.prox(x - offset, step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.inner.gradient(x - like(self.offset, x))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        terms = self.inner.conjugate_terms(y)
        return terms + grouped(y * like(self.offset, y), terms)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self.inner.conjugate_prox(y - step * like(self.offset, y), step)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(y) + like(self.offset, y)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self.inner.dual_excess(y)


def shifted_terms(function: Function, x: Tensor, offset: Any) -> Tensor:
    """Return the terms of h(x − offset), forgiving the rounding that the offset brought in."""
    shifted = x - offset
    nearest = function.prox(shifted, vanishing_step(x))
    close = (nearest - shifted).abs() <= rounding(x) * abs(offset)
    return function.terms(torch.where(close, nearest, shifted))


def check_function(value: object) -> None:
    if not isinstance(value, Function):
        raise TypeError(
            f"expected a torchpdhg function, not a {type(value).__name__}; wrap callables in "
            "functions.Custom"
        )


def _differentiate(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        variable = x.detach().clone().requires_grad_()
        return torch.autograd.grad(function(variable).sum(), variable)[0]
