"""weight="auto" on noise that is not white, as photographs have it."""

import io

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio

from torchpdhg import operators as ops
from torchpdhg import problems, restore

TRUTH = np.float32(skimage.data.camera()[60:188, 130:258] / 255)
BLUR = ops.Convolution(ops.gaussian_kernel(1.5), TRUTH.shape)
MOTION = ops.Convolution(ops.motion_kernel(9, 30), TRUTH.shape)
SHARP = ops.Identity(TRUTH.shape)


def psnr(image):
    return peak_signal_noise_ratio(TRUTH, image, data_range=1)


def white(shape, levels):
    return np.float32(np.random.default_rng(0).normal(0, levels / 255, shape))


def compressed(image, levels, kind, quality):
    """Add noise and compress, with the image off the codec's grid of blocks."""
    pixels = np.uint8((255 * (image + white(image.shape, levels))).round().clip(0, 255))
    file = io.BytesIO()
    Image.fromarray(np.pad(pixels, (3, 0), "reflect")).save(file, kind, quality=quality)
    return np.float32(Image.open(file).convert("L"))[3:, 3:] / 255


def smoothed(image, levels):
    return image + ndimage.gaussian_filter(white(image.shape, levels), 0.7)


@pytest.mark.parametrize(
    ("A", "spoil", "arguments"),
    [
        (BLUR, compressed, (5, "JPEG", 75)),
        (BLUR, compressed, (5, "JPEG", 90)),
        (BLUR, compressed, (0, "JPEG", 50)),
        (BLUR, compressed, (3, "WEBP", 80)),
        (BLUR, smoothed, (10,)),
        (MOTION, compressed, (2, "JPEG", 75)),
        (SHARP, compressed, (8, "JPEG", 75)),
        (SHARP, smoothed, (20,)),
    ],
)
def test_auto_is_within_a_decibel_of_the_best_weight(A, spoil, arguments):
    data = spoil(A(torch.tensor(TRUTH)).numpy(), *arguments)
    weights = np.geomspace(1, 32, 6) * (3e-3 if A is SHARP else 3e-4)
    best = max(psnr(restore(data, A, weight, tol=1e-2)) for weight in weights)
    chosen = psnr(restore(data, A, "auto", tol=1e-2))
    assert chosen >= max(best - 1, psnr(data) + 1)


def test_a_masked_margin_and_a_hole_do_not_change_the_noise():
    data = compressed(BLUR(torch.tensor(TRUTH)).numpy(), 5, "JPEG", 75)
    seen = np.pad(np.ones((116, 116), bool), 6)
    seen[40:50, 60:70] = False
    whole = problems.restoration(data, BLUR, "auto").noise
    masked = problems.restoration(data * seen, BLUR, "auto", mask=seen).noise
    assert whole > 4 / 255
    assert masked == pytest.approx(whole, rel=0.2)


@pytest.mark.parametrize("name", ["gravel", "grass", "brick", "page"])
@pytest.mark.parametrize("sigma", [0.8, 1.5, 3.0])
def test_blurred_texture_is_not_taken_for_noise(name, sigma):
    scene = torch.tensor(getattr(skimage.data, name)()[100:228, 100:228] / 255).float()
    blur = ops.Convolution(ops.gaussian_kernel(sigma), scene.shape)
    problem = problems.restoration(blur(scene).numpy() + white(scene.shape, 3), blur, "auto")
    assert problem.noise == pytest.approx(3 / 255, rel=0.2)


@pytest.mark.parametrize("name", ["camera", "gravel", "grass"])
def test_the_middle_frequencies_of_a_clean_picture_are_not_taken_for_noise(name):
    scene = getattr(skimage.data, name)()[:256, :256] / 255
    noise = problems.denoising(scene, "auto", fidelity="l2").noise
    assert noise < {"camera": 1, "gravel": 4, "grass": 6}[name] / 255


@pytest.mark.parametrize("image", [np.zeros((40, 40)), np.eye(3), np.eye(40), np.arange(50.0)])
@pytest.mark.parametrize("taps", [[1.0, 2.0, 1.0], [-1.0, 0.0, 1.0], [1.0]])
def test_tiny_and_blank_images_and_kernels_that_do_not_blur(image, taps):
    problem = problems.restoration(image, ops.Convolution(np.array(taps), image.shape), "auto")
    assert 0 < problem.weight < np.inf


def test_noise_that_is_correlated_over_several_pixels():
    clean = ndimage.gaussian_filter(skimage.data.camera()[::2, ::2] / 255, 3)
    noise = ndimage.gaussian_filter(white(clean.shape, 1), 1.3)
    data, K = np.float32(clean + 0.04 * noise / noise.std()), ops.Identity(clean.shape)
    chosen, *others = (
        peak_signal_noise_ratio(clean, restore(data, K, weight, tol=1e-3), data_range=1)
        for weight in ("auto", 0.05, 0.1, 0.2)
    )
    assert chosen > max(others) - 0.3
