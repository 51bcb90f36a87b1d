"""The CPU back end for restoration: the regulariser is one fused sweep, the data term is torch."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.restoration import BlockSums, Restoration
from torchpdhg._saddle.restoration.least_squares import LeastSquares
from torchpdhg._saddle.restoration.structure import add_scaled
from torchpdhg._saddle.state import Point, Steps
from torchpdhg._tensors import NUMPY_DTYPES, Parameter, aligned_zeros, zeros
from torchpdhg.backends._cpu.restoration.filters import FusedLeastSquares, with_fused_filters
from torchpdhg.backends._cpu.restoration.regulariser import Sweep, ascend, measure
from torchpdhg.backends._cpu.restoration.regulariser_table import as_volume, tabulate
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
        self._restoration = Restoration(with_fused_filters(problem, structure.parts))
        self._parts = self._restoration.parts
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
        steps, parts, moved = block.steps, self._parts, self._out
        image, scales = parts.image(moved), self._restoration.scales(steps)
        tau = self.batch.spread(steps.tau, image)  # Only the step of TGV's field is scaled.
        gain = -steps.tau[:, None] * _per_plane(scales.primal, self._planes[1])
        sweep = self._sweep(z, steps, block.active, gain)
        descend = self._descent(z.x, tau, block.active)
        for k, relaxation in enumerate(block.relaxation.tolist()):
            ascend(self._regulariser, sweep, relaxation)
            if parts.is_split:
                (h, K), y = parts.data, parts.duals(z.y)[0]
                sigma = self.batch.spread(steps.sigma, y) * scales.dual[0]
                new = h.conjugate_prox(add_scaled(y, sigma, K.apply(parts.image(z.x))), sigma)
                add_scaled(image, -tau, K.adjoint(torch.lerp(y, new, 2.0)), out=image)
                self._relax(y, new, block.active, relaxation)
            if block.mean is not None:  # A method that keeps a mean does not relax, so y is ŷ.
                self._blend(block.mean, z, block.active / (block.age + k + 1))
            descend(relaxation)
            if block.anchor is not None:
                self._blend(z, block.anchor, block.active / (block.age + k + 2))

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        self._out.zero_()
        table = np.zeros((self.batch.size, len(BlockSums._fields)))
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

    def _descent(self, x: Tensor, tau: Parameter, active: np.ndarray) -> Callable[[float], None]:
        """Return the end of an iteration, which relaxes x towards the prox of `_out`."""
        parts, moved = self._parts, self._out
        f, image = parts.on_image, parts.image(moved)
        if isinstance(f, Zero):
            return partial(self._relax, x, moved, active)
        if isinstance(f, FusedLeastSquares) and active.all() and not parts.second_order:
            return f.relaxer(x, moved, tau)
        prox = f.filter(tau) if isinstance(f, LeastSquares) else partial(f.prox, step=tau)

        def descend(relaxation: float) -> None:
            new = prox(image)
            if parts.second_order:
                image.copy_(new)
            self._relax(x, moved if parts.second_order else new, active, relaxation)

        return descend

    def _blend(self, point: Point, goal: Point, share: np.ndarray) -> None:
        for part, target in zip(point, goal, strict=True):
            part.lerp_(target, self.batch.spread(share, part))

    def _relax(self, old: Tensor, new: Tensor, active: np.ndarray, relaxation: float) -> None:
        if active.all():
            old.lerp_(new, relaxation)
        else:
            chosen = torch.from_numpy(active)
            old.copy_(self.batch.select(chosen, torch.lerp(old, new, relaxation), old))


def _per_plane(scale: Parameter, planes: int) -> np.ndarray:
    """Repeat the factors of one channel's planes for all channels."""
    return np.resize(np.asarray(scale, dtype=float), planes)
