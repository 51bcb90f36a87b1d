"""TV-L1 denoising: min 1.9‖x − I‖₁ + ‖Dx‖₂,₁, with the image's middle before and after."""

from pathlib import Path

import numpy as np
from benchmarks._timing import ROOT
from skimage.util import img_as_float64

from experiments._compare import compare
from torchpdhg import io, problems

_UNCHANGED, _SHOWN = 1e-6, 256


def run(folder: Path, file: Path | None) -> None:
    image = img_as_float64(io.read_image(file or ROOT / "images" / "cameraman.png").pixels)
    if image.ndim != 2:
        raise ValueError(f"the experiment takes one grey image, but {file} has shape {image.shape}")
    name = "the bundled stand-in for Cameraman" if file is None else file.name
    results = compare(
        problems.denoising(image, lam=1.9),
        f"TV-L1 on {name}",
        folder / "tv_l1.png",
        (1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
        tol=0,
        max_iter=8000,
        check_every=50,
    )
    solution = min(results.values(), key=lambda result: float(result.gap)).x.numpy()
    print(f"\n{np.mean(np.abs(solution - image) < _UNCHANGED):.1%} of the pixels are unchanged.")
    middle = tuple(slice(max(n - _SHOWN, 0) // 2, (n + _SHOWN) // 2) for n in image.shape)
    pair = np.hstack([image[middle], solution[middle]]).clip(0, 1)
    io.write_image(folder / "tv_l1_images.png", (255 * pair).round().astype(np.uint8))
