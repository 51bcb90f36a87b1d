"""One iteration on some pixels, in the stages that a kernel may interleave with those of others."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

from torchpdhg._images.kernels.arguments import Coupling
from torchpdhg._images.kernels.pixels import Pixels
from torchpdhg._images.kernels.projection import LinearisedProjection, Projection
from torchpdhg._images.kernels.regularizers import Link
from torchpdhg._tracing.symbols import Symbol

X, Y = range(2)  # the parts of a `Pair`


class Update(ABC):
    """A subclass says where the results go, and how they reach the next pixels."""

    def __init__(self, pixels: Pixels, coupling: Coupling, relaxation: Symbol) -> None:
        self._pixels, self._coupling, self._relaxation = pixels, coupling, relaxation
        is_linearised = pixels.model.tangent is not None
        self._projection = (LinearisedProjection if is_linearised else Projection)(pixels)

    @abstractmethod
    def _behind(self, channel: Any, at: Any, link: Link, here: Symbol) -> Symbol:
        """Given a plane of 2ŷ − y at these pixels, return it at those before them."""

    @abstractmethod
    def _commit(self, part: int, index: Any, new: Symbol, averaged: Symbol) -> None:
        """Write to x or y, and serve the method's anchor and mean."""

    def _leave(self, moved: Symbol, channel: Any, at: Any) -> None:
        self._pixels.write(self._coupling.moved, moved, channel, at)

    def _ascent(self, channel: Any, at: Any) -> list[Symbol]:
        """Return y + σAx."""
        p = self._pixels
        return p.forward(p.duals(channel, at), p.sigma, channel, at)

    def _totals(self, at: Any) -> tuple[list[Symbol], list[Symbol]]:
        """Return the last channel's y + σAx, and the projection's sum over each group."""
        p, groups = self._pixels, self._pixels.model.penalty.groups
        totals = [p.variable(self._projection.first(at)) for _ in groups]
        for channel in p.channels():
            ascent = self._ascent(channel, at)
            for group, total in zip(groups, totals, strict=True):
                for plane in group:
                    total.value += self._projection.term(ascent[plane], channel, plane, at)
        return ascent, [total.value for total in totals]

    def _factors(self, totals: list[Symbol], at: Any) -> list[Any]:
        pairs = zip(self._pixels.model.penalty.groups, totals, strict=True)
        return [self._projection.factors(group, total, at) for group, total in pairs]

    def _projected(
        self, ascent: list[Symbol], factors: list[Any], channel: Any, at: Any
    ) -> Iterator[Symbol]:
        """Yield the planes of ŷ."""
        for group, own in zip(self._pixels.model.penalty.groups, factors, strict=True):
            for plane in group:
                yield self._projection.apply(ascent[plane], own, channel, plane, at)

    def _ascend(
        self, ascent: list[Symbol], factors: list[Any], channel: Any, at: Any
    ) -> list[Symbol]:
        """Update y, and return −τAᵀ(2ŷ − y)."""
        p, reflected = self._pixels, []
        pairs = zip(
            p.duals(channel, at), self._projected(ascent, factors, channel, at), strict=True
        )
        for plane, (old, new) in enumerate(pairs):
            move = new - old
            self._commit(Y, (channel, plane, at), old + self._relaxation * move, new)
            reflected.append(old + 2 * move)
        # The moves are added up first: in float32, the gap stalls at about the rounding of x.
        moves: list[Any] = [-0.0] * p.model.penalty.sources
        if self._coupling.gradient is not None:
            moves[0] = -p.tau[0] * p.read(self._coupling.gradient, channel, at)
        if p.model.tangent is not None:
            moves[0] += p.tau[0] * p.read(p.model.tangent.tilt, channel, at)
        behind = partial(self._behind, channel, at)
        return p.adjoint(moves, [-tau for tau in p.tau], reflected, behind, at)

    def _descend(self, moves: list[Symbol], channel: Any, at: Any) -> None:
        p = self._pixels
        for plane, move in enumerate(moves):
            old = p.x(channel, plane, at)
            if plane == 0 and self._coupling.moved is not None:
                self._leave(old + move, channel, at)
                continue
            new = old + move if plane else p.primal_prox(old + move, channel, at)
            self._commit(X, (channel, plane, at), relaxed(new, old, self._relaxation), old)


def relaxed(new: Symbol, old: Symbol, relaxation: Symbol) -> Symbol:
    """In this form a plain iteration leaves a pixel exactly at its datum or its bound."""
    return new + (relaxation - 1) * (new - old)
