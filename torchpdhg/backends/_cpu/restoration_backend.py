"""The CPU back end for restoration: the regulariser is one fused sweep, the data term is torch."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.restoration import BlockSums, Restoration
from torchpdhg._saddle.restoration.least_squares import LeastSquares
from torchpdhg._saddle.state import Point, Steps
from torchpdhg._tensors import NUMPY_DTYPES, Parameter, aligned_zeros, zeros
from torchpdhg.backends._cpu.restoration_sweep import Sweep, ascend, measure
from torchpdhg.backends._cpu.restoration_terms import as_volume, tabulate
from torchpdhg.backends._cpu.simd import LANES
from torchpdhg.backends._torch import Backend, Block
from torchpdhg.functions import Zero
from torchpdhg.functions._base import rounding


class FusedRegulariser(Backend):
    """The sweep runs on the calling thread, since torch's own threads spin between its calls."""

    name = "numba"

    def __init__(self, structure: Restoration) -> None:
        super().__init__(structure)
        problem, gradient = self.problem, structure.parts.gradient
        self._restoration, self._parts = structure, structure.parts
        self._regulariser = tabulate(structure)
        volume = as_volume(gradient.in_shape[-gradient.spatial_dims :])
        self._planes = (
            self.batch.size,
            math.prod(problem.A.in_shape) // math.prod(volume),
            *volume,
        )
        self._out = zeros(problem.primal_shape, problem.dtype, problem.device)
        padded = -(-volume[-1] // LANES) * LANES
        planes = len(self._regulariser.members)
        self._rows = aligned_zeros((planes + 1, padded), NUMPY_DTYPES[problem.dtype])

    def advance(self, z: Point, block: Block) -> None:
        if block.anchor is not None or block.mean is not None:
            return super().advance(z, block)
        steps, parts, moved = block.steps, self._parts, self._out
        image, scales = parts.image(moved), self._restoration.scales(steps)
        tau = self.batch.spread(steps.tau, image)  # Only the step of TGV's field is scaled.
        gain = -steps.tau[:, None] * _per_plane(scales.primal, self._planes[1])
        sweep = self._sweep(z, steps, block.active, gain)
        prox = self._prox(tau)
        for relaxation in block.relaxation.tolist():
            moved.copy_(z.x)
            ascend(self._regulariser, sweep, relaxation)
            if parts.is_split:
                (h, K), y = parts.data, parts.duals(z.y)[0]
                sigma = self.batch.spread(steps.sigma, y) * scales.dual[0]
                new = h.conjugate_prox(y + sigma * K.apply(parts.image(z.x)), sigma)
                pull = K.adjoint(torch.lerp(y, new, 2.0))
                image -= tau * pull
                self._relax(y, new, relaxation, block.active)
            if parts.second_order:
                image.copy_(prox(image))
            self._relax(z.x, moved if parts.second_order else prox(moved), relaxation, block.active)
        return None

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        self._out.zero_()
        table = np.zeros((self.batch.size, 6))
        sweep = self._sweep(point, steps, active, np.ones(self._planes[:2]))
        measure(self._regulariser, sweep, table)
        *columns, reach = table.T
        columns[1][reach > (1 + rounding(point.y)) ** 2] = math.inf
        regulariser = BlockSums(self._out, *map(torch.from_numpy, columns))
        return self._restoration.sums(point, steps, regulariser)

    def _sweep(self, z: Point, steps: Steps, active: np.ndarray, gain: np.ndarray) -> Sweep:
        y, planes = z.y.numpy().reshape(self.batch.size, -1), len(self._regulariser.members)
        return Sweep(
            np.flatnonzero(active),
            z.x.numpy().reshape(self._planes),
            y,
            y.shape[1] - planes * math.prod(self._planes[2:]),
            steps.sigma,
            _per_plane(self._restoration.scales(steps).dual[-1], planes),
            gain,
            self._out.numpy().reshape(self._planes),
            self._rows,
        )

    def _prox(self, tau: Parameter) -> Callable[[Tensor], Tensor]:
        f = self._parts.on_image
        if isinstance(f, LeastSquares):
            return f.filter(tau)
        return (lambda x: x) if isinstance(f, Zero) else partial(f.prox, step=tau)

    def _relax(self, old: Tensor, new: Tensor, relaxation: float, active: np.ndarray) -> None:
        if active.all():
            old.lerp_(new, relaxation)
        else:
            chosen = torch.from_numpy(active)
            old.copy_(self.batch.select(chosen, torch.lerp(old, new, relaxation), old))


def _per_plane(scale: Parameter, planes: int) -> np.ndarray:
    """Repeat the factors of one channel's planes for all channels."""
    return np.resize(np.asarray(scale, dtype=float), planes)
