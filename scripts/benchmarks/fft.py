"""Our Fourier filter beside torch.fft and scipy.fft, on one thread and in float32.

A filter is a transform, a product with real gains, and the inverse transform. A size with a prime
factor above five is extended, as a deblurring with a Gaussian of σ = 2 does it; the libraries take
it as it is, or with the same extension, whichever is faster.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import fft

from benchmarks._timing import in_turns, print_table
from torchpdhg import problems
from torchpdhg._images.restoration.cpu.least_squares import FusedLeastSquares
from torchpdhg._llvm import stages
from torchpdhg.operators import Convolution, gaussian_kernel

_SIZES = (128, 128), (512, 512), (1080, 1920), (321, 481), (509, 521), (1001, 1331)
_STEP = 3.0


def _peers(size: tuple[int, ...], boundary: str) -> list[Any]:
    """Return the filters of torch, which has no cosine transform, and of SciPy."""
    x = np.random.default_rng(0).random(size, np.float32)
    if boundary == "reflect":
        return [lambda: fft.idctn(fft.dctn(x).__imul__(x), overwrite_x=True)]
    gains = x[:, : size[1] // 2 + 1].copy()
    image, factors = torch.tensor(x), torch.tensor(gains)
    return [
        lambda: fft.irfft2(fft.rfft2(x).__imul__(gains), size, overwrite_x=True),
        lambda: torch.fft.irfft2(torch.fft.rfft2(image).mul_(factors), size),
    ]


def _rows() -> Iterator[list[str]]:
    for boundary in "circular", "reflect":
        for size in _SIZES:
            x = torch.rand(size, generator=torch.Generator().manual_seed(0))
            blur = Convolution(gaussian_kernel(2.0), size, boundary)
            prox: Any = FusedLeastSquares(problems.restoration(x, blur, 1.0).f).fused_prox(_STEP)
            source, target, grid = x[None, None].numpy(), np.empty((1, 1, *size), "f"), prox.grid
            ours = grid.filter.stages(prox.gains, np.arange(1), source, target, 1)
            peers = [*_peers(size, boundary), *_peers(grid.filter.grid, boundary)]
            own, *others = in_turns([partial(stages.run, ours), *peers], 15)
            best = np.reshape(others, (2, -1)).min(0)
            cells = [f"{1e3 * seconds:.2f}: {seconds / own:.1f}x" for seconds in best]
            yield [f"{boundary}, {size[0]} × {size[1]}", f"{1e3 * own:.2f}", *cells, ""][:4]


def run() -> None:
    torch.set_num_threads(1)
    print_table(["one filter, ms", "torchpdhg", "scipy.fft", "torch.fft"], _rows())
