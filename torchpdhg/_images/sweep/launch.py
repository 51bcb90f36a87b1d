"""States a problem for the kernels, and shares its slices out among threads."""

import math
import operator
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.kernel_weight import KernelWeight
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.sweep.arguments import (
    Channels,
    Coupling,
    DataTerm,
    Model,
    Pair,
    Schedule,
    StepSizes,
    Weight,
    Workspace,
)
from torchpdhg._images.sweep.fidelities import FIDELITIES
from torchpdhg._images.sweep.order import copy_halos, sweep
from torchpdhg._images.sweep.regularizers import AXES, REGULARIZERS
from torchpdhg._images.sweep.sums import measure, reduced
from torchpdhg._llvm.kernel import Packed, Stage
from torchpdhg._llvm.stages import run, threads_for
from torchpdhg._llvm.target import cache_bytes, padded
from torchpdhg._tensors import NUMPY_DTYPES, Parameter, aligned_zeros

# Work is counted in updates of one entry of x.
_WORK_PER_CALL = 2**28  # Python sees Ctrl-C only between calls.
_SUMS_WORK = 8  # per entry
_MIN_BAND = 8  # slices
_HALO_SHARE = 16  # A wide band is this many times as thick as the halo slices beside it.
_CACHE_SHARE = 0.6  # of the second cache, for the iterations in flight
_MIN_DEPTH, _MAX_DEPTH = 5, 10  # More read memory less often, but crowd the cache.
# A picture of this size stays in the last cache. It gets as many iterations as fit in the first.
_SMALL_BYTES = 6_000_000
_packed = cache(Packed)


def knows(problem: ImageProblem) -> bool:
    """Say whether the kernels were written for a problem's fidelity and regulariser."""
    first, *others = problem.terms
    is_known = type(first.regularizer) in REGULARIZERS and type(problem.task.fidelity) in FIDELITIES
    return is_known and not others


class Sweep:
    """Gives the same bits on any number of threads. It takes the fidelity only in denoising.

    Attributes:
        model: What the kernels are given. It may be replaced until one has run.
    """

    def __init__(self, problem: ImageProblem) -> None:
        task, grid, regularizer = problem.task, problem.task.grid, problem.terms[0].regularizer
        self._problem, self._dtype = problem, NUMPY_DTYPES[problem.dtype]
        sizes = dict(zip(AXES[grid.spatial_dims], grid.spatial_shape, strict=True))
        self._volume = tuple(sizes.get(axis, 1) for axis in range(3))
        channels = math.prod(grid.shape[1 + grid.norm_axes[0] : -grid.spatial_dims])
        self._sets = math.prod(grid.channel_shape) // channels
        term = None
        if task.operator is None:
            fidelity = FIDELITIES[type(task.fidelity)](task.fidelity)
            term = DataTerm(fidelity, self.image(problem.data), self._weight(problem.lam))
        box = task.bounds
        self.model = Model(
            Channels(channels),
            REGULARIZERS[type(regularizer)](regularizer, grid.spacing),
            self._weight(problem.kernel_weight),
            term,
            (float(self._dtype(box.lower)), float(self._dtype(box.upper))) if box else None,
        )
        self._last_workspace: tuple[Any, Packed[Workspace]] | None = None
        self._last_point: tuple[Point, Packed[Pair]] | None = None

    def image(self, tensor: Tensor | None) -> Any:
        if tensor is None:
            return None
        return tensor.view(self._problem._batch.size, self._sets, -1, *self._volume).numpy()

    def planes(self, tensor: Tensor) -> Tensor:
        """View x, or the regulariser's y, with the kernels' axes."""
        head = self._problem._batch.size, self._sets, self.model.channels.count
        return tensor.view(*head, -1, *self._volume)

    def step_sizes(
        self, steps: Steps, active: np.ndarray, primal: Parameter = 1.0, dual: Parameter = 1.0
    ) -> StepSizes:
        """`primal` and `dual` multiply the steps, and may have a number for each plane."""
        penalty = self.model.penalty
        scales = (
            tuple(scale.flatten().tolist())
            if isinstance(scale, Tensor)
            else (float(scale),) * count
            for scale, count in ((primal, penalty.sources), (dual, penalty.targets))
        )
        tau, sigma = (np.ascontiguousarray(step, float) for step in (steps.tau, steps.sigma))
        return StepSizes(np.flatnonzero(active), tau, sigma, *scales)

    def threads(self, samples: int, work: float) -> int:
        """Return how many threads repay their start, if each entry takes so many updates."""
        images = samples * self._sets
        entries = images * self.model.channels.count * self.model.penalty.sources
        bands = max(images * self._volume[0] // _MIN_BAND, images, 1)
        return min(threads_for(entries * math.prod(self._volume) * work), bands)

    def advance(self, z: Point, block: Block, sizes: StepSizes, model: Model | None = None) -> None:
        """Run a block of iterations that needs no other stages."""
        total, images = len(block.relaxation), len(sizes.samples) * self._sets
        if not images:
            return
        parts = self.threads(len(sizes.samples), total)
        band = max(images * self._volume[0] // parts, 1)
        longest = max(_WORK_PER_CALL // (band * self._slice_size), 1)
        per_round = min(total, longest)
        if images % parts:
            thickness = max(min(band, self._volume[0]) // _HALO_SHARE, 1)
            per_round = min(
                per_round, -(-thickness // self._depth) * self._depth, max(band // 4, 1)
            )
        stages = self.stages(z, block, sizes, Coupling(), parts, per_round, model)
        rounds, at_once = range(-(-total // per_round)), longest // per_round
        for first in rounds[::at_once]:
            run(stages, parts, rounds[first : first + at_once])

    def stages(
        self,
        z: Point,
        block: Block,
        sizes: StepSizes,
        coupling: Coupling,
        parts: int,
        per_round: int = 1,
        model: Model | None = None,
    ) -> list[Stage]:
        """Return what runs so many of a block's iterations in each round."""
        is_cut = len(sizes.samples) * self._sets % parts > 0
        work = self._workspace(parts, min(per_round, self._depth), per_round * is_cut)
        anchor, mean = (point and self._pair(point) for point in (block.anchor, block.mean))
        pair, age = self._state(z), np.ascontiguousarray(block.age, np.int64)
        schedule = Schedule(np.ascontiguousarray(block.relaxation), per_round, age, anchor, mean)
        copies = zip(pair.value, work.value.halo, strict=True) if is_cut else ()
        return [
            *(copy_halos(sizes.samples, *arrays) for arrays in copies),
            sweep(model or self._model, pair, sizes, coupling, schedule, work),
        ]

    def sums(
        self,
        point: Point,
        sizes: StepSizes,
        columns: tuple[str, ...],
        limits: Sequence[np.ndarray] | None,
        coupling: Coupling = Coupling(),  # noqa: B008
    ) -> np.ndarray:
        """Return a row of `columns` for each sample."""
        table = np.zeros((len(sizes.tau), self._sets, self._volume[0], len(columns)))
        ends = limits and tuple(np.ascontiguousarray(end, float) for end in limits)
        stage = measure(
            self._model, self._state(point), sizes, coupling, ends, _packed(columns), table
        )
        run([stage], self.threads(len(sizes.samples), _SUMS_WORK))
        return reduced(table, columns)

    @cached_property
    def _model(self) -> Packed[Model]:
        return Packed(self.model)

    @cached_property
    def _slice_size(self) -> int:
        return self.model.channels.count * self.model.penalty.sources * math.prod(self._volume[1:])

    @cached_property
    def _row_bytes(self) -> int:
        penalty, width = self.model.penalty, self._volume[2]
        arrays = self.model.channels.count * (2 * penalty.sources + penalty.targets + 1)
        if self.model.tangent is not None:
            arrays += self.model.channels.count * penalty.targets + len(penalty.groups)
        return arrays * width * np.dtype(self._dtype).itemsize

    @cached_property
    def _depth(self) -> int:
        slices, rows, _ = self._volume
        if rows == 1 and slices * self._row_bytes <= _SMALL_BYTES:
            return min(max(cache_bytes(1) // self._row_bytes, 2), _MAX_DEPTH)
        return min(max(self._rows_in_cache // rows, _MIN_DEPTH), _MAX_DEPTH)

    @cached_property
    def _rows_in_cache(self) -> int:
        return int(_CACHE_SHARE * cache_bytes(2)) // self._row_bytes

    def _workspace(self, parts: int, depth: int, halo: int) -> Packed[Workspace]:
        if self._last_workspace is None or self._last_workspace[0] != (parts, depth, halo):
            (slices, rows, width), penalty = self._volume, self.model.penalty
            channels, dims = self.model.channels.count, self._problem.task.grid.spatial_dims
            halos = (
                aligned_zeros((parts, channels, planes, 2 * halo, rows, width), self._dtype)
                for planes in (penalty.sources, penalty.targets)
            )
            line = channels, penalty.sources, padded(width, self._dtype)
            above, before = (
                aligned_zeros((parts, depth, count, *line), self._dtype)
                for count in (rows * (dims > 1), slices * (dims > 2))
            )
            strip = max(self._rows_in_cache // depth, depth)
            work = Workspace(Pair(*halos), above, before, strip)
            self._last_workspace = (parts, depth, halo), Packed(work)
        return self._last_workspace[1]

    def _weight(self, weight: KernelWeight) -> Weight:
        return Weight(weight.scale, self.image(weight.map))

    def _state(self, z: Point) -> Packed[Pair]:
        if self._last_point is None or not all(map(operator.is_, z, self._last_point[0])):
            self._last_point = z, Packed(self._pair(z))
        return self._last_point[1]

    def _pair(self, point: Point) -> Pair:
        """View x, and the regulariser's part of y, which comes last."""
        size, channels = self._problem._batch.size, self.model.channels.count
        shape = (self._sets, channels, self.model.penalty.targets, *self._volume)
        y = point.y.view(size, -1)[:, -math.prod(shape) :]
        return Pair(self.planes(point.x).numpy(), y.unflatten(1, shape).numpy())
