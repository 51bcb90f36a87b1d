"""What the image functions ask of a regulariser, and the sums that its arithmetic returns."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg._layout import read_layout, to_working
from torchpdhg._parameters import Part
from torchpdhg._tensors import Parameter, Shape, product
from torchpdhg.functions import L21, Function, Huber
from torchpdhg.functions._base import Derived, check_function
from torchpdhg.functions._weighted import WeightedSum, weighted
from torchpdhg.operators import LinearOperator
from torchpdhg.operators._dot_test import verified_operator
from torchpdhg.operators._imaging import Repeated
from torchpdhg.regularizers._grid import Grid
from torchpdhg.regularizers._inverse import Inverse, inverse_of
from torchpdhg.regularizers._value import value_of
from torchpdhg.regularizers._variable import Variable


class StepScales(NamedTuple):
    """The square roots of the factors of a regulariser's steps, and the norms that they give."""

    norm: float  # of the scaled operator
    image_norm: float  # of the operator on the image alone
    fields: Sequence[float] = ()  # of τ, for each auxiliary field
    planes: Sequence[float] = ()  # of σ, for each plane of the output; none if they are all one


class Term(NamedTuple):
    """One summand of a regulariser, as function(operator(variable))."""

    regularizer: "Regularizer"
    function: Function  # with the weight in it
    operator: LinearOperator
    weight: Parameter  # the task's, times this summand's factor, with the image's axes
    strength: float  # the multiple of TV that is about as strong, which sizes the steps
    scales: StepScales
    inverse: Inverse | None


class Regularizer(Part, ABC):
    """R(x) = function(operator(x)), and the base class of your own.

    A subclass defines `function`, and `operator` unless that is the gradient. It then works in
    `denoise`, `restore`, the layer and `unroll`. `R + S` and `c * R`, for a number c ≥ 0, are
    regularisers again, and `weight` multiplies the whole.

    `R(x)` is the value of each sample. It takes an image and `channel_axis`, `joint_channels`,
    `spatial_dims` and `spacing` as `denoise` does, so (B, C, H, W) gives (B,). Of a tensor it is a
    loss, whose gradient is finite also where x is flat.

    Attributes:
        couples_channels: Whether it needs all channels at once, which are then solved together.
            False by default.
        preserves_range: Whether clipping each channel to an interval never raises R(x); if it
            couples the channels, they share the interval. A denoised image then lies in the range
            of the data, which makes the proof quicker. False by default, and never inherited, since
            a wrong True would make the proof false.

    Example:
        >>> import torch
        >>> from torchpdhg.functions import SquaredL2
        >>> class Tikhonov(Regularizer):
        ...     def function(self, grid):
        ...         return SquaredL2()
        >>> (3 * Tikhonov())(torch.tensor([[0.0, 2.0]]))
        tensor(6.)
    """

    couples_channels: bool = False
    preserves_range: bool = False
    __array_ufunc__ = None  # A NumPy scalar times a regulariser defers to `__rmul__`.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.preserves_range = vars(cls).get("preserves_range", False)

    @abstractmethod
    def function(self, grid: Grid) -> Function:
        """Return the convex function, which needs a prox. The weight is applied to it later."""

    def operator(self, grid: Grid) -> LinearOperator:
        """Return a linear operator that takes `grid.shape`; by default `grid.gradient`."""
        return grid.gradient

    @property
    def is_constant(self) -> bool:
        """Internal: whether it holds only plain values, and nothing that belongs to one sample."""
        return all(_is_plain(tuple(vars(part).values())) for _, part in self.summands())

    def coupled_axes(self, spatial_dims: int) -> int:
        """Internal: how many of the image's last axes it needs at once."""
        return spatial_dims + self.couples_channels

    def field_count(self, grid: Grid) -> int:
        """Internal: the auxiliary fields that the operator takes beside the image."""
        return 0

    def step_scales(self, operator: LinearOperator) -> StepScales:
        """Internal: how the steps are shared out, given this regulariser's operator."""
        return StepScales(operator.norm(), operator.norm())

    def variable(self, grid: Grid) -> Variable:
        """Internal: how the solver's variable holds the image and the fields of all summands."""
        return Variable(grid, sum(part.field_count(grid) for _, part in self.summands()))

    def summands(self) -> list[tuple[float, "Regularizer"]]:
        """Internal: the regularisers that this one is the sum of, each with its factor."""
        return [(1.0, self)]

    def terms(self, grid: Grid, weight: Parameter) -> tuple[Variable, list[Term]]:
        """Internal: state weight·R on a grid. A weight that is a tensor has the image's axes."""
        variable, terms, first = self.variable(grid), [], 1
        for factor, part in self.summands():
            fields, own = part.field_count(grid), product(factor, weight)
            h, A = part._stated_on(grid)
            scales = part.step_scales(A)
            strength = factor * (scales.image_norm or 1.0) / (grid.gradient.norm() or 1.0)
            if isinstance(h, WeightedSum) and isinstance(h.weight, float):
                strength *= h.weight
            h = weighted(h, part._weight_for(own, grid, A.out_shape))
            h.check_shape(grid.batch_shape + A.out_shape)
            inverse = inverse_of(A, grid)
            A = variable.extend(A, first, fields)
            terms.append(Term(part, h, A, own, strength, scales, inverse))
            first += fields
        return variable, terms

    def _stated_on(self, grid: Grid) -> tuple[Function, LinearOperator]:
        h, A = self.function(grid), verified_operator(self.operator(grid))
        check_function(h)
        if A.in_shape != Variable(grid, self.field_count(grid)).shape:
            raise ValueError(
                f"the operator of {type(self).__name__} takes shape {A.in_shape}, but the image "
                f"has shape {grid.shape}; build it for that shape"
            )
        h = _counted_from_the_end(h, A)
        h.check_shape(grid.batch_shape + A.out_shape)
        return h, A

    def _weight_for(self, weight: Parameter, grid: Grid, output: Shape) -> Parameter:
        """Give a weight the axes of the operator's output, where those are channels or pixels."""
        if not isinstance(weight, Tensor):
            return weight
        name, dims, samples = type(self).__name__, grid.spatial_dims, len(grid.batch_shape)
        channels, pixels = weight.shape[samples:-dims], weight.shape[-dims:]
        joint = len(grid.norm_axes) > 1
        if math.prod(channels[-1:]) > 1 and (joint or self.coupled_axes(dims) > dims):
            cause = "joint_channels" if joint else name
            raise ValueError(f"with {cause}, all channels share one weight; give it once")
        head = channels if output[: len(channels)] == grid.channel_shape else ()
        tail = pixels if output[len(head) :][-dims:] == grid.spatial_shape else ()
        if math.prod((*head, *tail)) != math.prod((*channels, *pixels)):
            raise ValueError(
                f"the operator of {name} returns shape {output}, which has no place for a weight "
                "per pixel or per channel; give one weight per sample"
            )
        ones = (1,) * (len(output) - len(head) - len(tail))
        return weight.reshape((*weight.shape[:samples], *head, *ones, *tail))

    def __call__(
        self,
        image: Any,
        *,
        channel_axis: int | None = None,
        joint_channels: bool = False,
        spatial_dims: int = 2,
        spacing: float | Sequence[float] | None = None,
    ) -> Any:
        pixels, layout = read_layout(image, channel_axis, spatial_dims)
        grid = Grid.of(layout, spacing, joint_channels, self.coupled_axes(spatial_dims))
        x = to_working(pixels, None, pixels.device, recorded=True)
        values = [
            factor * value_of(*part._stated_on(grid), Variable(grid, part.field_count(grid)), x)
            for factor, part in self.summands()
        ]
        total = sum(values[1:], values[0]).reshape(*layout.sample_shape, -1).sum(-1).to(x.dtype)
        return total if isinstance(image, Tensor) else total.numpy()[()]

    def __add__(self, other: "Regularizer") -> "Regularizer":
        if not isinstance(other, Regularizer):
            raise TypeError(f"only a regulariser can be added to a regulariser, not {other!r}")
        return Sum(self.summands() + other.summands())

    def __radd__(self, other: Any) -> "Regularizer":
        return self if isinstance(other, int) and other == 0 else self + other  # as `sum` starts

    def __mul__(self, factor: float) -> "Regularizer":
        if not isinstance(factor, int | float | Real):
            raise TypeError(
                f"a regulariser's factor must be a plain number, not a {type(factor).__name__}; "
                "pass a map, or a tensor that needs a gradient, as the weight"
            )
        if not 0 <= factor < math.inf:
            raise ValueError(f"a regulariser's factor must be finite, zero or more, not {factor}")
        return Sum([(float(factor) * own, part) for own, part in self.summands()])

    __rmul__ = __mul__

    def __repr__(self) -> str:
        shown = (
            f"{k}={v!r}"
            for k, v in vars(self).items()
            if not (isinstance(v, Tensor) or k[0] == "_")
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class Sum(Regularizer):
    """Σ factor·part. Each part is a block of the problem, with its own dual variable and step."""

    def __init__(self, parts: list[tuple[float, Regularizer]]) -> None:
        self.parts = [pair for pair in parts if pair[0]] or parts[:1]
        self.preserves_range = all(part.preserves_range for _, part in self.parts)

    def function(self, grid: Grid) -> Function:
        raise TypeError("a sum has one function for each of its parts; ask those")

    def coupled_axes(self, spatial_dims: int) -> int:
        return max(part.coupled_axes(spatial_dims) for _, part in self.parts)

    def summands(self) -> list[tuple[float, Regularizer]]:
        return list(self.parts)

    def __repr__(self) -> str:
        return " + ".join(repr(part) if c == 1 else f"{c:g} * {part!r}" for c, part in self.parts)


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def _counted_from_the_end(h: Function, A: LinearOperator) -> Function:
    """Take a norm's `dim` for an axis of the operator's output, whatever batch is before that."""
    if isinstance(h, Derived):
        h = copy.copy(h)
        h.inner = _counted_from_the_end(h.inner, A)
    elif isinstance(h, L21 | Huber) and max(h.dim, default=-1) >= 0:
        output = (A.inner if isinstance(A, Repeated) else A).out_shape
        h.with_parameters(weight=1.0, offset=0.0).check_shape(output)
        dim = tuple(axis % len(output) - len(output) for axis in h.dim)
        return h.with_parameters(dim=dim, _dim_is_given=True)
    return h
