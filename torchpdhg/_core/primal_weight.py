"""A first primal weight ω = √(σ/τ) in the units of a problem whose structure is unknown.

Balancing corrects a weight that is a few powers of ten off. With one that is further off, x or y
hardly moves, and the solve takes many times as long or never ends. So the sizes of x and y are read
off the proxes: where the functions have their minima or their bounds, and how steep they are at
that distance.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.scaling import Scaling
from torchpdhg._core.state import Batch
from torchpdhg._tensors import Shape, like, to_host, zeros
from torchpdhg.functions import Custom, Function, Zero

_ROUGHNESS = 100.0  # A guess within this factor of one gains nothing, so τ = σ is kept.
# A prox is probed with steps from the first to the second, growing by the third, and at points as
# far out as the fourth. They span the units in use, and still fit in float32.
_SHORT, _LONG, _GROWTH, _FAR = 1e-24, 1e24, 100.0, 1e18
_MOVED = 1e-3  # of a point's length: well above the error of a prox


def first_primal_weight(problem: Problem, scaling: Scaling | None) -> np.ndarray:
    """Guess the size of y over that of x for each sample, or return one."""
    primal, dual, norm = (None, None, problem.A.norm()) if scaling is None else scaling[:3]
    norm = norm or 1.0
    f = _Probe(problem, problem.f, problem.primal_shape, None if primal is None else primal**-0.5)
    g = _Probe(problem, problem.g, problem.dual_shape, None if dual is None else dual**0.5)
    f2, g2 = problem.f2, problem.g2

    def slopes(x_size: np.ndarray) -> list[np.ndarray]:
        """y is a slope of g □ g2, and Aᵀy one of f + f2."""
        of_f, of_g = f.slope(x_size), g.slope(x_size * norm)
        if f2 is not None:
            of_f = of_f + f.length(f2.gradient(f.point(x_size)))
        if g2 is not None:
            of_g = np.fmin(_or(of_g, math.nan), g2.strong_convexity * x_size * norm)
        return [of_f / norm, of_g]

    with np.errstate(all="ignore"):
        sizes = [f.distance_to_minimum(), f.distance_to_bounds()]
        sizes += [g.distance_to_minimum() / norm, g.distance_to_bounds() / norm]
        if f2 is not None and f2.lipschitz:
            sizes.append(f.length(f2.gradient(f.zero)) / f2.lipschitz)
        if g2 is not None:
            sizes.append(g.length(g2.conjugate_gradient(g.zero)) / norm)
        least, most = _range([y / x for x in _range(sizes) for y in slopes(_or(x, 0.0))])
        # Any one guess may come from a "big M", so depart from one only as far as all agree.
        return np.where(least > _ROUGHNESS, least, np.where(most < 1 / _ROUGHNESS, most, 1.0))


class _Probe:
    """Measures a function, per sample, in the variable that is its argument times `unit`."""

    def __init__(self, problem: Problem, h: Function, shape: Shape, unit: Tensor | None) -> None:
        # A user's prox may fail, or never return, at steps and points as extreme as these.
        self._h, self._batch = h if is_built_in(h) else Zero(), problem._batch
        self.zero = zeros(shape, problem.dtype, problem.device)
        self._unit = 1.0 if unit is None else like(unit, self.zero)

    def length(self, vector: Tensor) -> np.ndarray:
        return _length(self._batch, vector * self._unit)

    def point(self, size: np.ndarray) -> Tensor:
        """Return a point of that length, the same for a sample in any batch."""
        shape = self.zero.shape[len(self._batch.shape) :]
        pattern = torch.arange(math.prod(shape), device=self.zero.device).to(self.zero.dtype).cos()
        pattern = self.zero + pattern.reshape(shape)
        factor = _or(size / _length(self._batch, pattern), 0.0)
        return pattern * self._batch.spread(factor, pattern) / self._unit

    def distance_to_minimum(self) -> np.ndarray:
        """Entries along which the function falls for ever do not count."""
        nearer, farther = (self._h.prox(self.zero, step) for step in (_LONG / _GROWTH, _LONG))
        return self.length(torch.where(farther.abs() <= 2 * nearer.abs(), farther, 0))

    def distance_to_bounds(self) -> np.ndarray:
        """Of two bounds that are not zero the nearer counts, since the other may be a "big M"."""
        low, high = (self._h.prox(self.zero + far, _SHORT).abs() for far in (-_FAR, _FAR))
        low, high = (torch.where(side < _FAR / _GROWTH, side, 0) for side in (low, high))
        return self.length(torch.where(low * high > 0, low.minimum(high), low + high))

    def slope(self, size: np.ndarray) -> np.ndarray:
        """Return the length of the least subgradient at a feasible point of about that size."""
        point, step = self._h.prox(self.point(size), _SHORT), _SHORT
        enough = _MOVED * np.fmax(size, self.length(point))

        def moves(step: float) -> np.ndarray:
            return self.length(point - self._h.prox(point, step)) > enough

        # What a prox moves with no step at all is its own error.
        searching, slope = (size > 0) & ~moves(_SHORT) & moves(_LONG), np.zeros(len(size))
        while searching.any() and step < _LONG:
            step *= _GROWTH
            if (found := searching & moves(step)).any():
                move = (point - self._h.prox(point, step)) / self._unit
                slope = np.where(found, _length(self._batch, move) / step, slope)
                searching &= ~found
        return slope


def is_built_in(h: Function) -> bool:
    if isinstance(h, Custom) or not type(h).__module__.startswith("torchpdhg."):
        return False
    fields = (value if isinstance(value, list | tuple) else [value] for value in vars(h).values())
    return all(is_built_in(part) for each in fields for part in each if isinstance(part, Function))


def _length(batch: Batch, vector: Tensor) -> np.ndarray:
    """Return a norm that resists outliers: each nonzero entry counts as their geometric mean."""
    sizes = vector.abs()
    sums = [batch.sum(sizes.sign()), batch.sum(torch.where(sizes > 0, sizes, 1).log())]
    count, logs = to_host(torch.stack(sums)).astype(float)
    return np.sqrt(count) * np.exp(logs / np.maximum(count, 1))


def _range(guesses: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest guess that is positive and finite, or NaN."""
    table = np.array(guesses)
    table = np.where((table > 0) & (table < math.inf), table, math.nan)
    return np.fmin.reduce(table), np.fmax.reduce(table)


def _or(size: np.ndarray, other: np.ndarray | float) -> np.ndarray:
    return np.where(size > 0, size, other)
