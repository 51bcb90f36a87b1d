"""The impulse mode and weight="auto"."""

import warnings

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

from tests.reference import camera
from torchpdhg import denoise, problems, restore, solve
from torchpdhg import operators as ops
from torchpdhg.imaging import denoise_with_result, restore_with_result

SMALL = camera(256)[40:104, 90:154]


def psnr(truth, image):
    return peak_signal_noise_ratio(truth, np.asarray(image, float), data_range=1)


def with_impulses(image, share, white=1):
    draw = np.random.default_rng(0).random(image.shape)
    return np.where(draw < share, white * (draw < share / 2), image).astype(image.dtype)


def with_noise(clean, sigma):
    return np.float32(clean + sigma * np.random.default_rng(0).normal(size=clean.shape))


def test_a_quarter_of_salt_and_pepper_comes_out_at_34_db():
    clean = skimage.data.camera()
    noisy = with_impulses(clean, 0.25, 255)
    filled, result = denoise_with_result(noisy, impulse=True)
    assert peak_signal_noise_ratio(clean, filled) >= 34
    assert np.mean(result.impulses.numpy() != (noisy != clean)) < 0.002


@pytest.mark.parametrize("dtype", [np.uint16, np.float16, np.float32, np.float64, np.int32])
def test_hot_pixels_are_filled_and_the_others_keep_their_bits(dtype):
    rng = np.random.default_rng(0)
    clean = (1000 + 3 * np.arange(30)[:, None, None] + rng.normal(0, 5, (30, 20, 3))).astype(dtype)
    hot = np.zeros(clean.shape, bool)
    hot[0, 0, 0] = hot[9, 9, 1] = hot[9, 10, 1] = hot[20, 19, 2] = True
    noisy = clean.copy()
    noisy[hot] = 1500, 2000, 1800, 300
    filled, result = denoise_with_result(noisy, impulse=True, channel_axis=-1, dtype=torch.float32)
    np.testing.assert_array_equal(result.impulses, hot)
    assert filled[~hot].tobytes() == noisy[~hot].tobytes()
    np.testing.assert_allclose(filled[hot], clean[hot], atol=25)


def test_saturated_areas_are_not_impulses():
    page = np.full((48, 48), 255, np.uint8)
    page[10:30, 12:40] = 0
    assert np.array_equal(denoise(Image.fromarray(page), impulse=True), page)
    assert np.mean(denoise(with_impulses(page, 0.1, 255), impulse=True) != page) < 0.01


def test_impulses_with_a_weight_a_mask_or_a_gradient():
    noisy = with_impulses(with_noise(SMALL, 0.05).clip(0.01, 0.99), 0.1)
    filled = denoise(noisy, impulse=True)
    assert (
        psnr(SMALL, denoise(noisy, "auto", fidelity="l2", impulse=True)) > psnr(SMALL, filled) + 1
    )
    np.testing.assert_allclose(solve(problems.denoising(noisy, impulse=True)).x, filled, atol=0.02)
    holed = np.where(np.eye(64), np.nan, noisy)
    assert np.isfinite(denoise(holed, impulse=True, mask=~np.isnan(holed))).all()
    image = torch.tensor(noisy, requires_grad=True)
    denoise(image, impulse=True).sum().backward()
    assert not image.grad[(noisy == 0) | (noisy == 1)].any()


@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.1])
@pytest.mark.parametrize("name", ["camera", "coins", "moon", "brick", "gravel"])
def test_auto_is_within_half_a_decibel_of_the_best_weight(name, sigma):
    clean = getattr(skimage.data, name)()[100:292, 150:342] / 255
    noisy, weights = with_noise(clean, sigma), sigma * np.geomspace(0.1, 2.5, 15)
    tried = denoise(np.tile(noisy, (15, 1, 1, 1)), weights, fidelity="l2", tol=1e-3)
    chosen, result = denoise_with_result(noisy, "auto", fidelity="l2")
    assert psnr(clean, chosen) >= max(psnr(clean, image[0]) for image in tried) - 0.5
    assert result.noise == pytest.approx(sigma, rel=0.3)
    np.testing.assert_array_equal(denoise(noisy, result.weight, fidelity="l2"), chosen)


@pytest.mark.parametrize(
    ("A", "fidelity"),
    [
        (ops.Convolution(ops.gaussian_kernel(1.0), SMALL.shape), "l2"),
        (ops.Fourier(np.random.default_rng(0).random(SMALL.shape) < 0.6 + np.eye(64)), "l2"),
        (ops.Identity(SMALL.shape), "poisson"),
        (ops.Identity(SMALL.shape), "l1"),
    ],
)
def test_auto_serves_other_operators_and_noise(A, fidelity):
    clean = A(torch.tensor(SMALL)).numpy()
    data = {
        "l2": with_noise(clean, 0.03),
        "l1": with_impulses(with_noise(clean, 0.02), 0.1),
        "poisson": np.random.default_rng(0).poisson(40 * clean.clip(0)) / 40,
    }[fidelity]
    chosen, result = restore_with_result(data, A, "auto", fidelity=fidelity)
    others = (restore(data, A, k * result.weight, fidelity=fidelity) for k in (0.4, 0.6, 1.6, 2.5))
    assert psnr(SMALL, chosen) >= max(psnr(SMALL, image) for image in others) - 1


def test_auto_follows_each_sample_and_its_scale():
    first, second = with_noise(SMALL, 0.02), with_noise(SMALL.T, 0.1)
    together = problems.denoising(
        np.stack([first, 1e3 * second + 7])[:, None], "auto", fidelity="l2"
    )
    alone = [problems.denoising(image, "auto", fidelity="l2").weight for image in (first, second)]
    np.testing.assert_allclose(together.weight, alone * np.array([1, 1e3]), rtol=0.01)


@pytest.mark.parametrize("image", [np.zeros((5, 5)), np.ones((1, 1)), np.eye(2), np.eye(1, 9)])
@pytest.mark.parametrize("fidelity", ["l2", "l1", "poisson"])
def test_tiny_and_blank_images(image, fidelity):
    assert np.isfinite(denoise(image, "auto", fidelity=fidelity)).all()
    assert np.isfinite(denoise(image, impulse=True)).all()


def test_searches_that_go_different_ways_do_not_affect_each_other():
    images = np.stack([with_noise(SMALL, sigma) for sigma in (0.005, 0.05, 0.5)])[:, None]
    together = problems.denoising(images, "auto", fidelity="l2")
    alone = [problems.denoising(image, "auto", fidelity="l2").weight for image in images]
    shares = together.weight / together.noise
    assert shares[0] < 0.45
    assert shares[2] > 0.9
    np.testing.assert_allclose(together.weight, alone, rtol=1e-5)


@pytest.mark.parametrize("fidelity", ["l1", "l2"])
def test_auto_suits_a_signal(fidelity):
    clean = np.sin(np.linspace(0, 20, 10_000))
    noisy, model = with_noise(clean, 0.1), dict(fidelity=fidelity, spatial_dims=1)
    best = max(psnr(clean, denoise(noisy, w, **model)) for w in np.geomspace(0.1, 30, 15))
    assert psnr(clean, denoise(noisy, "auto", **model)) >= best - 0.5


def test_the_default_weight_warns_in_units_that_it_does_not_suit():
    counts = np.arange(0, 1600, 100, dtype=np.int16).reshape(4, 4)
    with pytest.warns(UserWarning, match="weight='auto'"):
        denoise(counts, fidelity="l2")
    with warnings.catch_warnings(action="error"):
        denoise(counts, 50, fidelity="l2")
        denoise(counts.astype(np.uint16), fidelity="l2")
