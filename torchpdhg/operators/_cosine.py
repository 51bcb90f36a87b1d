"""The orthonormal cosine transform (DCT-II), which torch lacks."""

from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torchpdhg.operators._opaque import apply_opaque


def cosine_transform(x: Tensor, dims: int, inverse: bool = False) -> Tensor:
    """Transform the last `dims` axes."""
    transform = partial(_by_scipy if x.device.type == "cpu" else _by_fft, dims=dims)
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


def even_then_odd(size: int) -> np.ndarray:
    """Return the order of samples in which a Fourier transform gives their cosines (Makhoul)."""
    return np.concatenate([np.arange(0, size, 2), np.arange(1, size, 2)[::-1]])


def twiddles(size: int) -> np.ndarray:
    """Return w, such that the cosines are the real part of w times that transform."""
    k = np.arange(size)
    return np.exp(-0.5j * np.pi / size * k) * np.sqrt(np.where(k, 2, 1) / size)


def _by_fft(x: Tensor, dims: int, inverse: bool) -> Tensor:
    for axis in range(-dims, 0):
        x = x.movedim(axis, -1)
        order, back, w = _tables(x.shape[-1], x.dtype, x.device)
        if inverse:  # which is the adjoint
            x = torch.fft.fft(w * x).real.index_select(-1, back)
        else:
            x = (w * torch.fft.fft(x.index_select(-1, order))).real
        x = x.movedim(-1, axis)
    return x.contiguous()


@lru_cache(maxsize=6)
def _tables(size: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    order, w = even_then_odd(size), torch.from_numpy(twiddles(size)).to(dtype.to_complex())
    return [part.to(device) for part in (*map(torch.from_numpy, (order, order.argsort())), w)]
