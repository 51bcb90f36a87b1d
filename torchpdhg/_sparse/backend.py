"""Hands blocks of iterations to the sparse kernel."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._sparse.kernels import Rows, Side, iterate
from torchpdhg._sparse.matrix import fused_matrix
from torchpdhg._sparse.prox import Piecewise
from torchpdhg.operators import Matrix

_WORK_PER_CALL = 2**27  # entries; Python sees Ctrl-C only between calls.


class FusedSparse(TorchBackend):
    """Runs a block in a few calls of the kernel, with the same bits on any number of threads."""

    name = "numba"

    def __init__(self, structure: Structure, A: Matrix, f: Piecewise, g: Piecewise) -> None:
        super().__init__(structure)
        self.matrix = fused_matrix(A, self.problem.dtype)
        self._empty = np.empty(0, self.matrix.dtype)
        self._primal, self._dual = (
            self._side(self.matrix.columns, f),
            self._side(self.matrix.rows, g),
        )

    def advance(self, z: Point, block: Block) -> None:
        if not block.active[0]:
            return
        steps, x = block.steps, z.x.numpy()
        anchor, mean = (self._arrays(point) for point in (block.anchor, block.mean))
        primal = self._primal._replace(
            step=self._step(steps.tau, steps.primal_scale),
            value=x,
            output=x,
            anchor=anchor[0],
            mean=mean[0],
        )
        dual = self._dual._replace(
            step=self._step(steps.sigma, steps.dual_scale),
            value=z.y.numpy(),
            anchor=anchor[1],
            mean=mean[1],
        )
        if len(dual.rows.probe):  # as an earlier pass over the columns would have left it
            primal.partial[:] = np.add.reduceat(primal.rows.lift * x, primal.rows.cuts[:-1])
        longest = max(_WORK_PER_CALL // self.matrix.work, 1)
        for done in range(0, len(block.relaxation), longest):
            relaxation = np.array(block.relaxation[done : done + longest], np.float64)
            task = partial(iterate, dual, primal, relaxation, int(block.age[0]) + done)
            self.matrix.run(task, 2 * len(relaxation))

    def _side(self, rows: Rows, function: Piecewise) -> Side:
        empty, size = self._empty, rows.cuts[-1]
        output, product = np.empty((2, size), empty.dtype)
        partial = np.zeros(len(rows.cuts) - 1, empty.dtype)
        parameters = Piecewise(*map(self._flat, function))
        return Side(rows, parameters, empty, empty, empty, empty, output, product, partial)

    def _step(self, step: np.ndarray, scale: Tensor | None) -> np.ndarray:
        return self._flat(step if scale is None else float(step[0]) * scale.numpy())

    def _arrays(self, point: Point | None) -> list[np.ndarray]:
        return [self._empty] * 2 if point is None else [part.numpy() for part in point]

    def _flat(self, values: Any) -> np.ndarray:
        return np.ascontiguousarray(values, self._empty.dtype).reshape(-1)
