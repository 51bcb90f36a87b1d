"""What the iteration and the sums both do to some pixels: A, Aᵀ and the prox of f."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torchpdhg._images.kernels.arguments import Model, StepSizes, Weight
from torchpdhg._images.kernels.regularizers import Link
from torchpdhg._tracing.symbols import Symbol, clamp

_UNROLLED = 4  # channels; more would take long to compile, and run no faster


class Pixels(ABC):
    """The model at some pixels of one set of channels, computed in `dtype`.

    A subclass says where they are, and what the `at` is that picks a vector of them. An `index` is
    a channel, then a plane if the array has any, and then an `at`.
    """

    def __init__(self, model: Model, steps: StepSizes, sample: Any, dtype: Any) -> None:
        self.model, self.dtype = model, dtype
        self.tau = [steps.tau[sample] * scale for scale in steps.primal_scale]
        self.sigma = [steps.sigma[sample] * scale for scale in steps.dual_scale]
        self.primal_scale, self.dual_scale = steps.primal_scale, steps.dual_scale
        self._weight = model.weight.scale[sample]
        self._lam = model.data_term and model.data_term.weight.scale[sample]

    @abstractmethod
    def x(self, *index: Any) -> Symbol: ...

    @abstractmethod
    def y(self, *index: Any) -> Symbol: ...

    @abstractmethod
    def read(self, array: Any, *index: Any) -> Symbol: ...

    @abstractmethod
    def write(self, array: Any, value: Symbol, *index: Any) -> None: ...

    @abstractmethod
    def difference(self, link: Link, channel: Any, at: Any) -> Symbol:
        """Return the forward difference of a plane of x, which is zero at the end of the axis."""

    @abstractmethod
    def interior(self, vector: Symbol, axis: int, at: Any) -> Symbol:
        """Put zero at the end of an axis."""

    @abstractmethod
    def constant(self, number: Any, at: Any) -> Symbol: ...

    @abstractmethod
    def variable(self, first: Symbol) -> Any:
        """Return something whose `value` may be replaced in a loop over the channels."""

    @abstractmethod
    def span(self, count: int) -> Iterable[Any]: ...

    def channels(self) -> Iterable[Any]:
        count = self.model.channels.count
        return range(count) if count <= _UNROLLED else self.span(count)

    def weight(self, at: Any) -> Symbol:
        return self._weighted(self._weight, self.model.weight, 0, at)

    def data(self, channel: Any, at: Any) -> tuple[Symbol, Symbol]:
        """Return the data and its weight."""
        term = self.model.data_term
        assert term is not None
        data = self.read(term.data, channel, at)
        return data, self._weighted(self._lam, term.weight, channel, at)

    def duals(self, channel: Any, at: Any) -> list[Symbol]:
        return [self.y(channel, plane, at) for plane in range(self.model.penalty.targets)]

    def forward(
        self, base: Sequence[Any], gains: Sequence[Any], channel: Any, at: Any
    ) -> list[Symbol]:
        """Return base + gains·Ax, plane by plane."""
        planes, penalty = list(base), self.model.penalty
        for link, factor in zip(penalty.links, penalty.factors, strict=True):
            if link.is_difference:
                term = self.difference(link, channel, at)
            else:
                term = self.interior(self.x(channel, link.source, at), link.axis, at)
            planes[link.target] += gains[link.target] * factor * term
        return planes

    def adjoint(
        self,
        base: Sequence[Any],
        gains: Sequence[Any],
        y: Sequence[Symbol],
        behind: Callable[[Link, Symbol], Symbol],
        at: Any,
    ) -> list[Symbol]:
        """Return base + gains·Aᵀy. `behind` turns a plane's pixels into those before them."""
        planes, penalty = list(base), self.model.penalty
        for link, factor in zip(penalty.links, penalty.factors, strict=True):
            term = self.interior(y[link.target], link.axis, at)
            if link.is_difference:
                term = behind(link, y[link.target]) - term
            planes[link.source] += gains[link.source] * factor * term
        return planes

    def is_single(self, group: range) -> bool:
        """Whether its norm is that of one number, which takes no root."""
        return len(group) == self.model.channels.count == 1

    def primal_prox(self, moved: Symbol, channel: Any, at: Any) -> Symbol:
        """Return the prox of τf. A scalar's minimiser within bounds is the free one, clipped."""
        term, bounds = self.model.data_term, self.model.bounds
        if term is not None:
            data, lam = self.data(channel, at)
            moved = term.fidelity.prox(moved, data, self.tau[0] * lam)
        return moved if bounds is None else clamp(moved, *bounds)

    def _weighted(self, scale: Any, weight: Weight, channel: Any, at: Any) -> Symbol:
        if weight.map is None:
            return self.constant(scale, at)
        return scale * self.read(weight.map, channel, at)
