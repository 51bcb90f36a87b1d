"""The sums of a check, in float64 whatever the iterates' type."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchpdhg._images.sweep.arguments import Coupling, Model, Pair, StepSizes
from torchpdhg._images.sweep.order import bands
from torchpdhg._images.sweep.pixels import Pixels, Place
from torchpdhg._images.sweep.projection import Projection
from torchpdhg._images.sweep.regularizers import COLUMN, ROW, SLICE, Link
from torchpdhg._llvm.arrays import Array, Chunk, chunks
from torchpdhg._llvm.control import Variable, span
from torchpdhg._llvm.kernel import Turn, kernel
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, add, clamp, constant, fold, maximum, sqrt, where

_TINY = float(np.finfo(np.float64).tiny)
_MAXIMA = ("reach", "shortfall", "largest")  # columns that are no sums


class Totals:
    """Running sums by name. Only those in `columns` are kept, and the others cost nothing."""

    def __init__(self, columns: tuple[str, ...]) -> None:
        zero = constant(0, np.float64, lanes(np.float64))
        self._totals = {name: Variable(zero) for name in columns}

    def add(self, chunk: Chunk, **terms: Any) -> None:
        for name in (name for name in terms if name in self._totals):
            total = self._totals[name]
            total.value = self._combine(name)(total.value, chunk.keep(terms[name]))

    def write(self, row: Array) -> None:
        for column, (name, total) in enumerate(self._totals.items()):
            row[column] = fold(total.value, self._combine(name))

    @staticmethod
    def _combine(name: str) -> Callable[[Any, Any], Any]:
        return maximum if name in _MAXIMA else Value.__add__


def reduced(table: np.ndarray, columns: tuple[str, ...]) -> np.ndarray:
    """Combine the rows of each sample in a fixed order, which does not depend on the threads."""
    rows = table.reshape(len(table), -1, len(columns))
    totals = np.einsum("ijk->ik", rows)
    for column in (k for k, name in enumerate(columns) if name in _MAXIMA):
        totals[:, column] = rows[..., column].max(1)
    return totals


@kernel
def measure(
    turn: Turn,
    model: Model,
    z: Pair,
    steps: StepSizes,
    coupling: Coupling,
    limits: tuple[Array, Array] | None,
    columns: tuple[str, ...],
    table: Array,
) -> None:
    """Write each slice's sums to table[sample, set, slice]. The names are those of `Sums`.

    Args:
        limits: For each sample, the range over which the bound takes its minimum.
    """
    slices, rows, width = z.x.shape[-3:]
    for band in bands(turn, steps.samples, z.x):
        ends = limits and [end[band.sample] for end in limits]
        for index in span(band.start, band.stop):
            totals = Totals(columns)
            for line in span(rows) if model.penalty.has_axis(ROW) else [constant(0)]:
                place = Place(band.sample, band.set, index, line)
                has_next, has_last = [index < slices - 1, line < rows - 1], [index > 0, line > 0]
                ahead = _neighbours(place, z.x, has_next, 1)
                pixels = Pixels(model, steps, place, place.of(z.x), ahead, has_next, np.float64)
                y, behind = place.of(z.y), _neighbours(place, z.y, has_last, -1)
                for chunk in chunks(width, lanes(np.float64)):
                    _add_penalty(totals, pixels, y, chunk)
                    for channel in pixels.channels():
                        ATy = _adjoint(pixels, y, behind, has_last, channel, chunk)
                        _add_primal(totals, pixels, ATy, coupling, ends, channel, chunk)
            totals.write(table[band.sample, band.set, index])


def _neighbours(place: Place, array: Array, exists: list[Value], way: int) -> list[Array]:
    return [
        place._replace(slice=place.slice + way * exists[SLICE]).of(array),
        place._replace(row=place.row + way * exists[ROW]).of(array),
    ]


def _adjoint(
    p: Pixels, y: Array, behind: list[Array], exists: list[Value], channel: Any, chunk: Chunk
) -> list[Value]:
    def before(link: Link, here: Value) -> Value:
        if link.axis == COLUMN:
            return p.left_of(here, channel, link)
        return exists[link.axis] * p.read(behind[link.axis], channel, link.target, chunk)

    penalty = p.model.penalty
    duals = [p.read(y, channel, plane, chunk) for plane in range(penalty.targets)]
    return p.adjoint([-0.0] * penalty.sources, [1.0] * penalty.sources, duals, before, chunk)


def _add_penalty(totals: Totals, p: Pixels, y: Array, chunk: Chunk) -> None:
    penalty, weight = p.model.penalty, p.weight(chunk)
    inverse, projection = 1 / maximum(weight, _TINY), Projection(p)
    for group in penalty.groups:
        sigma, scale = p.sigma[group.start], p.dual_scale[group.start]
        squares = [Variable(constant(0, np.float64, chunk.lanes)) for _ in range(3)]
        for channel in p.channels():
            Ax = p.forward([-0.0] * penalty.targets, [1.0] * penalty.targets, channel, chunk)
            for plane in group:
                dual = p.read(y, channel, plane, chunk)
                products = Ax[plane] * Ax[plane], Ax[plane] * dual, dual * dual
                for square, product in zip(squares, products, strict=True):
                    square.value += product
        AxAx, Axy, yy = (square.value for square in squares)
        slopes = yy * inverse * inverse
        # The prox is shrink·(y + σAx).
        ascent = maximum(yy + sigma * (2 * Axy + sigma * AxAx), _TINY)
        shrinkage = projection.factors(group, ascent, chunk)
        for channel in p.channels():
            Ax = p.forward([-0.0] * penalty.targets, [1.0] * penalty.targets, channel, chunk)
            for plane in group:
                dual = p.read(y, channel, plane, chunk)
                moved = dual + sigma * Ax[plane]
                move = dual - projection.apply(moved, shrinkage, channel, plane, chunk)
                totals.add(chunk, dual_residual=move * move * (scale / (sigma * sigma)))
        length = abs(Ax[group.start]) if p.is_single(group) else sqrt(AxAx)
        conjugate = penalty.norm.conjugate(yy * inverse)
        if isinstance(conjugate, Value):
            totals.add(chunk, bound=-conjugate)
        totals.add(
            chunk,
            variation=weight * penalty.norm.value(length),
            coupling=Axy - conjugate,
            dual_size=scale * AxAx,
            y_size=yy * (1 / scale),
            reach=slopes,
        )


def _add_primal(
    totals: Totals,
    p: Pixels,
    ATy: list[Value],
    coupling: Coupling,
    ends: Any,
    channel: Any,
    chunk: Chunk,
) -> None:
    x = [p.read(p.x, channel, plane, chunk) for plane in range(len(ATy))]
    if coupling.gradient is not None:
        ATy[0] += p.read(p.place.of(coupling.gradient), channel, chunk)
    v, tau, moves = ATy[0], p.tau[0], ATy[1:]
    if coupling.moved is not None:
        p.place.of(coupling.moved)[channel, chunk] = x[0] - tau * v
        moves.insert(0, constant(0, np.float64, chunk.lanes))
    elif p.model.data_term is None and p.model.bounds is None:
        moves.insert(0, v)
    else:
        moves.insert(0, (x[0] - p.primal_prox(x[0] - tau * v, channel, chunk)) * (1 / tau))
    scaled = zip(moves, p.primal_scale, strict=True)
    totals.add(
        chunk,
        primal_residual=add(scale * (move * move) for move, scale in scaled),
        primal_size=v * v,
        x_size=add(plane * plane for plane in x),
    )
    if (term := p.model.data_term) is None:
        if ends:
            totals.add(chunk, bound=v * where(v > 0, *ends))
        return
    fidelity, (data, lam) = term.fidelity, p.data(channel, chunk)

    def cost(u: Value) -> Value:
        value = lam * fidelity.value(u, data)  # Without weight, a pixel may be outside the domain.
        return value if term.weight.map is None else where(lam > 0, value, 0)

    totals.add(chunk, fidelity=cost(x[0]))
    if ends:
        best = clamp(fidelity.best(-v * (1 / maximum(lam, _TINY)), data), *ends)
        least = cost(best) + v * best
        totals.add(chunk, bound=least, inflow=maximum(-v - lam, 0), outflow=maximum(v - lam, 0))
