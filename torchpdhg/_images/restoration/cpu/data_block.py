"""The data term's block of an iteration, in a problem that is split."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchpdhg._core.state import Point, Steps
from torchpdhg._images.restoration.certificate import Restoration, TermSums
from torchpdhg._images.restoration.cpu import pointwise
from torchpdhg._images.restoration.cpu.operators import FusedOperator, fuse_operator
from torchpdhg._images.restoration.cpu.planes import Stage, active_planes
from torchpdhg._tensors import NUMPY_DTYPES, zeros
from torchpdhg.functions._numerics import rounding


class DataBlock:
    """Its stage adds −τKᵀ(2ŷ − y) to `moved`, and its sums add Kᵀy. Any K may run in torch."""

    def __init__(self, structure: Restoration, moved: Tensor) -> None:
        problem, K = structure.problem, structure.problem.K
        self._structure, self._problem, self._moved = structure, problem, moved
        self._K = fuse_operator(K, NUMPY_DTYPES[problem.dtype])
        self.is_fused = isinstance(self._K, FusedOperator)
        shape = problem.batch_shape + K.out_shape
        self._fit = zeros(shape, problem.dtype, problem.device)
        self._fidelity = pointwise.tabulate(problem, len(K.out_shape))

    def stage(self, z: Point, steps: Steps, active: np.ndarray) -> Stage:
        forward, backward = self._products(z.x, active)
        block, gain = self._dual_step(z.y, steps, active), -steps.tau

        def run(relaxation: float) -> None:
            forward()
            pointwise.ascend(block, gain, relaxation)
            backward()

        return run

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> TermSums:
        forward, backward = self._products(point.x, active)
        forward()
        if self._fidelity.is_poisson:
            y = self._problem.duals(point.y)[0]
            sums = self._structure.data_sums(self._fit, y, steps)
            self._fit.copy_(y)
        else:
            table = np.zeros((len(active), len(TermSums._fields) + 1))
            pointwise.measure(self._dual_step(point.y, steps, active), table)
            sums = TermSums.from_kernel(table, self._fidelity.limit * (1 + rounding(point.y)))
            scale = self._structure.scales(steps).dual[0]
            sums = sums._replace(
                residual=sums.residual * scale,
                Ax_size=sums.Ax_size * scale,
                y_size=sums.y_size / scale,
            )
        backward()
        return sums

    def _products(self, x: Tensor, active: np.ndarray) -> list[Callable[[], object]]:
        """Return functions that set `_fit` to Kx, and that add Kᵀ`_fit` to `moved`."""
        K, fit = self._K, self._fit
        image, moved = map(self._problem.variable.image, (x, self._moved))
        if not isinstance(K, FusedOperator):
            return [lambda: fit.copy_(K.apply(image)), lambda: moved.add_(K.adjoint(fit))]
        source, middle, target = (active_planes(part, active) for part in (image, fit, moved))
        return [K.forward(source, middle), K.backward(middle, target)]

    def _dual_step(self, y: Tensor, steps: Steps, active: np.ndarray) -> pointwise.DualStep:
        dims = len(self._K.out_shape)
        return pointwise.DualStep(
            self._fidelity.only(active),
            active_planes(self._problem.duals(y)[0], active, dims),
            active_planes(self._fit, active, dims),
            steps.sigma * self._structure.scales(steps).dual[0],
        )
