"""What the proof of a restoration costs: the whole call, beside a stop on the KKT error alone."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import skimage.data
import torch

from benchmarks._timing import fastest, print_table
from torchpdhg import problems, solve
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import Convolution, gaussian_kernel, motion_kernel


def _rows() -> Iterator[list[str]]:
    clean = torch.from_numpy(skimage.data.camera()) / 255
    noise = 0.01 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    for name, kernel, weight in (
        ("Gaussian of σ = 2", gaussian_kernel(2.0), 1e-3),
        ("Gaussian of σ = 1.5", gaussian_kernel(1.5), 1e-2),
        ("motion of 15 pixels", motion_kernel(15, 30), 2e-3),
    ):
        for boundary in "reflect", "circular":
            blur = Convolution(kernel, clean.shape, boundary)
            arguments = blur(clean) + noise, blur, weight
            unproven, result = fastest(partial(_to_the_kkt_error, *arguments))
            cells = [f"{name}, {boundary}", f"{unproven:.2f} s, {result.iterations}"]
            for tol in 1e-4, 1e-3:
                seconds, (_, result) = fastest(partial(restore_with_result, *arguments, tol=tol))
                cells.append(f"{seconds:.2f} s, {result.iterations}: {seconds / unproven:.1f}x")
            yield cells


def _to_the_kkt_error(*arguments: Any) -> Any:
    return solve(problems.restoration(*arguments), stop="kkt")


def run() -> None:
    header = ["ℓ2 deblurring, 512²", "KKT error of 1e-4", "proven 1e-4", "proven 1e-3"]
    print_table(header, _rows())
