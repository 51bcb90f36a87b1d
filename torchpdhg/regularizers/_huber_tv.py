"""Total variation with its corner rounded off."""

from torchpdhg._checks import check_positive
from torchpdhg.functions import Function, Huber
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._grid import Grid

DEFAULT_DELTA = 0.01


class HuberTV(Regularizer):
    """Σ H(‖Dx‖₂), which leaves fewer steps in shading than TV. Its short name is "huber_tv".

    H(t) is t²/(2·delta) up to t = delta, and t − delta/2 beyond.

    Args:
        delta: In the units of the image's differences. The default suits values in [0, 1].

    Example:
        >>> import torch
        >>> HuberTV(1.0)(torch.tensor([[0.0, 0.5, 3.5]]))  # 0.5²/2 + (3 − 0.5)
        tensor(2.6250)
    """

    preserves_range = True

    def __init__(self, delta: float = DEFAULT_DELTA) -> None:
        check_positive("delta", delta)
        self.delta = float(delta)

    def function(self, grid: Grid) -> Function:
        return Huber(delta=self.delta, dim=grid.norm_axes)
