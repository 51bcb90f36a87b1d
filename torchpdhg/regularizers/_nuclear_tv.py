"""Total nuclear variation, after Holt."""

import math
from itertools import combinations

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, like, tensor_like
from torchpdhg.functions import L21, Function
from torchpdhg.functions._groups import group_norms, project_groups
from torchpdhg.functions._numerics import indicator, ratio, rounding
from torchpdhg.functions._weighted import WeightedSum
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._grid import Grid

# Jacobi's rotations make two columns orthogonal at once, and three quadratically fast.
_SWEEPS = {2: 1, 3: 5}


class NuclearTV(Regularizer):
    """Σ‖Dx‖_*: at each pixel, the sum of the singular values of the colour's Jacobian.

    It favours edges that lie in the same place and run the same way in all channels, so it leaves
    fewer colour fringes than TV. It always couples the channels. Of one channel, it is TV.

    Example:
        >>> import torch
        >>> step = torch.tensor([[0.0, 1.0], [0.0, 1.0]])
        >>> NuclearTV()(torch.stack([3 * step, 4 * step])), NuclearTV()(torch.stack([step, step.T]))
        (tensor(10.), tensor(4.))
    """

    couples_channels = True

    def function(self, grid: Grid) -> Function:
        direction = -grid.spatial_dims - 1
        if grid.channel_shape[-1:] in ((), (1,)):
            return L21(dim=direction)
        return L21(dim=direction - 1) if grid.spatial_dims == 1 else _NuclearNorm(direction)


class _NuclearNorm(WeightedSum):
    """Of the matrices whose columns are along `axis`, and whose rows are along the axis before it.

    Rotating the columns until they are orthogonal makes their lengths the singular values. Unlike a
    library's SVD this is elementwise, so it is fast on many tiny matrices, and its derivative stays
    finite where they are zero.
    """

    def __init__(self, axis: int) -> None:
        self.weight, self._axis = 1.0, axis

    def terms(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * self._singular_values(x).sum(self._axis, keepdim=True)

    def dual_excess(self, y: Tensor) -> Tensor:
        return ratio(self._singular_values(y).amax(self._axis, keepdim=True), like(self.weight, y))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return indicator(self.dual_excess(y) <= 1 + rounding(y), y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self._clip(y, tensor_like(self.weight, y))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return x - self._clip(x, tensor_like(step * like(self.weight, x), x))

    def _singular_values(self, x: Tensor) -> Tensor:
        columns, _ = self._orthogonalise(x)
        return torch.cat([group_norms(c, (self._axis - 1,)) for c in columns], self._axis)

    def _clip(self, x: Tensor, limit: Tensor) -> Tensor:
        """Lower the singular values that exceed `limit` to it."""
        columns, rotations = self._orthogonalise(x)
        clipped = [project_groups(column, limit, (self._axis - 1,)) for column in columns]
        # Between columns of one length no rotation carries a derivative. These terms are zero, and
        # supply it.
        for j, k in combinations(range(len(columns)) if torch.is_grad_enabled() else (), 2):
            first, second, both = self._products(columns[j], columns[k])
            longer = first.maximum(second)
            share = both / (2 * longer).masked_fill(longer <= limit.square(), math.inf)
            clipped[j], clipped[k] = (
                clipped[j] - share * clipped[k],
                clipped[k] - share * clipped[j],
            )
        for j, k, cos, sin in reversed(rotations):
            _rotate(clipped, j, k, cos, -sin)
        return torch.cat(clipped, self._axis)

    def _orthogonalise(
        self, x: Tensor
    ) -> tuple[list[Tensor], list[tuple[int, int, Tensor, Tensor]]]:
        columns, rotations = list(x.split(1, self._axis)), []
        for j, k in _SWEEPS[len(columns)] * list(combinations(range(len(columns)), 2)):
            first, second, both = self._products(columns[j], columns[k])
            run, rise = first - second, 2 * both
            angle = torch.atan2(rise.detach(), run.detach()) / 2
            if torch.is_grad_enabled():  # Where any angle would nearly do, it has no derivative.
                size = first + second + torch.finfo(x.dtype).tiny
                run, rise = run / size, rise / size
                is_free = run.abs() + rise.abs() <= math.sqrt(torch.finfo(x.dtype).eps)
                angle = angle.where(is_free, torch.atan2(rise, run.masked_fill(is_free, 1.0)) / 2)
            rotations.append((j, k, angle.cos(), angle.sin()))
            _rotate(columns, *rotations[-1])
        return columns, rotations

    def _products(self, a: Tensor, b: Tensor) -> list[Tensor]:
        return [product.sum(self._axis - 1, keepdim=True) for product in (a * a, b * b, a * b)]


def _rotate(columns: list[Tensor], j: int, k: int, cos: Tensor, sin: Tensor) -> None:
    first, second = columns[j], columns[k]
    columns[j], columns[k] = cos * first + sin * second, cos * second - sin * first
