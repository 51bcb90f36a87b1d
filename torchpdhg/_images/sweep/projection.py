"""The prox of σg* on a vector of pixels, and its Jacobian, which replaces it in a backward pass.

Both first add up one number over a group, turn that into factors, and then treat each plane.
"""

from typing import Any

from torchpdhg._images.sweep.pixels import Pixels
from torchpdhg._llvm.arrays import Chunk
from torchpdhg._llvm.values import Value, clamp, constant, maximum, sqrt, tiny


class Projection:
    """Shrinks each group into its ball."""

    def __init__(self, pixels: Pixels) -> None:
        self._pixels = pixels

    def first(self, chunk: Chunk) -> Value:
        """Return what the sum starts from, so that its root is not zero."""
        zero = constant(0, self._pixels.dtype, chunk.lanes)
        return constant(tiny(zero), self._pixels.dtype, chunk.lanes)

    def term(self, ascent: Value, channel: Any, plane: int, chunk: Chunk) -> Value:
        return ascent * ascent

    def factors(self, group: range, total: Value, chunk: Chunk) -> Any:
        if self._pixels.is_single(group):
            return None
        weight = self._pixels.weight(chunk)
        return weight / maximum(self._knee(group.start, weight), sqrt(total))

    def apply(self, ascent: Value, factors: Any, channel: Any, plane: int, chunk: Chunk) -> Value:
        if factors is not None:
            return factors * ascent
        weight = self._pixels.weight(chunk)
        if (knee := self._knee(plane, weight)) is not weight:
            ascent *= weight / knee
        return clamp(ascent, -weight, weight)

    def _knee(self, plane: int, weight: Value) -> Value:
        return self._pixels.model.penalty.norm.knee(weight, self._pixels.sigma[plane])


class LinearisedProjection(Projection):
    """Removes each group's component along its normal, and shrinks the rest."""

    def __init__(self, pixels: Pixels) -> None:
        super().__init__(pixels)
        assert pixels.model.tangent is not None
        self._normal, self._curvature = map(pixels.place.of, pixels.model.tangent[:2])

    def first(self, chunk: Chunk) -> Value:
        return constant(-0.0, self._pixels.dtype, chunk.lanes)

    def term(self, ascent: Value, channel: Any, plane: int, chunk: Chunk) -> Value:
        return ascent * self._normal[channel, plane, chunk]

    def factors(self, group: range, total: Value, chunk: Chunk) -> Any:
        p = self._pixels
        curvature = self._curvature[0, p.model.penalty.groups.index(group), chunk]
        return total, 1 / (1 + p.sigma[group.start] * curvature)

    def apply(self, ascent: Value, factors: Any, channel: Any, plane: int, chunk: Chunk) -> Value:
        along, shrinkage = factors
        return shrinkage * (ascent - along * self._normal[channel, plane, chunk])
