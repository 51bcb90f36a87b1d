"""States a problem for the kernels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.kernel_weight import KernelWeight
from torchpdhg._images.kernels.arguments import (
    Channels,
    Coupling,
    DataTerm,
    Model,
    Pair,
    StepSizes,
    Weight,
)
from torchpdhg._images.kernels.fidelities import FIDELITIES
from torchpdhg._images.kernels.regularizers import AXES, REGULARIZERS
from torchpdhg._images.problem import ImageProblem
from torchpdhg._tensors import NUMPY_DTYPES, Parameter


def knows(problem: ImageProblem) -> bool:
    """Say whether the kernels were written for a problem's fidelity and regulariser."""
    first, *others = problem.terms
    is_known = type(first.regularizer) in REGULARIZERS and type(problem.task.fidelity) in FIDELITIES
    return is_known and not others


class Launcher(ABC):
    """Runs the regulariser's part of a problem on one device, and in denoising the fidelity's too.

    Attributes:
        name: That of the back end.
        model: What the kernels are given. It may be replaced until one has run.
    """

    name: str

    def __init__(self, problem: ImageProblem) -> None:
        task, grid, regularizer = problem.task, problem.task.grid, problem.terms[0].regularizer
        self._problem, self._dtype = problem, NUMPY_DTYPES[problem.dtype]
        sizes = dict(zip(AXES[grid.spatial_dims], grid.spatial_shape, strict=True))
        self._volume = tuple(sizes.get(axis, 1) for axis in range(3))
        channels = grid._joint_channels
        self._sets = math.prod(grid.channel_shape) // channels
        self._scales: dict[Tensor, tuple[float, ...]] = {}
        term = None
        if task.operator is None:
            fidelity = FIDELITIES[type(task.fidelity)](task.fidelity)
            term = DataTerm(fidelity, self.image(problem.data), self.weight(problem.lam))
        box = task.bounds
        self.model = Model(
            Channels(channels),
            REGULARIZERS[type(regularizer)](regularizer, grid.spacing),
            self.weight(problem.kernel_weight),
            term,
            (float(self._dtype(box.lower)), float(self._dtype(box.upper))) if box else None,
        )

    @abstractmethod
    def array(self, values: Tensor | np.ndarray) -> Any:
        """Return a tensor, or numbers on the host, as the kernels take them."""

    @abstractmethod
    def advance(self, z: Point, block: Block, sizes: StepSizes, model: Model | None = None) -> None:
        """Run a block of iterations that needs no other kernels."""

    @abstractmethod
    def sums(
        self,
        point: Point,
        sizes: StepSizes,
        columns: tuple[str, ...],
        limits: Sequence[np.ndarray] | None,
        coupling: Coupling = Coupling(),  # noqa: B008
    ) -> Any:
        """Return an array with a row of `columns` for each sample.

        Args:
            limits: For each sample, the range over which the bound takes its minimum.
        """

    def image(self, tensor: Tensor) -> Any:
        return self.array(tensor.view(self._problem._batch.size, self._sets, -1, *self._volume))

    def weight(self, weight: KernelWeight) -> Weight:
        return Weight(
            self.array(weight.scale), None if weight.map is None else self.image(weight.map)
        )

    def planes(self, tensor: Tensor) -> Tensor:
        """View x, or the regulariser's y, with the kernels' axes."""
        head = self._problem._batch.size, self._sets, self.model.channels.count
        return tensor.view(*head, -1, *self._volume)

    def pair(self, point: Point) -> Pair:
        """View x, and the regulariser's part of y, which comes last."""
        size, channels = self._problem._batch.size, self.model.channels.count
        shape = (self._sets, channels, self.model.penalty.targets, *self._volume)
        y = point.y.view(size, -1)[:, -math.prod(shape) :]
        return Pair(self.array(self.planes(point.x)), self.array(y.unflatten(1, shape)))

    def step_sizes(
        self, steps: Steps, active: np.ndarray, primal: Parameter = 1.0, dual: Parameter = 1.0
    ) -> StepSizes:
        """Return them on the host. `primal` and `dual` multiply them, maybe plane by plane."""
        penalty = self.model.penalty
        scales = self._per_plane(primal, penalty.sources), self._per_plane(dual, penalty.targets)
        tau, sigma = (np.ascontiguousarray(step, float) for step in (steps.tau, steps.sigma))
        return StepSizes(np.flatnonzero(active), tau, sigma, *scales)

    def _per_plane(self, scale: Parameter, count: int) -> tuple[float, ...]:
        if not isinstance(scale, Tensor):
            return (float(scale),) * count
        if scale not in self._scales:  # Reading it waits for the device.
            self._scales[scale] = tuple(scale.flatten().tolist())
        return self._scales[scale]
