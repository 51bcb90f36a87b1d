"""The base class of the operators that sum an image along rays."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_constant, check_count
from torchpdhg._parameters import has_values, is_built_in
from torchpdhg._tensors import Shape, as_real_tensor, as_shape
from torchpdhg._triton.check import passes
from torchpdhg.operators._imaging import ImageOperator, nonnegative_norm
from torchpdhg.operators._metric import DualMetric
from torchpdhg.operators._opaque import apply_batched
from torchpdhg.operators._projection.footprint import Passes
from torchpdhg.operators._projection.kernels import Kernels
from torchpdhg.operators._projection.plain import Plain, Rays
from torchpdhg.operators._projection.ramp import ramp_metric

# Up to so many pixels times views, the norm takes a few power steps and is within 1%. Beyond, it
# takes two in float32, and is some percent too high.
_SMALL = 2**22
_FEWEST_IN_RADIANS = 8  # Fewer views within some degrees may well be meant.
_TOLERANCE = 1000  # of the check at first use, in roundings of the largest entry


class Projector(ImageOperator):
    """Maps (..., H, W) to (..., detectors, angles). A subclass states its rays twice.

    Attributes:
        theta: The angles in degrees.
        center: The detector index of the axis of rotation, or None for detectors//2.
    """

    center: float | None = None
    _spacing = 1.0  # of the rays at the axis, in pixels

    def __init__(self, shape: Shape, theta: Any, detectors: Any, center: Any) -> None:
        self.theta = read_angles(np.arange(180) if theta is None else theta)
        check_count("detectors", detectors, 1)
        self.center = None if center is None else read_number(center, "center")
        super().__init__(shape, (*shape[:-2], int(detectors), len(self.theta)), 2, len(shape) - 2)

    @abstractmethod
    def _rays(self) -> Rays:
        """State the rays for plain torch."""

    @abstractmethod
    def _passes(self) -> Passes:
        """State them for the kernels."""

    @classmethod
    @abstractmethod
    def _trial(cls) -> "Projector":
        """Return a small one, on which the kernels are checked."""

    @property
    def _size(self) -> Shape:
        """That of the part of the image which the rays see."""
        return self.in_shape[-2:]

    @property
    def _diameter(self) -> float:
        """The length of the longest ray."""
        return math.hypot(*self._size)

    @property
    def _radians(self) -> np.ndarray:
        return np.radians(self.theta.numpy())

    @property
    def _center(self) -> float:
        return self.out_shape[-2] // 2 if self.center is None else self.center

    def _settle(self) -> None:
        self.theta = self.theta.detach().cpu().to(torch.float64, copy=True)

    def _apply(self, x: Tensor) -> Tensor:
        return apply_batched(x, self._project, self._back_project)

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_batched(y, self._back_project, self._project)

    def _norm(self) -> Any:
        if math.prod(self._size) * len(self.theta) <= _SMALL:
            return self._tight_norm()
        return nonnegative_norm(self.repeated(()), 2, torch.float32)

    def recorded_norm(self) -> float:
        """Internal: the tighter bound, on which the steps of `unroll` rest."""
        return self._tight_norm() if is_built_in(self) else self.norm()

    def _tight_norm(self) -> float:
        return self.derived("tight norm", lambda: float(nonnegative_norm(self.repeated(()))))

    def _dual_metric(self) -> DualMetric | None:
        def build() -> DualMetric:
            rays = self.out_shape[-2], self._spacing, self._diameter
            return ramp_metric(self._radians, *rays, self.in_shape[-2:])

        # A subclass may mean something else, for which the bound would not hold.
        return self.derived("metric", build) if is_built_in(self) else None

    def _project(self, x: Tensor) -> Tensor:
        rays = self._engine(x).project(self._seen(x).reshape(-1, *self._size))
        return rays.mT.reshape(x.shape[:-2] + self.out_shape[-2:])

    def _back_project(self, y: Tensor) -> Tensor:
        images = self._engine(y).back_project(y.reshape(-1, *y.shape[-2:]).mT)
        images = images.reshape(y.shape[:-2] + self._size)
        if self._size == self.in_shape[-2:]:
            return images
        whole = y.new_zeros(y.shape[:-2] + self.in_shape[-2:])
        self._seen(whole).copy_(images)
        return whole

    def _seen(self, x: Tensor) -> Tensor:
        for axis, length in zip((-2, -1), self._size, strict=True):
            x = x.narrow(axis, (x.shape[axis] - length + 1) // 2, length)
        return x

    def _engine(self, x: Tensor) -> Kernels | Plain:
        name = "torch"
        if has_values(x) and x.dtype in (torch.float32, torch.float64):
            if x.device.type == "cpu":
                name = "numba"
            elif x.device.type == "cuda":
                check = partial(self._trial_differences, x.dtype, x.device)
                name = "triton" if passes((type(self), x.dtype), x.device, check) else name
        if not has_values(x):  # What is made of a tracer's tensors must not be kept.
            return self._make_engine(name, x)
        return self.derived((name, x.dtype, x.device), partial(self._make_engine, name, x))

    def _make_engine(self, name: str, like: Tensor) -> Kernels | Plain:
        if name == "torch":
            return Plain(self._rays(), self._size, like)
        detectors, views = self.out_shape[-2:]
        return Kernels(self._passes(), self._size, (views, detectors), like, name)

    @classmethod
    def _trial_differences(cls, dtype: torch.dtype, device: torch.device) -> list[str]:
        """Name the products in which a build of the Triton kernels differs from plain torch."""
        trial, rng, wrong = cls._trial(), np.random.default_rng(0), []
        like = torch.empty(0, dtype=dtype, device=device)
        engines = [trial._make_engine(name, like) for name in ("triton", "torch")]
        for name, shape in ("project", trial._size), ("back_project", trial.out_shape[::-1]):
            for count in 1, 2:
                x = torch.from_numpy(rng.random((count, *shape))).to(dtype).to(device)
                found, expected = (getattr(engine, name)(x) for engine in engines)
                allowed = _TOLERANCE * torch.finfo(dtype).eps * expected.max()
                if not (found - expected).abs().max() <= allowed:
                    wrong.append(f"{cls.__name__}'s {name} of {count}")
        return wrong


def image_shape(shape: Sequence[int], name: str) -> Shape:
    shape = as_shape(shape)
    if len(shape) < 2:
        raise ValueError(f"{name} needs an image of two axes or more, but the shape is {shape}")
    if 0 in shape:
        raise ValueError(f"the image is empty: its shape is {shape}")
    return shape


def read_angles(theta: Any, stacklevel: int = 4) -> Tensor:
    """Return a checked copy in float64, and warn of angles that seem to be in radians."""
    check_constant("the angles", theta)
    theta = as_real_tensor(theta, "theta").detach().cpu().to(torch.float64, copy=True)
    is_list = theta.ndim == 1 and len(theta) > 0
    if not is_list or (has_values(theta) and not theta.isfinite().all()):
        raise ValueError("theta must be a list of finite angles in degrees, with at least one")
    if has_values(theta) and len(theta) >= _FEWEST_IN_RADIANS:
        low, high = float(theta.min()), float(theta.max())
        if 1 < high - low <= 2.1 * math.pi and max(-low, high) <= 4 * math.pi:
            warnings.warn(
                f"theta is in degrees, but runs only from {low:.3g} to {high:.3g}. If those are "
                "radians, pass numpy.degrees(theta)",
                stacklevel=stacklevel,
            )
    return theta


def read_number(value: Any, name: str, is_length: bool = False) -> float:
    check_constant(name, value)
    values = as_real_tensor(value, name)
    number = (
        float(value if isinstance(value, float) else values) if values.numel() == 1 else math.nan
    )
    if isinstance(value, bool) or not math.isfinite(number) or (is_length and number <= 0):
        kind = "positive" if is_length else "finite"
        raise ValueError(f"{name} must be one {kind} number, but is {value!r}")
    return number
