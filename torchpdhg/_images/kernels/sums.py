"""The terms of a check's sums, in float64 whatever the iterates' type."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from torchpdhg._images.kernels.arguments import Coupling
from torchpdhg._images.kernels.fidelities import Pointwise
from torchpdhg._images.kernels.pixels import Pixels
from torchpdhg._images.kernels.projection import Projection
from torchpdhg._images.kernels.regularizers import Link
from torchpdhg._tracing.symbols import Symbol, add, clamp, maximum, sqrt, where

MAXIMA = ("reach", "shortfall", "largest")  # columns that are no sums
_TINY = float(np.finfo(np.float64).tiny)


class Totals(Protocol):
    def add(self, at: Any, **terms: Any) -> None:
        """Add to running sums by name. Those that were not asked for cost nothing."""


def add_pixels(
    totals: Totals,
    p: Pixels,
    behind: Callable[[Any, Link, Any], Symbol],
    coupling: Coupling,
    ends: Any,
    at: Any,
) -> None:
    """Add the terms of the regulariser and of f. The names are those of `Sums`.

    Args:
        behind: Given a channel, turns a plane of y into that at the pixels before.
        ends: The range over which the bound takes its minimum, or None for no bound.
    """
    _add_penalty(totals, p, at)
    zeros, ones = ([number] * p.model.penalty.sources for number in (-0.0, 1.0))
    for channel in p.channels():
        ATy = p.adjoint(zeros, ones, p.duals(channel, at), partial(behind, channel), at)
        _add_primal(totals, p, ATy, coupling, ends, channel, at)


def add_entries(
    totals: Totals, fidelity: Pointwise, entries: tuple[Symbol, ...], sigma: Any, at: Any
) -> None:
    """Add the unscaled terms of a data block, from its y, Kx, data and weights."""
    dual, image, data, weight = (part.to(np.float64) for part in entries)
    slope, misfit = dual / maximum(weight, _TINY), where(weight > 0, image - data, 0)
    move = (dual - fidelity.conjugate_prox(dual, image, data, weight, sigma)) * (1 / sigma)
    # Kx is in the fidelity's domain only in the limit, or up to rounding.
    feasible = fidelity.feasible(entries[1]).to(np.float64)
    totals.add(
        at,
        shortfall=where(weight > 0, feasible - image, 0),
        largest=image,
        value=weight * fidelity.value(feasible, data),
        conjugate=where(weight > 0, weight * fidelity.conjugate(slope, data), 0),
        coupling=dual * image,
        residual=move * move,
        Ax_size=misfit * misfit,
        y_size=dual * dual,
        reach=where(weight > 0, fidelity.excess(slope), abs(slope)),
    )


def _add_penalty(totals: Totals, p: Pixels, at: Any) -> None:
    penalty, weight = p.model.penalty, p.weight(at)
    inverse, projection = 1 / maximum(weight, _TINY), Projection(p)
    for group in penalty.groups:
        sigma, scale = p.sigma[group.start], p.dual_scale[group.start]
        squares = [p.variable(p.constant(0, at)) for _ in range(3)]
        for channel in p.channels():
            Ax = p.forward([-0.0] * penalty.targets, [1.0] * penalty.targets, channel, at)
            for plane in group:
                dual = p.y(channel, plane, at)
                products = Ax[plane] * Ax[plane], Ax[plane] * dual, dual * dual
                for square, product in zip(squares, products, strict=True):
                    square.value += product
        AxAx, Axy, yy = (square.value for square in squares)
        slopes = yy * inverse * inverse
        # The prox is shrink·(y + σAx).
        ascent = maximum(yy + sigma * (2 * Axy + sigma * AxAx), _TINY)
        shrinkage = projection.factors(group, ascent, at)
        for channel in p.channels():
            Ax = p.forward([-0.0] * penalty.targets, [1.0] * penalty.targets, channel, at)
            for plane in group:
                dual = p.y(channel, plane, at)
                moved = dual + sigma * Ax[plane]
                move = dual - projection.apply(moved, shrinkage, channel, plane, at)
                totals.add(at, dual_residual=move * move * (scale / (sigma * sigma)))
        length = abs(Ax[group.start]) if p.is_single(group) else sqrt(AxAx)
        conjugate = penalty.norm.conjugate(yy * inverse)
        if isinstance(conjugate, Symbol):
            totals.add(at, bound=-conjugate)
        totals.add(
            at,
            variation=weight * penalty.norm.value(length),
            coupling=Axy - conjugate,
            dual_size=scale * AxAx,
            y_size=yy * (1 / scale),
            reach=slopes,
        )


def _add_primal(
    totals: Totals,
    p: Pixels,
    ATy: list[Symbol],
    coupling: Coupling,
    ends: Any,
    channel: Any,
    at: Any,
) -> None:
    x = [p.x(channel, plane, at) for plane in range(len(ATy))]
    if coupling.gradient is not None:
        ATy[0] += p.read(coupling.gradient, channel, at)
    v, tau, moves = ATy[0], p.tau[0], ATy[1:]
    if coupling.moved is not None:
        p.write(coupling.moved, x[0] - tau * v, channel, at)
        moves.insert(0, p.constant(0, at))
    elif p.model.data_term is None and p.model.bounds is None:
        moves.insert(0, v)
    else:
        moves.insert(0, (x[0] - p.primal_prox(x[0] - tau * v, channel, at)) * (1 / tau))
    scaled = zip(moves, p.primal_scale, strict=True)
    totals.add(
        at,
        primal_residual=add(scale * (move * move) for move, scale in scaled),
        primal_size=v * v,
        x_size=add(plane * plane for plane in x),
    )
    if (term := p.model.data_term) is None:
        if ends:
            totals.add(at, bound=v * where(v > 0, *ends))
        return
    fidelity, (data, lam) = term.fidelity, p.data(channel, at)

    def cost(u: Symbol) -> Symbol:
        value = lam * fidelity.value(u, data)  # Without weight, a pixel may be outside the domain.
        return value if term.weight.map is None else where(lam > 0, value, 0)

    totals.add(at, fidelity=cost(x[0]))
    if ends:
        best = clamp(fidelity.best(-v * (1 / maximum(lam, _TINY)), data), *ends)
        least = cost(best) + v * best
        totals.add(at, bound=least, inflow=maximum(-v - lam, 0), outflow=maximum(v - lam, 0))
