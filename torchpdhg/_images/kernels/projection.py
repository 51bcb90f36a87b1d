"""The prox of σg* on a vector of pixels, and its Jacobian, which replaces it in a backward pass.

Both first add up one number over a group, turn that into factors, and then treat each plane.
"""

from typing import Any

from torchpdhg._images.kernels.pixels import Pixels
from torchpdhg._tracing.symbols import Symbol, clamp, maximum, sqrt, tiny


class Projection:
    """Shrinks each group into its ball."""

    def __init__(self, pixels: Pixels) -> None:
        self._pixels = pixels

    def first(self, at: Any) -> Symbol:
        """Return what the sum starts from, so that its root is not zero."""
        return self._pixels.constant(tiny(self._pixels.constant(0, at)), at)

    def term(self, ascent: Symbol, channel: Any, plane: int, at: Any) -> Symbol:
        return ascent * ascent

    def factors(self, group: range, total: Symbol, at: Any) -> Any:
        if self._pixels.is_single(group):
            return None
        weight = self._pixels.weight(at)
        return weight / maximum(self._knee(group.start, weight), sqrt(total))

    def apply(self, ascent: Symbol, factors: Any, channel: Any, plane: int, at: Any) -> Symbol:
        if factors is not None:
            return factors * ascent
        weight = self._pixels.weight(at)
        if (knee := self._knee(plane, weight)) is not weight:
            ascent *= weight / knee
        return clamp(ascent, -weight, weight)

    def _knee(self, plane: int, weight: Symbol) -> Symbol:
        return self._pixels.model.penalty.norm.knee(weight, self._pixels.sigma[plane])


class LinearisedProjection(Projection):
    """Removes each group's component along its normal, and shrinks the rest."""

    def __init__(self, pixels: Pixels) -> None:
        super().__init__(pixels)
        assert pixels.model.tangent is not None
        self._normal, self._curvature = pixels.model.tangent[:2]

    def first(self, at: Any) -> Symbol:
        return self._pixels.constant(-0.0, at)

    def term(self, ascent: Symbol, channel: Any, plane: int, at: Any) -> Symbol:
        return ascent * self._pixels.read(self._normal, channel, plane, at)

    def factors(self, group: range, total: Symbol, at: Any) -> Any:
        p = self._pixels
        curvature = p.read(self._curvature, 0, p.model.penalty.groups.index(group), at)
        return total, 1 / (1 + p.sigma[group.start] * curvature)

    def apply(self, ascent: Symbol, factors: Any, channel: Any, plane: int, at: Any) -> Symbol:
        along, shrinkage = factors
        return shrinkage * (ascent - along * self._pixels.read(self._normal, channel, plane, at))
