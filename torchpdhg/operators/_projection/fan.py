"""The weights of a fan of rays, each of which interpolates in the rows or the columns (Joseph).

With e = (cos, −sin) across the fan and d = (sin, cos) along it, the ray u passes through the point
u·e, in the direction d + u·e/distance. All lengths are in pixels, from the axis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._tracing.symbols import maximum, where
from torchpdhg.operators._projection.footprint import TAPS, Pass, Passes, Taps, hat


class Fan(NamedTuple):
    center: Any
    spacing: Any  # of the rays at the axis
    curvature: Any  # one over the source's distance
    row: Any  # of the axis
    column: Any


def passes(radians: np.ndarray, fan: Fan, size: tuple[int, ...], detectors: int) -> Passes:
    cos, sin = np.cos(radians), np.sin(radians)
    slopes = (np.arange(detectors)[:, None] - fan.center) * fan.spacing * fan.curvature
    steepness = np.abs(cos - slopes * sin) - np.abs(sin + slopes * cos)
    # A kernel decides in its own precision, so a view that is nearly concerned goes to both.
    rows, columns = (np.flatnonzero((sign * steepness > -1e-4).any(0)) for sign in (1, -1))
    turned = fan._replace(row=fan.column, column=fan.row)
    forward = [
        (rows, Pass(Forward, np.stack([cos, sin, -sin, cos], 1)[rows], (*fan, -1e-30))),
        (columns, Pass(Forward, np.stack([-sin, cos, cos, sin], 1)[columns], (*turned, 0.0))),
    ]
    # Near the source, the rays are dense, and a pixel meets more than one step takes.
    nearest = 1 - math.hypot(*(n // 2 for n in size)) * fan.curvature
    reach = math.hypot(1, np.abs(slopes).max()) / (nearest * fan.spacing)
    groups = math.ceil(2 * reach / TAPS)
    views, group = np.divmod(np.arange(len(radians) * groups), groups)
    table = np.stack([cos[views], sin[views], views, TAPS * (group - groups / 2) + 1], 1)
    return Passes(forward, Pass(Backward, table, tuple(fan)))


class Forward(NamedTuple):
    """Serves the rays that are steeper than the diagonal, and gives the others zero."""

    table: Any  # e and d along the rows, and then across them
    center: Any
    spacing: Any
    curvature: Any
    row: Any
    column: Any
    margin: Any  # just below zero in the pass that takes the diagonal itself

    def steps(self, source: Any) -> Any:
        return source.shape[-2]

    def at(self, line: Any, places: Any) -> Callable[[Any], Taps]:
        e_along, d_along, e_down, d_down = (self.table[line, k] for k in range(4))
        u = (places - self.center) * self.spacing
        tilt = u * self.curvature
        along, down = d_along + tilt * e_along, d_down + tilt * e_down
        is_own = abs(down) - abs(along) > self.margin
        down = where(is_own, down, 1.0)
        slope, length = along / down, where(is_own, (1 + tilt * tilt).sqrt() / abs(down), 0.0)
        start = u * (e_along - slope * e_down)

        def taps(row: Any) -> Taps:
            x = start + slope * (row.to(places.dtype) - self.row)
            pixel = x.floor()
            right = length * (x - pixel)
            return Taps(row, pixel + self.column, [length - right, right])

        return taps


class Backward(NamedTuple):
    table: Any  # the cosine, the sine, the view, and the first tap from the pixel's own ray
    center: Any
    spacing: Any
    curvature: Any
    row: Any
    column: Any

    def steps(self, source: Any) -> Any:
        return self.table.shape[0]

    def at(self, line: Any, places: Any) -> Callable[[Any], Taps]:
        x, y = places - self.column, line.to(places.dtype) - self.row

        def taps(step: Any) -> Taps:
            cos, sin, view, offset = (self.table[step, k] for k in range(4))
            across, depth = cos * x - sin * y, 1 + (sin * x + cos * y) * self.curvature
            first = (across / (depth * self.spacing) + self.center).floor() + offset
            weights = []
            for k in range(TAPS):
                u = (first + k - self.center) * self.spacing
                tilt = u * self.curvature
                per_pixel = 1 / maximum(abs(sin + tilt * cos), abs(cos - tilt * sin))
                length = (1 + tilt * tilt).sqrt() * per_pixel
                weights.append(length * hat((across - u * depth) * per_pixel))
            return Taps(view.to(np.int64), first, weights)

        return taps
