"""Queues the kernels of a block of iterations, and never waits for them."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._sparse.cuda import kernels
from torchpdhg._sparse.cuda.kernels import MOST_SLICES, PIECES_PER_PROGRAM, Rows, Side, Weights
from torchpdhg._sparse.cuda.schedule import LANES, STEPS, Schedule, make_schedule
from torchpdhg._sparse.prox import Piecewise
from torchpdhg._tensors import to_device
from torchpdhg._triton.kernel import Packed
from torchpdhg._triton.tile import LINE, count_tiles
from torchpdhg.operators import Matrix


class TritonSparse(TorchBackend):
    """Takes at most two device operations for each half of an iteration."""

    name = "triton"

    def __init__(self, structure: Structure, A: Matrix, f: Piecewise, g: Piecewise) -> None:
        super().__init__(structure)
        self._f, self._g = (Piecewise(*map(self._parameter, h)) for h in (f, g))
        self._one = self._parameter(1.0)
        self._reflected = self._one.new_empty(A.out_shape)
        self._rows, self._columns = self._sparse(A) if A.is_sparse else self._dense(A)

    def advance(self, z: Point, block: Block) -> None:
        if not block.active[0]:
            return
        steps, anchor, mean = block.steps, block.anchor or z, block.mean or z
        t, s = (
            self._one if scale is None else self._parameter(scale)
            for scale in (steps.primal_scale, steps.dual_scale)
        )
        primal = Packed(Side(self._f, t, z.x, anchor.x, mean.x, None))
        dual = Packed(Side(self._g, s, z.y, anchor.y, mean.y, self._reflected))
        tau, sigma = float(steps.tau[0]), float(steps.sigma[0])
        for age, relaxation in enumerate(block.relaxation.tolist(), int(block.age[0])):
            shares = bool(block.anchor) / (age + 2), bool(block.mean) / (age + 1)
            self._rows.update(z.x, dual, Weights(sigma, float(relaxation), *shares))
            self._columns.update(self._reflected, primal, Weights(tau, float(relaxation), *shares))

    def _sparse(self, A: Matrix) -> tuple[Any, Any]:
        dtype, device = self.problem.dtype, self.problem.device
        if Schedule not in A.fused:
            A.fused[Schedule] = [
                Schedule(*(to_device(table, device) for table in make_schedule(starts)))
                for starts in A.row_starts()
            ]
        (matrix, transpose), (rows, columns) = A.in_precision(dtype), A.fused[Schedule]
        has_shift = A.shift is not None
        shift = self._parameter(A.shift if has_shift else 0.0)
        return (
            _SparseHalf(matrix, rows, self._one, shift, has_shift),
            _SparseHalf(transpose, columns, shift, self._one, has_shift),
        )

    def _dense(self, A: Matrix) -> tuple[Any, Any]:
        matrix = A.in_precision(self.problem.dtype)[0].detach()
        if A.shift is not None:
            matrix = matrix + A.shift.to(matrix.dtype)
        return _DenseHalf(matrix), _DenseHalf(matrix.T)

    def _parameter(self, values: Any) -> Tensor:
        return to_device(values, self.problem.device, self.problem.dtype).reshape(-1, 1)


class _SparseHalf:
    def __init__(
        self, matrix: Tensor, schedule: Schedule, lift: Tensor, probe: Tensor, has_shift: bool
    ) -> None:
        slices = has_shift * min(count_tiles(matrix.shape[1:], (STEPS * LANES,)), MOST_SLICES)
        pieces = schedule.pieces.shape[1]
        indices, entries = matrix.col_indices().contiguous(), matrix.values().contiguous()
        sums = entries.new_empty(pieces + slices)
        self._rows = Packed(Rows(schedule, indices, entries, lift, probe, slices, sums))
        self._summing = slices + count_tiles((pieces,), (PIECES_PER_PROGRAM,))
        self._updating = schedule.programs.shape[1]

    def update(self, vector: Tensor, side: Packed[Side], weights: Weights) -> None:
        if self._summing:
            kernels.sum_pieces(self._summing, vector.dtype, self._rows, vector)
        kernels.update_sparse(self._updating, vector.dtype, self._rows, vector, side, weights)


class _DenseHalf:
    def __init__(self, matrix: Tensor) -> None:
        self._matrix, self._product = matrix, matrix.new_empty(len(matrix))

    def update(self, vector: Tensor, side: Packed[Side], weights: Weights) -> None:
        product = torch.mv(self._matrix, vector, out=self._product)
        kernels.update_dense(count_tiles(product.shape, LINE), vector.dtype, product, side, weights)
