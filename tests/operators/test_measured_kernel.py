"""`measured_kernel` recovers a known kernel from what a camera makes of it."""

import numpy as np
import pytest
import torch

from tests.microscope import cone
from torchpdhg.operators import gaussian_kernel, measured_kernel, motion_kernel

SPOT = np.pad(gaussian_kernel([2, 1.5, 1.5]).numpy(), [(4, 3), (14, 13), (10, 10)])


@pytest.mark.parametrize("psf", [SPOT, cone((16, 48, 48))], ids=["spot", "cone"])
@pytest.mark.parametrize("offset", ["auto", 100])
@pytest.mark.parametrize("shift", [(0, 0, 0), (2, -5, 1), "corner"])
def test_a_noisy_bead_on_an_offset(psf, offset, shift):
    rng = np.random.default_rng(0)
    moved = np.fft.ifftshift(psf) if shift == "corner" else np.roll(psf, shift, (0, 1, 2))
    bead = rng.poisson(moved * (5000 / psf.max())) + rng.normal(100, 2, psf.shape)
    kernel = measured_kernel(np.uint16(bead.round()), offset=offset).numpy()
    assert kernel.min() >= 0
    assert kernel.sum() == pytest.approx(1)
    assert np.abs(np.fft.rfftn(kernel - psf)).max() < 0.02  # at every frequency


@pytest.mark.parametrize(
    "kernel",
    [motion_kernel(9, 0), motion_kernel(15, 30), np.ones((4, 6)), np.eye(1), cone((8, 9, 10))],
)
def test_a_centred_kernel_stays(kernel):
    np.testing.assert_allclose(measured_kernel(kernel, offset=None), kernel / kernel.sum())


@pytest.mark.parametrize("width", [8, 9])
@pytest.mark.parametrize("size", [4, 5, 20])
def test_cropping_keeps_the_centre(width, size):
    kernel = measured_kernel(torch.eye(width)[width // 2] + 0.1, (7, size), offset=None)
    assert len(kernel) == min(width, size)
    assert kernel.argmax() == len(kernel) // 2


@pytest.mark.parametrize(
    ("image", "keywords", "complaint"),
    [
        (np.ones((9, 9)), {}, "no light"),
        (SPOT, dict(offset=1), "lower the offset"),
        (SPOT, dict(offset="dark"), "finite number"),
        (SPOT, dict(shape=(4, 4)), "fewer axes"),
        (SPOT[None], {}, "one channel"),
        ([1, np.nan], {}, "NaN"),
    ],
)
def test_refusals(image, keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        measured_kernel(image, **keywords)
