"""The preconditioner that an operator may offer for its dual variable."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.operators._norm import bracket_eigenvalue

_ERROR = 0.2  # of ‖M^½A‖². It shortens a step by that share; a tighter bound takes more products.


@dataclass(frozen=True)
class DualMetric:
    """A positive definite M for which AᵀMA is nearly a multiple of the identity.

    A restoration then multiplies the dual step of its data term by M, and starts from a multiple of
    AᵀM·data. M changes the way to the solution, and neither the solution nor its proof.

    Attributes:
        gains: The eigenvalues of M, at any scale, on the CPU. They broadcast against Ax.
        norm: A bound on ‖M^½A‖₂. One that is too low can make the solve diverge.
        axis: None if M is diagonal. Otherwise M is a filter along this axis of Ax, which is counted
            from the end and mirrored at its borders. The gains are then those of its cosines.
        is_dear: A's products cost tens of times as much as a step of total variation, so the
            regulariser should take many steps for each.
        normal: For a filter, about the most that AᵀA multiplies each cosine of the image by, over
            `typical_norm`². It broadcasts against x, and makes a proof quicker.
    """

    gains: Tensor
    norm: float
    axis: int | None = None
    is_dear: bool = False
    normal: Tensor | None = None

    @classmethod
    def measured(cls, A: Any, gains: Tensor, axis: int | None = None) -> "DualMetric":
        """Find the norm by some twenty Lanczos steps."""
        metric, seeded = cls(gains, 1.0, axis), torch.Generator().manual_seed(0)
        start = torch.randn(A.in_shape, generator=seeded, dtype=torch.float32, device="cpu")
        with torch.no_grad():
            _, top = bracket_eigenvalue(lambda x: A.adjoint(metric(A.apply(x))), start, _ERROR)
        return replace(metric, norm=top**0.5)

    @property
    def typical_norm(self) -> float:
        """The norm if the gains are scaled to a mean of one."""
        return self.norm / float(self.gains.mean()) ** 0.5

    def relative_gains(self, y: Tensor) -> Tensor:
        """Return the gains over their mean, in the precision and on the device of y."""
        return (self.gains / self.gains.mean()).to(y.dtype).to(y.device)

    def times(self, factor: float) -> "DualMetric":
        """Return that of an operator which is at most so many times as large."""
        return replace(self, norm=abs(factor) * self.norm)

    def __call__(self, y: Tensor, gains: Tensor | None = None) -> Tensor:
        """Return My, or the product with the matrix that has other eigenvalues."""
        gains = self.gains.to(y.dtype).to(y.device) if gains is None else gains
        if self.axis is None:
            return gains * y
        rows, length = y.movedim(self.axis, -1), y.shape[self.axis]
        spectrum = torch.fft.rfft(torch.cat([rows, rows.flip(-1)], -1))
        spectrum[..., :length] *= gains.movedim(self.axis, -1)  # The last frequency is zero.
        return torch.fft.irfft(spectrum)[..., :length].movedim(-1, self.axis)
