"""The fidelities, entry by entry, on a kernel's vectors. Each is weight·φ(u, data)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torchpdhg._images.fidelities import HuberFidelity, L1Fidelity, L2Fidelity, PoissonFidelity
from torchpdhg._images.fidelities.poisson import LEAST_FIT
from torchpdhg._tracing.symbols import Symbol, clamp, log_ratio, maximum, sqrt, tiny, where


class Pointwise(Protocol):
    def feasible(self, u: Symbol) -> Symbol:
        """Return the nearest point at which φ is finite."""

    def value(self, u: Symbol, data: Symbol) -> Symbol:
        """Return φ. This and the next two work in float64."""

    def conjugate(self, slope: Symbol, data: Symbol) -> Symbol:
        """Return φ*, for a slope in its domain."""

    def excess(self, slope: Symbol) -> Symbol:
        """Return the factor by which a slope is outside that domain; one or less if it is not."""

    def best(self, slope: Symbol, data: Symbol) -> Symbol:
        """Return the u that maximises slope·u − φ, which may be infinite."""

    def prox(self, u: Symbol, data: Symbol, step: Symbol) -> Symbol:
        """Return the prox of step·φ."""

    def conjugate_prox(
        self, y: Symbol, fit: Symbol, data: Symbol, weight: Symbol, sigma: Any
    ) -> Symbol:
        """Return the prox of σ(weight·φ)* at y + σ·fit."""


class L1(NamedTuple):
    def feasible(self, u: Symbol) -> Symbol:
        return u

    def value(self, u: Symbol, data: Symbol) -> Symbol:
        return abs(u - data)

    def conjugate(self, slope: Symbol, data: Symbol) -> Symbol:
        return slope * data

    def excess(self, slope: Symbol) -> Symbol:
        return abs(slope)

    def best(self, slope: Symbol, data: Symbol) -> Symbol:
        return where(abs(slope) <= 1, data, slope * math.inf)

    def prox(self, u: Symbol, data: Symbol, step: Symbol) -> Symbol:
        return clamp(data, u - step, u + step)

    def conjugate_prox(
        self, y: Symbol, fit: Symbol, data: Symbol, weight: Symbol, sigma: Any
    ) -> Symbol:
        return clamp(y + sigma * (fit - data), -weight, weight)


class L2(NamedTuple):
    def feasible(self, u: Symbol) -> Symbol:
        return u

    def value(self, u: Symbol, data: Symbol) -> Symbol:
        return 0.5 * (u - data) * (u - data)

    def conjugate(self, slope: Symbol, data: Symbol) -> Symbol:
        return slope * (data + 0.5 * slope)

    def excess(self, slope: Symbol) -> Symbol:
        return where(abs(slope) < math.inf, 0.0, abs(slope))

    def best(self, slope: Symbol, data: Symbol) -> Symbol:
        return data + slope

    def prox(self, u: Symbol, data: Symbol, step: Symbol) -> Symbol:
        return u + (data - u) * (step / (step + 1))

    def conjugate_prox(
        self, y: Symbol, fit: Symbol, data: Symbol, weight: Symbol, sigma: Any
    ) -> Symbol:
        return (y + sigma * (fit - data)) * (weight / (weight + sigma))


class Huber(NamedTuple):
    delta: Any

    def feasible(self, u: Symbol) -> Symbol:
        return u

    def value(self, u: Symbol, data: Symbol) -> Symbol:
        slope = clamp((u - data) * (1 / self.delta), -1, 1)
        return slope * (u - data - self.delta / 2 * slope)

    def conjugate(self, slope: Symbol, data: Symbol) -> Symbol:
        return slope * (data + self.delta / 2 * slope)

    def excess(self, slope: Symbol) -> Symbol:
        return abs(slope)

    def best(self, slope: Symbol, data: Symbol) -> Symbol:
        return where(abs(slope) <= 1, data + self.delta * slope, slope * math.inf)

    def prox(self, u: Symbol, data: Symbol, step: Symbol) -> Symbol:
        return u + clamp((data - u) * (step / (step + self.delta)), -step, step)

    def conjugate_prox(
        self, y: Symbol, fit: Symbol, data: Symbol, weight: Symbol, sigma: Any
    ) -> Symbol:
        damping = weight / (weight + sigma * self.delta)
        return clamp((y + sigma * (fit - data)) * damping, -weight, weight)


class Poisson(NamedTuple):
    def feasible(self, u: Symbol) -> Symbol:
        return maximum(LEAST_FIT * tiny(u), u)

    def value(self, u: Symbol, data: Symbol) -> Symbol:
        is_outside = (u < 0) | ((u <= 0) & (data > 0))
        return where(is_outside, math.inf, u - data - data * log_ratio(u, data))

    def conjugate(self, slope: Symbol, data: Symbol) -> Symbol:
        return where((slope >= 1) & (data > 0), math.inf, data * log_ratio(1.0, 1 - slope))

    def excess(self, slope: Symbol) -> Symbol:
        return where(slope > -math.inf, slope, math.inf)

    def best(self, slope: Symbol, data: Symbol) -> Symbol:
        return where(slope < 1, where(slope > -math.inf, data / (1 - slope), slope), math.inf)

    def prox(self, u: Symbol, data: Symbol, step: Symbol) -> Symbol:
        return where(step > 0, _positive_root(u - step, step * data), u)

    def conjugate_prox(
        self, y: Symbol, fit: Symbol, data: Symbol, weight: Symbol, sigma: Any
    ) -> Symbol:
        root = _positive_root(weight - (y + sigma * fit), sigma * weight * data)
        return where(weight > 0, weight - root, 0)


def _positive_root(b: Symbol, c: Symbol) -> Symbol:
    """Solve t² − b·t − c = 0 for t ≥ 0, without cancellation."""
    half = 0.5 * b
    return maximum(0, b) + c / (abs(half) + sqrt(half * half + (c + tiny(b))))


# The exact classes, since a subclass may mean something else.
FIDELITIES: dict[type, Callable[[Any], Pointwise]] = {
    L1Fidelity: lambda _: L1(),
    L2Fidelity: lambda _: L2(),
    HuberFidelity: lambda huber: Huber(huber.delta),
    PoissonFidelity: lambda _: Poisson(),
}
