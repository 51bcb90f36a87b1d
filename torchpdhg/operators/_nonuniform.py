"""Fourier measurements off the grid, as in radial and spiral MRI."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import as_shape
from torchpdhg.operators._metric import DualMetric
from torchpdhg.operators._scanner import Scanner, as_complex
from torchpdhg.operators._trajectory import Trajectory


class NonuniformFourier(Scanner):
    """x ↦ Σᵣ coil_maps[r]·x[r]·exp(−2πi Σ k·r/n)/√pixels, at any points k of k-space.

    The pixels r count from n//2 along an axis of n, so at whole numbers k it equals `Fourier`. The
    output has shape ([coils,] *coordinates.shape[:-1], 2): the layout of `torch.view_as_real`.
    `restore` takes complex data as it is, and sees to the density compensation.

    It runs on finufft, from `pip install 'torchpdhg[mri]'`, and on CUDA on cufinufft. Where these
    are missing it runs in plain torch. Its relative error is about n machine epsilons.

    Args:
        coordinates: Of shape (..., len(shape)), in cycles per field of view: from −n/2 to n/2.
            They are in the order of the image's axes.
        shape: That of one signal, image or volume.
        coil_maps: As in `Fourier`, of shape (coils, *shape).
        complex_image: As in `Fourier`. Scanner data has a phase, and needs it.

    Raises:
        ValueError: The coordinates lie beyond the edge of k-space.

    Warns:
        UserWarning: They seem to be in other units, such as radians.

    Example:
        >>> A = NonuniformFourier([[0.0], [0.5], [2.0]], 4)
        >>> A(torch.ones(4)).norm(dim=-1).round(decimals=2)
        tensor([2.0000, 1.3100, 0.0000])
    """

    def __init__(
        self,
        coordinates: Any,
        shape: int | Sequence[int],
        coil_maps: Any = None,
        *,
        complex_image: bool = False,
    ) -> None:
        size = as_shape(shape)
        self.trajectory = Trajectory(coordinates, size)
        super().__init__(size, self.trajectory.out_shape[:-1], coil_maps, complex_image)

    def _apply(self, x: Tensor) -> Tensor:
        images = self._image(x) * self.constant("_inlet", x)
        return torch.view_as_real(self.trajectory.transform(images))

    def _adjoint(self, y: Tensor) -> Tensor:
        images = self.trajectory.adjoint_transform(as_complex(y))
        return self._combined(images * self.constant("_conjugate_inlet", y))

    @property
    def _scale(self) -> float:
        return 1 / math.sqrt(math.prod(self.trajectory.in_shape[:-1]))

    @property
    def _inlet(self) -> Tensor:
        if self.coil_maps is None:
            return torch.full((1,), self._scale, dtype=torch.complex128, device="cpu")
        return self.coil_maps * complex(self._scale)

    def _norm(self) -> Any:
        return self.trajectory.norm() * self._scale * self._largest_gain()

    def _dual_metric(self) -> DualMetric:
        with torch.no_grad():
            gain = self.derived("gain", lambda: float(self._largest_gain()))
            return self.trajectory._dual_metric().times(self._scale * gain)
