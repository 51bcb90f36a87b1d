"""The check that a prox and a conjugate belong to their function."""

import math
from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from torchpdhg.functions._base import Function, check_function

_SPREADS, _STEPS = (0.1, 1.0, 10.0), (0.3, 2.0)
_NUDGES = (-0.3, -0.01, 0.01, 0.3)


@torch.no_grad()
def prox_test(h: Function, x: Tensor, *, rtol: float | None = None, seed: int = 0) -> float:
    """Check the prox and the conjugate of a function against its value.

    At random points v around x, with p = prox(v, s) and y = (v − p)/s, it checks

        optimality:          h(u) ≥ h(p) + ⟨y, u − p⟩ for points u near p
        Moreau's identity:   conjugate_prox(v/s, 1/s) = y
        Fenchel's equality:  h(p) + h*(y) = ⟨p, y⟩

    Moreau's identity tests something only if h has a `conjugate_prox` of its own, and Fenchel's
    equality is left out if h has no `conjugate`.

    Args:
        h: The function.
        x: A typical argument, which gives the shape, size, precision and device of the points.
        rtol: The relative error to accept; by default the square root of x's machine epsilon.
        seed: That of the random points.

    Returns:
        The largest relative error.

    Raises:
        ValueError: A check fails. The message says which method to correct.

    Example:
        >>> from torchpdhg.functions import L21
        >>> prox_test(L21(0.5), torch.ones(2, 4, dtype=torch.float64)) < 1e-12
        True
    """
    check_function(h)
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.numel()):
        raise TypeError("x must be a tensor of floats that the function takes, like torch.ones(8)")
    h.check_shape(tuple(x.shape))
    limit = math.sqrt(torch.finfo(x.dtype).eps) if rtol is None else rtol
    generator, size, worst = torch.Generator().manual_seed(seed), float(x.abs().max()) or 1.0, 0.0
    for spread, step in product(_SPREADS, _STEPS):
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device="cpu").to(x.device)
        for error, fault in _errors(h, x + spread * size * noise, step):
            if not error <= limit:
                raise ValueError(
                    f"{type(h).__name__} fails the prox test by a relative {error:.1e}: {fault}"
                )
            worst = max(worst, error)
    return worst


def _errors(h: Function, v: Tensor, step: float) -> Iterator[tuple[float, str]]:
    """Yield each check's relative error, and what a large one means."""
    argument = v.clone()
    p = h.prox(argument, step)
    yield _length(argument - v) / _length(v), "prox changes its argument; return a new tensor"
    value, y = _total(h.value(p)), (v - p) / step
    if not math.isfinite(value):
        yield math.inf, "value is not finite at the prox; let its constraints allow for rounding"
    # Where y is zero, rounding v still leaves an error in it.
    slope = _length(y) + 100 * math.sqrt(torch.finfo(v.dtype).eps) * _length(v) / step
    scale = abs(value) + slope * (_length(v) + _length(p))

    for t in _NUDGES:
        proxes = h.prox(v.clone(), (1 + t) * step), h.prox((1 + t) * v, step)
        for u in p.lerp(v, t), (1 + t) * p, *proxes:
            gain = value + _total(y * (u - p)) - _total(h.value(u))
            yield gain / scale, "prox does not minimise value(u) + ‖u − x‖²/(2·step); correct one"

    dual = h.conjugate_prox(v / step, 1 / step)
    yield _length(dual - y) / slope, "prox and conjugate_prox break Moreau's identity; correct one"
    if h.has_conjugate:
        excess = value + _total(h.conjugate(dual)) - _total(p * dual)
        yield (
            abs(excess) / scale,
            "conjugate breaks Fenchel's equality; correct it, and let its constraints allow for "
            "rounding",
        )


def _total(values: Tensor) -> float:
    return float(torch.as_tensor(values).cpu().double().sum())


def _length(x: Tensor) -> float:
    return float(x.cpu().double().norm())
