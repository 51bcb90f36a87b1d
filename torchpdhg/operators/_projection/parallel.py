"""The weights of parallel rays that sample a bilinear image at unit steps.

The sample s of the ray t lies at x = t·cos + s·sin, y = s·cos − t·sin from the axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._tracing.symbols import add, maximum, where
from torchpdhg.operators._projection.footprint import Pass, Passes, Taps, hat

# A coordinate in the thousands has few digits left for its fraction in float32. So each coefficient
# is split into a multiple of this, whose sums are exact, and a small rest.
_GRID = 2.0**-10
_AROUND = (-1, 0, 1)  # A pixel's support reaches √2 from its middle, so the nearest three suffice.


def passes(radians: np.ndarray, axis: tuple[int, int], center: float, samples: int) -> Passes:
    """`axis` is a (row, column), and each ray has so many samples, with the axis at samples//2."""
    cos, sin = np.cos(radians), np.sin(radians)
    middle, numbers = samples // 2, ((samples - 1) / 2, samples / 2)

    def table(*parts: Any) -> np.ndarray:
        *forms, first, second = parts
        columns = []
        for constant, (by_place, place), (by_row, row) in forms:
            form = np.stack([constant - by_place * place - by_row * row, by_place, by_row])
            coarse = np.round(form / _GRID) * _GRID
            columns += [*coarse, *(form - coarse)]
        return np.stack([*columns, first, second], axis=1)

    def crossing(views: np.ndarray, major: Any, minor: Any, sign: int, at: Any) -> Any:
        a, b = major[views], minor[views]
        place = at[1], (sign / a, center), (b / a, at[0])
        sample = middle, (sign * b / a, center), (1 / a, at[0])
        return views, Pass(Forward, table(place, sample, a, b), numbers)

    is_steep = np.abs(cos) >= np.abs(sin)
    by_rows = crossing(np.flatnonzero(is_steep), cos, sin, 1, axis)
    by_columns = crossing(np.flatnonzero(~is_steep), sin, cos, -1, axis[::-1])
    ray, sample = (
        (center, (cos, axis[1]), (-sin, axis[0])),
        (middle, (sin, axis[1]), (cos, axis[0])),
    )
    return Passes([by_rows, by_columns], Pass(Backward, table(ray, sample, cos, sin), numbers))


class Forward(NamedTuple):
    """Up to three samples of a ray lie within one pixel of a row, and they touch four pixels."""

    table: Any  # where the ray crosses the row, at which sample, and its step down and along
    middle: Any  # The samples that exist are less than `half` away from this one.
    half: Any

    def steps(self, source: Any) -> Any:
        return source.shape[-2]

    def at(self, line: Any, places: Any) -> Callable[[Any], Taps]:
        *forms, down, along = (self.table[line, k] for k in range(14))

        def taps(row: Any) -> Taps:
            pixel, beyond = _split(forms[:6], places, row, 0.0)
            sample, offset = _split(forms[6:], places, row, 0.5)
            shares = []
            for k, exists in zip(_AROUND, _exist(self, sample), strict=True):
                weight, x = hat(down * (k - offset), exists), beyond + along * (k - offset)
                left, right = maximum(-x, 0.0), maximum(x - 1, 0.0)
                inner = x + left - right
                shares.append([weight * w for w in (left, 1 - inner - left, inner - right, right)])
            return Taps(row, pixel - 1, list(map(add, zip(*shares, strict=True))))

        return taps


class Backward(NamedTuple):
    """A pixel takes part in up to three samples on each of three rays."""

    table: Any  # the pixel's ray and sample, and the cosine and sine
    middle: Any
    half: Any

    def steps(self, source: Any) -> Any:
        return self.table.shape[0]

    def at(self, line: Any, places: Any) -> Callable[[Any], Taps]:
        def taps(view: Any) -> Taps:
            *forms, cos, sin = (self.table[view, k] for k in range(14))
            ray, t = _split(forms[:6], places, line, 0.5)
            sample, s = _split(forms[6:], places, line, 0.5)
            x, y = cos * t + sin * s, cos * s - sin * t
            on_ray = [
                (_moved(x, sin, k), _moved(y, cos, k), exists)
                for k, exists in zip(_AROUND, _exist(self, sample), strict=True)
            ]
            weights = [
                add(hat(_moved(x, cos, j), e) * hat(_moved(y, sin, -j)) for x, y, e in on_ray)
                for j in _AROUND
            ]
            return Taps(view, ray - 1, weights)

        return taps


def _split(form: list[Any], places: Any, row: Any, rounding: float) -> tuple[Any, Any]:
    """Evaluate a linear form, and return floor(value + rounding) and what is left."""
    coarse, fine = (c + a * places + b * row.to(places.dtype) for c, a, b in (form[:3], form[3:]))
    whole = (coarse + fine + rounding if rounding else coarse + fine).floor()
    return whole, (coarse - whole) + fine


def _exist(ray: Forward | Backward, sample: Any) -> list[Any]:
    """Return one for each of the samples around this one that the ray has, and else zero."""
    distance = sample - ray.middle
    return [where(abs(distance + k) < ray.half, 1.0, 0.0).to(sample.dtype) for k in _AROUND]


def _moved(distance: Any, step: Any, count: int) -> Any:
    return distance - step if count > 0 else distance + step if count else distance
