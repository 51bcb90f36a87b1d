"""What the solver asks of a convex function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, Shape, tensors_among, widest_dtype

_ROUNDINGS = 8


class Function(ABC):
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
        from torchpdhg.functions._calculus import Translated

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
        from torchpdhg.functions._calculus import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: "Function") -> "Function":
        from torchpdhg.functions._calculus import add

        return add(self, other)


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


def check_function(value: object) -> None:
    if not isinstance(value, Function):
        raise TypeError(
            f"expected a torchpdhg function, not a {type(value).__name__}; wrap callables in "
            "functions.Custom"
        )


def broadcasts_to(shape: Shape, target: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def grouped(entries: Tensor, terms: Tensor) -> Tensor:
    """Sum one number per entry over the groups that `terms` stand for."""
    shape = terms.shape + (1,) * (entries.ndim - terms.ndim)
    return entries.sum_to_size(shape).reshape(terms.shape)


def rounding(x: Tensor) -> float:
    """The relative error that a projection or an average can leave in `x`."""
    return _ROUNDINGS * torch.finfo(x.dtype).eps


def vanishing_step(x: Tensor) -> float:
    """A step so small that a prox only projects onto the function's domain."""
    return math.sqrt(torch.finfo(x.dtype).tiny)


def indicator(inside: Tensor, x: Tensor) -> Tensor:
    """Return zero where `inside` and infinity elsewhere, in the precision of `x`."""
    return torch.zeros_like(inside, dtype=x.dtype).masked_fill(~inside, math.inf)


def ratio(size: Tensor, limit: Parameter) -> Tensor:
    """Return size/limit, with 0/0 = 0."""
    return torch.where(size > 0, size / limit, 0.0)


def clamp(x: Tensor, lower: Any, upper: Any) -> Tensor:
    """As `torch.clamp`, which in some releases loses the gradient of limits that are equal."""
    if torch.is_grad_enabled() and any(getattr(t, "requires_grad", False) for t in (lower, upper)):
        return torch.where(x < lower, lower, torch.where(x > upper, upper, x))
    return x.clamp(lower, upper)


def _differentiate(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        variable = x.detach().clone().requires_grad_()
        return torch.autograd.grad(function(variable).sum(), variable)[0]
