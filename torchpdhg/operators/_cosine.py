"""The orthonormal cosine transform (DCT-II), which torch lacks."""

import math
from functools import lru_cache, partial

import torch
from torch import Tensor

from torchpdhg.operators._opaque import apply_opaque


def cosine_transform(x: Tensor, dims: int, inverse: bool = False) -> Tensor:
    """Transform the last `dims` axes."""
    transform = partial(_by_scipy if x.device.type == "cpu" else _by_matrices, dims=dims)
    return apply_opaque(
        x, partial(transform, inverse=inverse), partial(transform, inverse=not inverse)
    )


def _by_scipy(x: Tensor, dims: int, inverse: bool) -> Tensor:
    from scipy import fft

    transform = fft.idctn if inverse else fft.dctn
    axes = tuple(range(-dims, 0))
    return torch.from_numpy(
        transform(x.numpy(), axes=axes, norm="ortho", workers=torch.get_num_threads())
    )


def _by_matrices(x: Tensor, dims: int, inverse: bool) -> Tensor:
    for axis in range(-dims, 0):
        basis = _basis(x.shape[axis], x.dtype, x.device)
        x = (x.movedim(axis, -1) @ (basis if inverse else basis.T)).movedim(-1, axis)
    return x


@lru_cache(maxsize=6)
def _basis(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(size, dtype=torch.float64, device="cpu")
    rows = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return (rows / rows.norm(dim=1, keepdim=True)).to(dtype).to(device)
