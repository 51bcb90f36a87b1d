"""The data term's block of an iteration, in a problem that is split."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.kernels.arguments import DataTerm
from torchpdhg._images.kernels.sums import add_entries
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.cpu.layout import planes_of
from torchpdhg._images.restoration.cpu.operators import FusedOperator
from torchpdhg._images.restoration.steps import BlockScales
from torchpdhg._images.sweep.sums import Totals, reduced
from torchpdhg._llvm.arrays import Array, Chunk, chunks
from torchpdhg._llvm.control import span
from torchpdhg._llvm.kernel import Stage, Turn, kernel
from torchpdhg._llvm.stages import run_all, share
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, constant
from torchpdhg._tensors import NUMPY_DTYPES, zeros
from torchpdhg._tracing.symbols import minimum
from torchpdhg.operators import LinearOperator

_RUN = 4096  # entries that are summed together, whichever thread has them


def rows_of(tensor: Tensor, problem: ImageProblem) -> np.ndarray:
    return tensor.view(problem._batch.size, -1).numpy()


class DataBlock:
    """Sets `gradient` to Kᵀ(2ŷ − y) in an iteration, and to Kᵀy in a check. K may run in torch."""

    def __init__(
        self,
        problem: ImageProblem,
        term: DataTerm,
        scales: Callable[[Steps], BlockScales],
        K: LinearOperator,
        gradient: Tensor,
    ) -> None:
        self._problem, self._term, self._scales = problem, term, scales
        self._K, self._gradient = K, gradient
        self._fit = zeros(problem.batch_shape + K.out_shape, problem.dtype, problem.device)

    def stages(
        self, z: Point, block: Block, parts: int, step: Callable[[Tensor], None] | None = None
    ) -> list[Stage | Callable[[], object]]:
        """`step` takes the place of the dual step's kernel."""
        samples = np.flatnonzero(block.active)
        forward, backward = self._products(z.x, samples, parts)
        if step is not None:
            return [*forward, lambda: step(self._fit), *backward]
        ascent = _ascend(*self._arguments(z.y, block.steps, samples), block.relaxation)
        return [*forward, ascent, *backward]

    def sums(
        self, point: Point, steps: Steps, samples: np.ndarray, parts: int, columns: tuple[str, ...]
    ) -> np.ndarray:
        forward, backward = self._products(point.x, samples, parts)
        table = np.zeros((steps.batch.size, -(-self._term.data.shape[1] // _RUN), len(columns)))
        measure = _measure(*self._arguments(point.y, steps, samples), columns, table)
        run_all([*forward, measure, *backward], parts)
        return reduced(table, columns)

    def _products(self, x: Tensor, samples: np.ndarray, parts: int) -> list[list[Any]]:
        """Return what sets `_fit` to Kx, and what sets the gradient to Kᵀ`_fit`."""
        K, image, fit, gradient = (
            self._K,
            self._problem.variable.image(x),
            self._fit,
            self._gradient,
        )
        if not isinstance(K, FusedOperator):
            return [[lambda: fit.copy_(K.apply(image))], [lambda: gradient.copy_(K.adjoint(fit))]]
        size = self._problem._batch.size
        source, middle, target = (planes_of(part, size) for part in (image, fit, gradient))
        forward, backward = K.products(NUMPY_DTYPES[x.dtype])
        return [forward(samples, source, middle, parts), backward(samples, middle, target, parts)]

    def _arguments(self, y: Tensor, steps: Steps, samples: np.ndarray) -> tuple[Any, ...]:
        sigma = steps.sigma * self._scales(steps).dual[0]
        duals, fit = (rows_of(t, self._problem) for t in (self._problem.duals(y)[0], self._fit))
        return self._term, samples, sigma, duals, fit


def _runs(turn: Turn, samples: Array, y: Array) -> Iterator[tuple[Value, Value]]:
    for item, start, stop in share(turn, samples.shape[0], (y.shape[1] + _RUN - 1) // _RUN):
        for number in span(start, stop):
            yield samples[item], number


def _entries(
    term: DataTerm, sample: Value, number: Value, dtype: Any
) -> Iterator[tuple[Chunk, Value, Value]]:
    """Loop over the vectors of a run, with their data and weights."""
    first, scale = number * _RUN, term.weight.scale[sample]
    for chunk in chunks(minimum(_RUN, term.data.shape[1] - first), lanes(dtype)):
        at, weight = chunk + first, constant(scale, dtype, chunk.lanes)
        if term.weight.map is not None:
            weight *= term.weight.map[sample, at].to(dtype)
        yield at, term.data[sample, at].to(dtype), weight


@kernel
def _ascend(
    turn: Turn, term: DataTerm, samples: Array, sigmas: Array, y: Array, fit: Array, factors: Array
) -> None:
    """With ŷ = prox(y + σ·fit): set `fit` to 2ŷ − y, and relax y towards ŷ."""
    overshoot = factors[turn.round] - 1
    for sample, number in _runs(turn, samples, y):
        sigma = sigmas[sample]
        for at, data, weight in _entries(term, sample, number, y.dtype):
            old = y[sample, at]
            new = term.fidelity.conjugate_prox(old, fit[sample, at], data, weight, sigma)
            y[sample, at], fit[sample, at] = new + overshoot * (new - old), new + (new - old)


@kernel
def _measure(
    turn: Turn,
    term: DataTerm,
    samples: Array,
    sigmas: Array,
    y: Array,
    fit: Array,
    columns: tuple[str, ...],
    table: Array,
) -> None:
    """Write the sums of each run, and copy y into `fit`."""
    for sample, number in _runs(turn, samples, y):
        sigma, totals = sigmas[sample], Totals(columns)
        for at, data, weight in _entries(term, sample, number, np.float64):
            dual = y[sample, at]
            add_entries(totals, term.fidelity, (dual, fit[sample, at], data, weight), sigma, at)
            fit[sample, at] = dual
        totals.write(table[sample, number])
