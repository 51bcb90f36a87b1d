"""The choices that denoising and restoration share, and the `Problem` that they make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._checks import check_choice
from torchpdhg._core.problem import Problem
from torchpdhg._images.backends import for_restoration
from torchpdhg._images.restoration import Restoration
from torchpdhg._images.restoration.least_squares import LeastSquares
from torchpdhg._images.restoration.second_order import BothOrders, OnImage
from torchpdhg._layout import FULL_SCALE, Layout
from torchpdhg._tensors import Parameter, Shape
from torchpdhg.functions import L1, L21, Box, Function, Huber, Poisson, SquaredL2, Zero
from torchpdhg.functions._bounded import Bounded, Fidelity
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators._imaging import ImageOperator
from torchpdhg.operators._second_order import OfImage, SecondOrder

FIDELITIES = ("l1", "l2", "huber", "poisson")
REGULARIZERS = ("tv", "anisotropic_tv", "huber_tv", "tgv")
FIDELITY_DELTA, REGULARIZER_DELTA, TGV_RATIO = 0.05, 0.01, 2.0
_UNSCALED: dict[str, type[Fidelity]] = {"l1": L1, "l2": SquaredL2, "poisson": Poisson}


class ImageProblem(Problem):
    """A `Problem` that remembers what weight="auto" found: one number per sample, or None."""

    weight: np.ndarray | None = None
    noise: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Model:
    """The arguments of `restore` of these names, checked once."""

    fidelity: str
    regularizer: str
    bounds: Any
    fidelity_delta: float
    regularizer_delta: float
    tgv_ratio: float
    joint_channels: bool
    spacing: float | Sequence[float] | None

    def __post_init__(self) -> None:
        check_choice("fidelity", self.fidelity, FIDELITIES)
        check_choice("regularizer", self.regularizer, REGULARIZERS)
        for name in "fidelity_delta", "regularizer_delta", "tgv_ratio":
            value = getattr(self, name)
            if not (isinstance(value, float | Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be a positive number, but is {value!r}")
        if self.fidelity == "poisson":
            box = read_bounds(self.bounds)
            if box is not None and box.upper <= 0:
                raise ValueError(f"'poisson' needs positive values; raise bounds={self.bounds}")

    def check_units(self, pixels: Tensor) -> None:
        """Refuse bounds in grey levels for an image whose white is one."""
        box, white = read_bounds(self.bounds), FULL_SCALE.get(pixels.dtype)
        if box and white and (box.lower > 1 or 1 < box.upper < white):
            raise ValueError(
                f"8-bit and 16-bit pixels stand for [0, 1], so bounds={self.bounds} lie beyond "
                f"white; divide them by {white}"
            )

    @property
    def is_plain(self) -> bool:
        """Whether, without an operator, `Denoising` recognises the problem by its parts."""
        return self.fidelity in ("l1", "l2") and self.regularizer == "tv" and self.bounds is None

    def assemble(
        self,
        data: Tensor,
        trust: Parameter,
        operator: LinearOperator | None,
        radius: Parameter,
        layout: Layout,
        batch_shape: Shape,
    ) -> ImageProblem:
        """Build trust·fidelity(operator(x), data) + radius·regulariser(x); None is the identity."""
        dims = layout.spatial_dims
        gradient = Gradient(layout.shape[len(batch_shape) :], self.spacing, spatial_dims=dims)
        fidelity = self.data_term(trust, data)
        box = read_bounds(self.bounds)
        penalty = self.penalty(radius, gradient, self.joint_channels and bool(layout.leading_shape))
        if operator is None and not self.is_plain and self.regularizer != "tgv":
            box = _with_data_range(box, data, dims)
        parts = split(fidelity, operator, box, penalty, dims)
        problem = ImageProblem(*parts, batch_shape=batch_shape, dtype=data.dtype)
        if operator is not None or not self.is_plain:
            problem._structure = partial(Restoration, accelerate=for_restoration)
        problem._sample_shape = batch_shape[: len(layout.sample_shape)]
        return problem

    def data_term(self, trust: Parameter, data: Tensor) -> Fidelity:
        if self.fidelity == "huber":
            return Huber(trust, data, delta=self.fidelity_delta)
        return _UNSCALED[self.fidelity](trust, data)

    def penalty(
        self, radius: Parameter, gradient: Gradient, coupled: bool
    ) -> tuple[Function, LinearOperator]:
        dims = gradient.spatial_dims
        direction = -dims - 1
        if isinstance(radius, Tensor):
            if coupled and radius.ndim > dims and radius.shape[direction] > 1:
                raise ValueError("with joint_channels, all channels share one weight; give it once")
            radius = radius.unsqueeze(direction)
        channels = (direction - 1,) * coupled
        if self.regularizer == "anisotropic_tv":
            return (L21(radius, dim=channels) if coupled else L1(radius)), gradient
        groups = (*channels, direction)
        if self.regularizer == "huber_tv":
            return Huber(radius, delta=self.regularizer_delta, dim=groups), gradient
        if self.regularizer == "tgv":
            return BothOrders(L21(radius, dim=groups), dims), SecondOrder(gradient, self.tgv_ratio)
        return L21(radius, dim=groups), gradient


def split(
    fidelity: Fidelity,
    K: LinearOperator | None,
    box: Box | None,
    penalty: tuple[Function, LinearOperator],
    spatial_dims: int,
) -> tuple[Function, Any, Any]:
    """Return a problem's f, g and A. The data term is f if it has a prox, and else a block of g."""
    g, A = penalty
    f: Function | None
    blocks: tuple[Any, Any] = penalty
    if K is None:
        f = fidelity if box is None else Bounded(fidelity, box)
    elif (f := as_filter(fidelity, K, box)) is None:
        f = box or Zero()
        blocks = [fidelity, g], [OfImage(K, A) if isinstance(A, SecondOrder) else K, A]
    return OnImage(f, spatial_dims) if isinstance(A, SecondOrder) else f, *blocks


def read_bounds(bounds: Any) -> Box | None:
    if bounds is None:
        return None
    pair = tuple(bounds) if hasattr(bounds, "__iter__") else ()
    if len(pair) != 2 or any(getattr(end, "ndim", 0) for end in pair):
        raise ValueError(f"bounds must be (lower, upper), each a number or None, not {bounds!r}")
    box = Box(*(None if end is None else float(end) for end in pair))
    return None if (box.lower, box.upper) == (-math.inf, math.inf) else box


def _with_data_range(box: Box | None, data: Tensor, dims: int) -> Box:
    """Confine x to the data's range, which keeps the optimum and makes the gap finite."""
    axes = tuple(range(-dims, 0))
    ends = data.amin(axes, keepdim=True), data.amax(axes, keepdim=True)
    return Box(*(end if box is None else box.prox(end, 1.0) for end in ends))


def as_filter(fidelity: Fidelity, K: LinearOperator, box: Box | None) -> Function | None:
    """Return the data term as a function with a closed-form prox, if it has one."""
    if box or not isinstance(fidelity, SquaredL2) or isinstance(fidelity.weight, Tensor):
        return None
    spectrum = K.spectrum() if isinstance(K, ImageOperator) else None
    assert isinstance(fidelity.offset, Tensor)
    return spectrum and LeastSquares(K, spectrum, fidelity.offset)
