"""The Fourier transform of a line of cells, in place, within a kernel.

A cell is one entry of as many lines as a vector has lanes: their real parts, and then their
imaginary parts. The frequencies are left in digit-reversed order, which a filter does not mind.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import span, when
from torchpdhg._llvm.target import lanes
from torchpdhg._tracing.symbols import where

_RADICES = 4, 2, 3, 5


@dataclass(frozen=True)
class Complex:
    real: Any
    imag: Any

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex | complex):
            return Complex(self.real * other, self.imag * other)
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def times_i(self) -> "Complex":
        return Complex(-self.imag, self.real)


class Line(NamedTuple):
    cells: Array  # (length, 2·lanes)

    def get(self, index: Any) -> Complex:
        return Complex(*(self.cells[index, chunk] for chunk in self._halves()))

    def set(self, index: Any, value: Complex) -> None:
        for chunk, part in zip(self._halves(), (value.real, value.imag), strict=True):
            self.cells[index, chunk] = part

    def _halves(self) -> list[Chunk]:
        size = lanes(self.cells.dtype)
        return [Chunk(0, size), Chunk(size, size)]


class Axis(NamedTuple):
    """How lines of one length are transformed."""

    passes: Any  # (count, 4): the radix, the span of a butterfly, and the first and end cell
    roots: Any  # (length, 2): exp(−2πik/length)
    quarter_roots: Any  # exp(−½πik/length), which lead to the cosine transform
    place: Any  # where each frequency ends up


def is_smooth(length: int) -> bool:
    """Whether it has no prime factor above five."""
    return math.prod(_radices(length)) == length


def next_smooth(length: int) -> int:
    while not is_smooth(length):
        length += 1
    return length


def _radices(length: int) -> list[int]:
    radices = []
    for radix in _RADICES:
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices


@lru_cache(maxsize=16)
def plan_axis(length: int, dtype: Any) -> Axis:
    radices, frequencies = _radices(length), np.arange(length)
    place = np.zeros(length, np.int64)
    for radix in radices:
        frequencies, digit = np.divmod(frequencies, radix)
        place = place * radix + digit
    # After the first pass, finish one part of the line at a time, which fits the first cache.
    spans = [length // math.prod(radices[:k]) for k in range(len(radices))]
    passes = [(radix, length, 0, length) for radix in radices[:1]]
    for first in range(0, length, spans[1]) if len(spans) > 1 else ():
        pairs = zip(radices[1:], spans[1:], strict=True)
        passes += [(radix, size, first, first + spans[1]) for radix, size in pairs]
    angles = -2 * np.pi / length * np.arange(length)
    roots = (np.stack([np.cos(a), np.sin(a)], 1).astype(dtype) for a in (angles, angles / 4))
    return Axis(np.array(passes, np.int64).reshape(-1, 4), next(roots), next(roots), place)


def root(roots: Array, index: Any) -> Complex:
    return Complex(roots[index, 0], roots[index, 1])


def transform(line: Line, axis: Axis, inverse: bool) -> None:
    """The inverse undoes the passes one by one, but leaves a factor of the length."""
    count, length = axis.passes.shape[0], axis.place.shape[0]
    for k in span(count):
        radix, size, first, end = (
            axis.passes[where(inverse, count - 1 - k, k), c] for c in range(4)
        )
        for known in _RADICES:
            with when(radix.equals(known)):
                gap, turn = size // known, length // size
                for start in span(first, end, size):
                    _butterfly(line, [start + leg * gap for leg in range(known)], [], inverse)
                    for j in span(1, gap):
                        legs = [start + j + leg * gap for leg in range(known)]
                        roots = [root(axis.roots, leg * j * turn) for leg in range(1, known)]
                        _butterfly(line, legs, roots, inverse)


def _butterfly(line: Line, legs: Sequence[Any], roots: Sequence[Complex], inverse: bool) -> None:
    def turned(values: list[Complex]) -> list[Complex]:
        factors = [factor.conjugate() if inverse else factor for factor in roots]
        return [values[0], *map(Complex.__mul__, values[1:], factors)] if roots else values

    values = [line.get(leg) for leg in legs]
    values = _dft(turned(values), 1) if inverse else turned(_dft(values, -1))
    for leg, value in zip(legs, values, strict=True):
        line.set(leg, value)


def _dft(values: list[Complex], sign: int) -> list[Complex]:
    """Return Σ values[j]·exp(sign·2πijk/n) for each k."""
    n, half = len(values), len(values) // 2
    if n == 1:
        return values
    if n % 2 == 0:
        even, odd = _dft(values[::2], sign), _dft(values[1::2], sign)
        for k in range(1, half):
            is_quarter, turn = 4 * k == n, cmath.rect(1, sign * 2 * math.pi * k / n)
            odd[k] = odd[k].times_i() * sign if is_quarter else odd[k] * turn
        return [*map(Complex.__add__, even, odd), *map(Complex.__sub__, even, odd)]
    sums = [values[j] + values[n - j] for j in range(1, half + 1)]
    differences = [(values[j] - values[n - j]).times_i() for j in range(1, half + 1)]
    result = [reduce(Complex.__add__, sums, values[0])] * n
    for k in range(1, half + 1):
        angles = [sign * 2 * math.pi * j * k / n for j in range(1, half + 1)]
        cosines = map(Complex.__mul__, sums, map(math.cos, angles))
        sines = reduce(Complex.__add__, map(Complex.__mul__, differences, map(math.sin, angles)))
        middle = reduce(Complex.__add__, cosines, values[0])
        result[k], result[n - k] = middle + sines, middle - sines
    return result
