"""Puts the fused Fourier filter in the place of torch's, in a copy of a restoration problem."""

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.restoration import Parts
from torchpdhg._saddle.restoration.least_squares import LeastSquares
from torchpdhg._tensors import NUMPY_DTYPES, Parameter, Shape, aligned_zeros
from torchpdhg.backends._cpu.restoration.fft import CELL, Axis, Plan, Target, apply_filter
from torchpdhg.backends._cpu.simd import LANES
from torchpdhg.functions import Function
from torchpdhg.operators import Convolution, Fourier, LinearOperator

_FEWEST_TAPS = 8  # So few are as quickly added up.
_FEWEST_PIXELS = 64**2  # Below this, nothing would repay the time to load the kernel.


def with_fused_filters(problem: Problem, parts: Parts) -> Problem:
    fidelity, K = parts.data
    replacements: dict[int, Any] = {}
    if isinstance(K, Convolution) and _suits(K.grid) and K.taps > _FEWEST_TAPS:
        replacements[id(K)] = K = _FusedConvolution(K, problem.dtype)
    circular = isinstance(K, Convolution) and K.boundary == "circular"
    periodic = circular or (isinstance(K, Fourier) and not K.complex_image)
    if isinstance(fidelity, LeastSquares) and periodic and _suits(K.in_shape[-K.spatial_dims :]):
        replacements[id(fidelity)] = FusedLeastSquares(fidelity, K)
    return _substitute(problem, replacements) if replacements else problem


class _Filter:
    def __init__(self, grid: Shape, dtype: torch.dtype) -> None:
        (height, width), self._dtype = grid, NUMPY_DTYPES[dtype]
        self.scale = 1 / (2 * height * width)
        # One more cell keeps the bands from sharing their sets in the cache.
        bands = (height // 2 // LANES + 1, -(-width // CELL) * CELL + 1, CELL)
        memory = (height, CELL), bands, (4, LANES, LANES)
        self.plan = Plan(
            _axis(height, self._dtype),
            _axis(width, self._dtype),
            *(aligned_zeros(shape, self._dtype) for shape in memory),
        )

    def arrange(self, half: np.ndarray) -> np.ndarray:
        """Turn a response in the layout of `rfft2` into that of the kernel."""
        height, place = len(self.plan.line), self.plan.horizontal.place
        half = half.astype(
            np.result_type(self._dtype, 1j) if half.dtype.kind == "c" else self._dtype
        )
        rows = np.arange(len(self.plan.bands) * LANES).clip(max=height // 2)
        mirrored = half[-rows, len(place) - half.shape[1] : 0 : -1].conj()
        full = np.hstack([half[rows], mirrored]).take(np.argsort(place), axis=1)
        cells = full.reshape(-1, LANES, len(place)).transpose(0, 2, 1)
        parts = [cells.real, cells.imag] if cells.dtype.kind == "c" else [cells]
        table = aligned_zeros((1, *cells.shape[:2], len(parts) * LANES), self._dtype)
        return np.concatenate(parts, axis=-1, out=table[0])[None]

    def __call__(self, x: Tensor, response: np.ndarray, size: Shape) -> Tensor:
        result = x.new_empty(x.shape[:-2] + size)
        target = Target(_planes(result), np.empty((0, 0, 0), self._dtype), 1.0)
        apply_filter(self.plan, response, _planes(x.contiguous()), target)
        return result


class _FusedConvolution(Convolution):
    def __init__(self, original: Convolution, dtype: torch.dtype) -> None:
        vars(self).update(vars(original), method="fft")
        self._fused = fused = _Filter(self.grid, dtype)
        forward = fused.arrange(original.response.numpy())
        forward *= fused.scale
        self._responses = forward, forward * np.repeat(np.array([1, -1], forward.dtype), LANES)

    def _filter(self, x: Tensor, adjoint: bool, size: Shape) -> Tensor:
        return self._fused(x, self._responses[adjoint], size)


class FusedLeastSquares(LeastSquares):
    def __init__(self, original: LeastSquares, operator: LinearOperator) -> None:
        self.operator, self.offset = operator, original.offset
        self._size = operator.in_shape[-2:]
        self._fused = _Filter(self._size, self.offset.dtype)
        self._eigenvalues = self._fused.arrange(original.spectrum.eigenvalues.numpy())
        self._back_projection = operator.adjoint(self.offset)
        self._last: tuple[np.ndarray, np.ndarray, Tensor] | None = None

    def filter(self, step: Parameter) -> Callable[[Tensor], Tensor]:
        gain, constant = self._affine_map(step)
        return lambda x: self._fused(x, gain, self._size).add_(constant)

    def relaxer(self, old: Tensor, x: Tensor, step: Parameter) -> Callable[[float], None]:
        """Return a function that relaxes `old` towards the prox at what `x` then holds."""
        gain, constant = self._affine_map(step)
        plan, source, arrays = self._fused.plan, _planes(x), (_planes(old), _planes(constant))
        return lambda relaxation: apply_filter(plan, gain, source, Target(*arrays, relaxation))

    def _affine_map(self, step: Parameter) -> tuple[np.ndarray, Tensor]:
        # The data is filtered apart from x, since step·Kᵀdata is large enough to drown x's digits.
        steps = np.asarray(step, self._eigenvalues.dtype).reshape(-1, 1, 1, 1)
        if self._last is None or not np.array_equal(steps, self._last[0]):
            gain = self._fused.scale / (1 + steps * self._eigenvalues)
            measured = gain * (self._eigenvalues > 0)  # Elsewhere the data is only rounding.
            constant = self._fused(step * self._back_projection, measured, self._size)
            self._last = steps.copy(), gain, constant
        return self._last[1:]


def _planes(x: Tensor) -> np.ndarray:
    return x.numpy().reshape(-1, *x.shape[-2:])


def _substitute(value: Any, replacements: dict[int, Any]) -> Any:
    """Copy a problem as deep as its functions and operators go, with some of them replaced."""
    if id(value) in replacements:
        return replacements[id(value)]
    if type(value) is tuple:
        return tuple(_substitute(member, replacements) for member in value)
    if not isinstance(value, Problem | Function | LinearOperator):
        return value
    twin = copy.copy(value)
    vars(twin).update({name: _substitute(v, replacements) for name, v in vars(value).items()})
    return twin


def _suits(grid: Shape) -> bool:
    return len(grid) == 2 and grid[0] * grid[1] >= _FEWEST_PIXELS and all(map(_radices, grid))


def _radices(length: int) -> list[int]:
    """Factor a length; the list is empty if that takes a prime above five."""
    radices = []
    for radix in 4, 2, 3, 5:
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices if length == 1 else []


@lru_cache(maxsize=16)
def _axis(length: int, dtype: Any) -> Axis:
    radices, frequencies = _radices(length), np.arange(length)
    place = np.zeros(length, np.int64)
    for radix in radices:
        frequencies, digit = np.divmod(frequencies, radix)
        place = place * radix + digit
    angles = -2 * np.pi / length * np.arange(length)
    return Axis(
        np.array(radices), np.stack([np.cos(angles), np.sin(angles)], 1).astype(dtype), place
    )
