"""A fused iteration: the regulariser's kernel, with an operator before it or a filter after it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.kernels.arguments import Coupling, DataTerm, StepSizes, Weight
from torchpdhg._images.kernels.fidelities import FIDELITIES
from torchpdhg._images.kernels.launcher import Launcher
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.preconditioner import DataAscent
from torchpdhg._images.restoration.proof.transforms import Transforms
from torchpdhg._images.restoration.steps import BlockScales
from torchpdhg._tensors import zeros


class Iteration(ABC):
    """A subclass runs it on one kind of device, and may replace K and the filter by fused ones.

    Attributes:
        data_term: That of a problem that is split, with one row of entries for each sample.
        image: What `coupling` views, if there is an operator.
    """

    launcher: type[Launcher]

    def __init__(self, problem: ImageProblem, scales: Callable[[Steps], BlockScales]) -> None:
        self._problem, self._batch, self._scales = problem, problem._batch, scales
        self.kernels, self.K, self.filter = self.launcher(problem), problem.K, problem.filter
        self.coupling = Coupling()
        self.data_term = self._data_term() if problem.is_split else None
        if problem.task.operator is not None:
            self.image = zeros(problem.task.image_shape, problem.dtype, problem.device)
            image = self.kernels.image(self.image)
            self.coupling = Coupling(gradient=image) if problem.is_split else Coupling(moved=image)

    @abstractmethod
    def advance(self, z: Point, block: Block, ascend: DataAscent | None = None) -> None:
        """`ascend` replaces the kernel of the data block's dual step."""

    @abstractmethod
    def data_sums(
        self, point: Point, steps: Steps, active: np.ndarray, columns: tuple[str, ...]
    ) -> Any:
        """Return a row of the data block's unscaled sums per sample, and set `image` to Kᵀy."""

    @abstractmethod
    def transforms(self) -> Transforms: ...

    def fused_filter(self, metric: Any) -> Callable[[Tensor, Tensor], Tensor]:
        """Return the product with a `DualMetric`, on kernels if there are some."""
        return metric

    def step_sizes(self, steps: Steps, active: np.ndarray) -> StepSizes:
        scales = self._scales(steps)
        return self.kernels.step_sizes(steps, active, scales.primal, scales.dual[-1])

    @staticmethod
    def _ascend(
        ascend: DataAscent, fit: Tensor, y: Tensor, relaxation: float
    ) -> tuple[Tensor, Tensor]:
        """Return the relaxed y, and 2ŷ − y."""
        new = ascend(y, fit, relaxation)
        return y.lerp(new, relaxation), y.lerp(new, 2.0)

    def _rows(self, tensor: Tensor) -> Any:
        return self.kernels.array(tensor.view(self._batch.size, -1))

    def _data_term(self) -> DataTerm:
        fidelity, (scale, values) = self._problem.task.fidelity, self._problem.lam
        weight = Weight(self.kernels.array(scale), None if values is None else self._rows(values))
        return DataTerm(
            FIDELITIES[type(fidelity)](fidelity), self._rows(self._problem.data), weight
        )
