"""Anisotropic total variation."""

from torchpdhg.functions import L1, L21, Function
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._grid import Grid


class AnisotropicTV(Regularizer):
    """Σ‖Dx‖₁, which favours edges along the axes. Its short name is "anisotropic_tv".

    With `joint_channels`, each difference counts with its Euclidean norm over the channels.

    Example:
        >>> import torch
        >>> AnisotropicTV()(torch.tensor([[0.0, 3.0], [4.0, 4.0]]))  # 4 + 3 + 1
        tensor(8.)
    """

    preserves_range = True

    def function(self, grid: Grid) -> Function:
        channels = grid.norm_axes[:-1]
        return L21(dim=channels) if channels else L1()
