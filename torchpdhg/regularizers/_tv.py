"""Isotropic total variation."""

from torchpdhg.functions import L21, Function
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._grid import Grid


class TV(Regularizer):
    """Total variation, Σ‖Dx‖₂, which keeps edges sharp. Its short name is "tv".

    With `joint_channels`, each norm also runs over the channels.

    Example:
        >>> import torch
        >>> TV()(torch.tensor([[0.0, 3.0], [4.0, 4.0]]))  # √(4² + 3²) + 1
        tensor(6.)
    """

    preserves_range = True

    def function(self, grid: Grid) -> Function:
        return L21(dim=grid.norm_axes)
