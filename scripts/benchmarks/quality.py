"""How good the automatic modes are, in PSNR. Nothing here depends on the machine's load."""

import io
from collections.abc import Iterator

import numpy as np
import skimage.data
import torch
from PIL import Image
from scipy import ndimage
from skimage.color import rgb2gray
from skimage.metrics import peak_signal_noise_ratio

import torchpdhg
from benchmarks._timing import print_table
from torchpdhg import operators

PICTURES = ("camera", "astronaut", "coins", "moon", "chelsea", "brick", "gravel", "grass")
SIGMAS = (0.02, 0.05, 0.1)
JPEGS = ((0, 75), (2, 90), (5, 90), (5, 75), (12, 50))  # noise in grey levels, and quality


def _psnr(clean: np.ndarray, image: np.ndarray) -> float:
    return peak_signal_noise_ratio(clean, image.astype(float), data_range=1)


def _loss(clean: np.ndarray, sigma: float) -> str:
    """Compare "auto" with the best of weights that are 12% apart."""
    noisy = np.float32(clean + sigma * np.random.default_rng(0).normal(size=clean.shape))
    chosen, *others = (
        _psnr(clean, torchpdhg.denoise(noisy, weight, fidelity="l2"))
        for weight in ("auto", *(sigma * np.geomspace(0.08, 2.5, 31)))
    )
    return f"{chosen:.2f} ({max(max(others) - chosen, 0):.2f})"


def _auto_rows() -> Iterator[list[str]]:
    for name in PICTURES:
        pixels = getattr(skimage.data, name)()
        clean = rgb2gray(pixels) if pixels.ndim == 3 else pixels / 255
        yield [name, *(_loss(clean, sigma) for sigma in SIGMAS)]


def _jpeg_loss(clean: np.ndarray, blur: float, noise: float, quality: int) -> str:
    """Compare "auto" with its input, and with the best of weights that are 41% apart."""
    A: operators.LinearOperator = operators.Identity(clean.shape)
    if blur:
        A = operators.Convolution(operators.gaussian_kernel(blur), clean.shape)
    levels = 255 * A(torch.from_numpy(clean)).numpy()
    levels += np.random.default_rng(0).normal(0, noise, clean.shape)
    file = io.BytesIO()
    Image.fromarray(np.uint8(levels.round().clip(0, 255))).save(file, "JPEG", quality=quality)
    data = np.float32(Image.open(file)) / 255
    weights = np.geomspace(1, 64, 13) * (2e-4 if blur else 1e-3)
    chosen, *others = (
        _psnr(clean, torchpdhg.restore(data, A, weight, tol=1e-3)) for weight in ("auto", *weights)
    )
    return f"{_psnr(clean, data):.1f} → {chosen:.1f} ({max(max(others) - chosen, 0):.1f})"


def _jpeg_rows() -> Iterator[list[str]]:
    camera = skimage.data.camera()[60:316, 130:386] / 255
    crops = camera, rgb2gray(skimage.data.coffee()[20:276, 160:416])
    for noise, quality in JPEGS:
        cells = (_jpeg_loss(crop, blur, noise, quality) for blur in (0, 1.5) for crop in crops)
        yield [f"{noise}, {quality}", *cells]


def _impulse_row() -> list[str]:
    clean = skimage.data.camera() / 255
    draw = np.random.default_rng(0).random(clean.shape)
    noisy = np.float32(np.where(draw < 0.25, draw < 0.125, clean))
    median = max(_psnr(clean, ndimage.median_filter(noisy, size)) for size in (3, 5))
    return [
        "camera",
        f"{median:.1f}",
        f"{_psnr(clean, torchpdhg.denoise(noisy, impulse=True)):.1f}",
    ]


def run() -> None:
    header = ['dB with weight="auto" (below the best weight)', *(f"σ = {s}" for s in SIGMAS)]
    print_table(header, _auto_rows())
    header = ["noise, JPEG quality", "camera", "coffee", "camera, blurred", "coffee, blurred"]
    print_table(header, _jpeg_rows())
    header = ["dB after 25% salt and pepper", "median filter", "impulse mode"]
    print_table(header, [_impulse_row()])
