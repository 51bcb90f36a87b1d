"""The points of k-space that a scan visits: their transform, its norm, and their density."""

import math
import warnings
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_constant
from torchpdhg._parameters import has_values
from torchpdhg._tensors import Shape, as_real_tensor, eager
from torchpdhg.operators._finufft import library_for
from torchpdhg.operators._gridding import Gridding
from torchpdhg.operators._imaging import ImageOperator
from torchpdhg.operators._metric import DualMetric
from torchpdhg.operators._norm import bracket_eigenvalue
from torchpdhg.operators._opaque import apply_batched
from torchpdhg.operators._scanner import as_complex

_OVERSHOOT = 1.0  # cycles: a measured trajectory may pass the edge of k-space by a little
_NORM_ERROR = 0.04  # of the squared norm, as for any other operator


class Trajectory(ImageOperator):
    """Σᵣ x[r]·exp(−2πi Σ k·r/n) at each point k, with r counted from the pixel n//2.

    It holds no coil maps, so what it has worked out is kept while those are trained.
    """

    def __init__(self, coordinates: Any, size: Shape) -> None:
        self.coordinates = _as_coordinates(coordinates, size)
        super().__init__((*size, 2), (*self.coordinates.shape[:-1], 2), len(size))

    def transform(self, images: Tensor) -> Tensor:
        """Take complex (..., *size) to (..., *samples)."""
        if torch.compiler.is_compiling():
            return self._forward(images)
        return apply_batched(images, self._forward, self._backward)

    def adjoint_transform(self, samples: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return self._backward(samples)
        return apply_batched(samples, self._backward, self._forward)

    def _apply(self, x: Tensor) -> Tensor:
        return torch.view_as_real(self.transform(as_complex(x)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return torch.view_as_real(self.adjoint_transform(as_complex(y)))

    def _forward(self, images: Tensor) -> Tensor:
        size, leading = self.in_shape[:-1], images.shape[: -self.spatial_dims]
        samples = self._route(images).forward(images.reshape(-1, *size))
        return samples.reshape(*leading, *self.out_shape[:-1])

    def _backward(self, samples: Tensor) -> Tensor:
        leading = samples.shape[: samples.ndim - len(self.out_shape) + 1]
        flat = samples.reshape(-1, math.prod(self.out_shape[:-1]))
        return self._route(samples).adjoint(flat).reshape(*leading, *self.in_shape[:-1])

    def _route(self, z: Tensor) -> Any:
        """A tracer cannot follow a library, so it gets the plain torch route."""
        dtype, device, is_traced = z.real.dtype, z.device, not has_values(z)

        def plan() -> Any:
            route = (None if is_traced else library_for(device)) or Gridding
            return route(self.frequencies, self.in_shape[:-1], dtype, device)

        return plan() if is_traced else self.derived(("route", dtype, device), plan)

    @property
    def frequencies(self) -> Tensor:
        """In cycles per pixel, with one row for each sample."""
        size = self.coordinates.new_tensor(self.in_shape[:-1])
        return self.coordinates.reshape(-1, self.spatial_dims) / size

    def _norm(self) -> float:
        return eager(self._estimated_norm)()

    def _estimated_norm(self) -> float:
        """float32 is three times as quick, and `vmap` would refuse torch's random numbers."""
        start = torch.from_numpy(
            np.random.default_rng(0).standard_normal(self.in_shape, np.float32)
        )
        _, upper = bracket_eigenvalue(lambda x: self._adjoint(self._apply(x)), start, _NORM_ERROR)
        return math.sqrt(upper)

    def _dual_metric(self) -> DualMetric:
        return self.derived(
            "metric", lambda: DualMetric.measured(self, 1 / self.density()[..., None])
        )

    def density(self) -> Tensor:
        """Return Σⱼ|⟨aᵢ, aⱼ⟩|² over the rows a of unit length: one on a grid, and more in a crowd.

        Its inverse is the diagonal that comes nearest to inverting AAᵀ (Ong, Uecker and Lustig,
        2020). The sum runs over differences of pixels, which fill two images along each axis.
        """
        size, total = self.in_shape[:-1], torch.zeros((), dtype=torch.float32, device="cpu")
        for shifts in product(*((n // 2, n // 2 - n) for n in size)):
            angles = 2 * math.pi * self.frequencies @ self.coordinates.new_tensor(shifts)
            phases = torch.exp(1j * angles).to(torch.complex64).reshape(self.out_shape[:-1])
            overlap = total.new_ones(())
            for n, shift in zip(size, shifts, strict=True):
                lags = torch.arange(n, dtype=torch.float32, device="cpu") - n // 2 + shift
                overlap = overlap[..., None] * ((n - lags.abs()) / n**2)
            spread = self.transform(overlap * self.adjoint_transform(phases))
            total = total + (phases.conj() * spread).real
        return total.clamp(min=1)


def _as_coordinates(coordinates: Any, size: Shape) -> Tensor:
    if not 1 <= len(size) <= 3 or min(size) < 1:
        raise ValueError(f"shape must be that of one signal, image or volume, not {size}")
    check_constant("the coordinates", coordinates)
    if (
        coordinates.is_complex()
        if isinstance(coordinates, Tensor)
        else np.iscomplexobj(coordinates)
    ):
        raise TypeError("coordinates is complex; stack its two parts along a new last axis")
    values = as_real_tensor(coordinates, "coordinates").detach()
    if values.ndim < 2 or values.shape[-1] != len(size) or not values.numel():
        raise ValueError(
            f"coordinates needs shape (..., {len(size)}), with a last axis that has one entry for "
            f"each axis of the image, but has {tuple(values.shape)}"
        )
    values = values.cpu().to(torch.float64, copy=True).contiguous()
    if has_values(values):
        _check_units(values.reshape(-1, len(size)).abs().amax(0).tolist(), size)
    return values


def _check_units(reaches: list[float], size: Shape) -> None:
    units = "they must be in cycles per field of view, from -n/2 to n/2 along an axis of n pixels"
    if not all(map(math.isfinite, reaches)):
        raise ValueError("the coordinates hold NaN or infinite values; leave those samples out")
    for axis, (reach, n) in enumerate(zip(reaches, size, strict=True)):
        if reach > n / 2 + _OVERSHOOT:
            raise ValueError(
                f"the coordinates reach {reach:.4g} along axis {axis}, which has {n} pixels; "
                f"{units}, in the order of the image's axes"
            )
    if 0 < max(reaches) <= min(1.01 * math.pi, max(size) / 5):
        factor = "n" if max(reaches) < 0.51 else "n/2" if max(reaches) < 1.01 else "n/2π"
        warnings.warn(
            f"the coordinates reach only {max(reaches):.3g}, but {units}; if they are meant to "
            f"cover k-space, multiply them by {factor}",
            stacklevel=5,
        )
