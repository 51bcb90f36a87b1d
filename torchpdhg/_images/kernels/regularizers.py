"""The regularisers, as a table of differences between planes and a function of their norms."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

from torchpdhg import regularizers
from torchpdhg._tracing.symbols import Symbol, minimum

SLICE, ROW, COLUMN = range(3)
AXES = {1: (COLUMN,), 2: (SLICE, COLUMN), 3: (SLICE, ROW, COLUMN)}


@dataclass(frozen=True)
class Link:
    """Adds a multiple of a plane of x, or of its forward difference, to a plane of Ax.

    Either is left out at the end of the axis. A plane has at most one difference along an axis.
    """

    source: int
    target: int
    axis: int
    is_difference: bool = True


class Norm(NamedTuple):
    """t ↦ t."""

    def value(self, length: Symbol) -> Symbol:
        return length

    def conjugate(self, square: Symbol) -> Any:
        """Return the conjugate at a slope of that squared length, which is at most one."""
        return 0.0

    def knee(self, weight: Symbol, sigma: Any) -> Symbol:
        """Return k such that the prox of σ(weight·norm)* is u·weight/max(|u|, k)."""
        return weight


class HuberNorm(NamedTuple):
    """t ↦ t²/(2·delta) up to delta, and t − delta/2 beyond."""

    delta: Any

    def value(self, length: Symbol) -> Symbol:
        inner = minimum(self.delta, length)
        return inner * inner * (0.5 / self.delta) + (length - inner)

    def conjugate(self, square: Symbol) -> Any:
        return self.delta / 2 * square

    def knee(self, weight: Symbol, sigma: Any) -> Symbol:
        return weight + sigma * self.delta


class Penalty(NamedTuple):
    """Σ norm(|group of Ax|), where a group also runs over the channels of a set."""

    links: tuple[Link, ...]
    factors: tuple[Any, ...]  # of each link
    groups: tuple[range, ...]  # of planes, in their order
    norm: Norm | HuberNorm

    @property
    def sources(self) -> int:
        return 1 + max(link.source for link in self.links)

    @property
    def targets(self) -> int:
        return self.groups[-1].stop

    def has_axis(self, axis: int) -> bool:
        return any(link.axis == axis for link in self.links)


def _differences(
    spacing: Sequence[float], source: int, targets: Sequence[int], factors: Sequence[float]
) -> Iterator[tuple[Link, float]]:
    axes = AXES[len(spacing)]
    for target, axis, factor, step in zip(targets, axes, factors, spacing, strict=True):
        yield Link(source, target, axis), factor / step


def _first_order(spacing: Sequence[float], norm: Norm | HuberNorm, isotropic: bool) -> Penalty:
    planes = range(len(spacing))
    links, factors = zip(*_differences(spacing, 0, planes, [1.0] * len(planes)), strict=True)
    groups = (planes,) if isotropic else tuple(range(k, k + 1) for k in planes)
    return Penalty(links, factors, groups, norm)


def _second_order(spacing: Sequence[float], ratio: float) -> Penalty:
    """The planes are those of `SecondOrder`."""
    dims = len(spacing)
    planes = {(k, k): dims + k for k in range(dims)}
    for plane, (j, k) in enumerate(combinations(range(dims), 2), start=2 * dims):
        planes[j, k] = planes[k, j] = plane
    table = list(_differences(spacing, 0, range(dims), [1.0] * dims))
    for j, axis in enumerate(AXES[dims]):
        factors = [ratio if j == k else ratio / math.sqrt(2) for k in range(dims)]
        table.append((Link(1 + j, j, axis, is_difference=False), -1.0))
        table += _differences(spacing, 1 + j, [planes[j, k] for k in range(dims)], factors)
    links, all_factors = zip(*table, strict=True)
    return Penalty(links, all_factors, (range(dims), range(dims, max(planes.values()) + 1)), Norm())


# The exact classes, since a subclass may mean something else. Each is given the spacing.
REGULARIZERS: dict[type, Callable[[Any, Sequence[float]], Penalty]] = {
    regularizers.TV: lambda _, spacing: _first_order(spacing, Norm(), True),
    regularizers.AnisotropicTV: lambda _, spacing: _first_order(spacing, Norm(), False),
    regularizers.HuberTV: lambda huber, spacing: _first_order(
        spacing, HuberNorm(huber.delta), True
    ),
    regularizers.TGV: lambda tgv, spacing: _second_order(spacing, tgv.ratio),
}
