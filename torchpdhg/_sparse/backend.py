"""Hands blocks of iterations to the sparse kernel."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._sparse.kernels import COUNTERS, Rows, Side, half_step, iterate
from torchpdhg._sparse.matrix import fused_matrix, identity_rows
from torchpdhg._sparse.prox import Piecewise
from torchpdhg._sparse.shared import SharedRows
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
        self._run(dual, primal, np.array(block.relaxation, np.float64), int(block.age[0]))

    def _run(self, dual: Side, primal: Side, relaxation: np.ndarray, age: int) -> None:
        self._sum_lift(primal)
        longest = max(_WORK_PER_CALL // self.matrix.work, 1)
        for done in range(0, len(relaxation), longest):
            part = relaxation[done : done + longest]
            self.matrix.run(partial(iterate, dual, primal, part, age + done), 2 * len(part))

    def _sum_lift(self, primal: Side) -> None:
        """Leave what a pass over the columns would have."""
        if len((rows := self.matrix.columns).probe):
            primal.partial[:] = np.add.reduceat(rows.lift * primal.value, primal.rows.cuts[:-1])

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


class SharedSparse(FusedSparse):
    """The same for this rank's rows. Between the two passes, the ranks add up their Aᵀ(2ŷ − y)."""

    def __init__(self, structure: Structure, A: SharedRows, f: Piecewise, g: Piecewise) -> None:
        super().__init__(structure, A.own, f, g)
        self._ranks = A.ranks
        self._primal = self._side(identity_rows(A.in_shape[0], self.matrix.dtype), f)

    def _run(self, dual: Side, primal: Side, relaxation: np.ndarray, age: int) -> None:
        for k, factor in enumerate(relaxation.tolist(), age):
            self._sum_lift(primal)
            self.matrix.run(partial(half_step, dual, primal, True, factor, k), 1)
            product = self._ranks.sum_(torch.from_numpy(self.matrix.adjoint(dual.output)))
            summed = dual._replace(output=product.numpy())
            half_step(primal, summed, False, factor, k, np.zeros(COUNTERS, np.int64))
