"""The steps that treat each entry by itself: a fidelity's two proxes and its sums, and a box."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._images.fidelities import HuberFidelity, L1Fidelity, L2Fidelity, PoissonFidelity
from torchpdhg._images.kernel_weight import as_kernel_weight
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.cpu.planes import Planes, planes_of
from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._numba.simd import (
    LANES,
    address,
    largest,
    load,
    maximum,
    minimum,
    spread,
    sqrt,
    store,
    total,
    widen,
)
from torchpdhg._tensors import NUMPY_DTYPES, contiguous


class DataTerm(NamedTuple):
    """Σ weight·weight_map·φ(u − data), with φ(r) = max of s·r − delta·s²/2 over |s| ≤ limit.

    That is ℓ2 with no limit, ℓ1 with no delta, and Huber's function with both.
    """

    data: Planes
    weight: np.ndarray  # (samples,)
    weight_map: np.ndarray  # like the data's values, or empty
    delta: float
    limit: float
    is_poisson: bool  # Then φ is the Kullback-Leibler divergence instead.

    def only(self, active: np.ndarray) -> "DataTerm":
        return self._replace(data=self.data.only(active))


class Prox(NamedTuple):
    """The prox of τ·(fidelity + box), at moved + carry·x. A fidelity without data is zero."""

    fidelity: DataTerm
    lower: np.ndarray  # of each plane
    upper: np.ndarray
    tau: np.ndarray  # (samples,)
    carry: float


class DualStep(NamedTuple):
    """A fidelity as a block of g. Each sample is one plane."""

    fidelity: DataTerm
    y: Planes
    fit: Planes  # Kx
    sigma: np.ndarray  # (samples,)


# Each fidelity that the kernels know ↦ its delta, its limit, and whether it is Poisson's.
FIDELITIES: dict[type, Callable[[Any], tuple[float, float, bool]]] = {
    L1Fidelity: lambda _: (0.0, 1.0, False),
    L2Fidelity: lambda _: (1.0, math.inf, False),
    HuberFidelity: lambda huber: (huber.delta, 1.0, False),
    PoissonFidelity: lambda _: (0.0, 1.0, True),
}


def tabulate(problem: ImageProblem, dims: int) -> DataTerm:
    """State the problem's data term, with the data's last `dims` axes as one plane."""
    task, dtype = problem.task, NUMPY_DTYPES[problem.dtype]
    weight, weight_map = as_kernel_weight(task.data_weight, tuple(task.data.shape), problem)
    delta, limit, is_poisson = FIDELITIES[type(task.fidelity)](task.fidelity)
    return DataTerm(
        planes_of(contiguous(task.data, problem.dtype), len(weight), dims),
        weight,
        np.empty(0, dtype) if weight_map is None else weight_map.numpy().ravel(),
        delta,
        min(limit, float(np.finfo(dtype).max)),
        is_poisson,
    )


def no_fidelity(dtype: Any) -> DataTerm:
    nothing, nowhere = np.empty(0, dtype), np.empty(0, np.int64)
    return DataTerm(Planes(nothing, nowhere, nowhere, 0, 0), np.empty(0), nothing, 0.0, 0.0, False)


@inlined
def _clamp(value: Any, lower: Any, upper: Any) -> Any:
    """In this order, a value that is NaN stays so."""
    return minimum(upper, maximum(lower, value))


@inlined
def _size(value: Any) -> Any:
    return maximum(value, value * -1)


@inlined
def _positive_root(b: Any, c: Any, tiny: Any) -> Any:
    """Solve t² − b·t − c = 0 for t ≥ 0, without cancellation."""
    return maximum(b, 0) + 2 * c / (_size(b) + sqrt(b * b + 4 * c + tiny))


@inlined
def _parameters(h: DataTerm, plane: int, j: int, n: int) -> Any:
    """Return the data and the weights of `n` entries; the other lanes have no weight."""
    at = h.data.starts[plane] + j
    weight = spread(h.data.values.dtype.type(h.weight[h.data.samples[plane]]), n)
    if h.weight_map.size:
        weight = weight * load(address(h.weight_map) + at, n)
    return load(address(h.data.values) + at, n), weight


@inlined
def _has_weight(weight: Any, tiny: Any) -> Any:
    """Return one or zero."""
    return minimum(weight * (1 / tiny), 1)


@inlined
def _prox(h: DataTerm, x: Any, data: Any, scaled_step: Any) -> Any:

    tiny = np.finfo(h.weight_map.dtype).tiny
    if h.is_poisson:
        held = _has_weight(scaled_step, tiny)
        return held * _positive_root(x - scaled_step, scaled_step * data, tiny) + (1 - held) * x
    reach = h.limit * scaled_step
    return _clamp(
        data + (x - data) * (h.delta / (scaled_step + (h.delta + tiny))), x - reach, x + reach
    )


@inlined
def _conjugate_prox(h: DataTerm, y: Any, fit: Any, data: Any, weight: Any, sigma: Any) -> Any:
    """Return the prox of σ·h* at y + σ·fit."""
    tiny = np.finfo(h.weight_map.dtype).tiny
    if h.is_poisson:
        root = _positive_root(weight - (y + sigma * fit), sigma * weight * data, tiny)
        return _has_weight(weight, tiny) * (weight - root)
    moved = (y + sigma * (fit - data)) * (weight / (weight + (sigma * h.delta + tiny)))
    return _clamp(moved, -h.limit * weight, h.limit * weight)


@kernel
def ascend(block: DualStep, gain: np.ndarray, relaxation: float) -> None:
    """With ŷ = prox(y + σ·fit): set `fit` to gain·(2ŷ − y), and relax y towards ŷ."""
    h, y, fit, sigma = block
    size = y.height * y.width
    for plane in range(len(y.starts)):
        duals, fits = address(y.values) + y.starts[plane], address(fit.values) + fit.starts[plane]
        step, factor = sigma[y.samples[plane]], gain[y.samples[plane]]
        for j in range(0, size, LANES):
            n = min(size - j, LANES)
            old, (data, weight) = load(duals + j, n), _parameters(h, plane, j, n)
            new = _conjugate_prox(h, old, load(fits + j, n), data, weight, step)
            store(duals + j, n, new + (relaxation - 1) * (new - old))
            store(fits + j, n, factor * (new + (new - old)))


@kernel
def descend(prox: Prox, x: Planes, moved: Planes, relaxation: float) -> None:
    """Relax x towards the prox."""
    h, size = prox.fidelity, x.height * x.width
    for plane in range(len(x.starts)):
        pixels = address(x.values) + x.starts[plane]
        goals, step = address(moved.values) + moved.starts[plane], prox.tau[x.samples[plane]]
        lower, upper = spread(prox.lower[plane], LANES), spread(prox.upper[plane], LANES)
        for j in range(0, size, LANES):
            n = min(size - j, LANES)
            new = load(goals + j, n) + prox.carry * load(pixels + j, n)
            if h.data.values.size:
                data, weight = _parameters(h, plane, j, n)
                new = _prox(h, new, data, step * weight)
            new = _clamp(new, lower, upper)
            store(pixels + j, n, new + (relaxation - 1) * (new - load(pixels + j, n)))


@kernel
def measure(block: DualStep, sums: np.ndarray) -> None:
    """Write each sample's unscaled `TermSums` and then max |y|/weight, and copy y into `fit`.

    Poisson's sums need a logarithm, and are not taken here.
    """
    h, y, fit, sigma = block
    real, tiny = y.values.dtype.type, np.finfo(y.values.dtype).tiny
    size, limit = y.height * y.width, spread(real(h.limit), LANES)
    for plane in range(len(y.starts)):
        duals, fits = address(y.values) + y.starts[plane], address(fit.values) + fit.starts[plane]
        sample, excess = y.samples[plane], spread(tiny, 0)
        value = conjugate = coupling = residual = Ax_size = length = widen(excess)
        for j in range(0, size, LANES):
            n = min(size - j, LANES)
            dual, image = load(duals + j, n), load(fits + j, n)
            data, weight = _parameters(h, plane, j, n)
            misfit = _has_weight(weight, tiny) * (image - data)
            slope = _clamp(misfit * (1 / (h.delta + tiny)), limit * -1, limit)
            share = _size(dual) / maximum(weight, tiny)
            move = widen(dual - _conjugate_prox(h, dual, image, data, weight, sigma[sample]))
            value += widen(weight * slope * (misfit - h.delta / 2 * slope))
            conjugate += widen(dual) * widen(data) + widen(h.delta / 2 * _size(dual) * share)
            coupling += widen(dual) * widen(image)
            residual, Ax_size = residual + move * move, Ax_size + widen(misfit * misfit)
            length, excess = length + widen(dual * dual), maximum(excess, share)
            store(fits + j, n, dual)
        sums[sample, 0], sums[sample, 1] = total(value), total(conjugate)
        sums[sample, 2], sums[sample, 3] = total(coupling), total(residual) / sigma[sample] ** 2
        sums[sample, 4], sums[sample, 5] = total(Ax_size), total(length)
        sums[sample, 6] = largest(excess)
