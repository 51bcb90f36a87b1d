"""Images to cut into slabs, and the comparison with `torchpdhg.denoise`."""

import numpy as np
import torch

from torchpdhg.imaging import denoise_with_result

rng = np.random.default_rng(0)
VOLUME = np.float32(rng.random((11, 9, 10)) + np.arange(11)[:, None, None] // 4)
BRIGHT, WITH_OUTLIERS = np.zeros((7, 6, 5), np.float32), VOLUME.copy()
BRIGHT[3] = 1
WITH_OUTLIERS[3:5, 4, 4], WITH_OUTLIERS[5, 0, 9], WITH_OUTLIERS[7, 2, 2] = 900, 400, -500
MASK = rng.random(VOLUME.shape) > 0.2
SHADES = np.full(VOLUME.shape, 200, np.uint8)
SHADES[:4] = 1  # The first rank alone would take this for a weight of one.

# name: (the image, the arguments)
CASES = {
    "volume": (VOLUME, dict(spatial_dims=3, spacing=(2, 1, 1))),
    "bright slice": (BRIGHT, dict(spatial_dims=3, weight=0.1, fidelity="l2")),
    "two slices": (VOLUME[:2], dict(spatial_dims=3)),
    "outliers": (WITH_OUTLIERS, dict(spatial_dims=3, lam=0.9)),
    "offset": (VOLUME + 100, dict(spatial_dims=3, weight=0.5, fidelity="l2")),
    "masked": (
        np.where(MASK, WITH_OUTLIERS, np.nan),
        dict(spatial_dims=3, mask=MASK, fidelity="l2"),
    ),
    "mask as a picture": (VOLUME, dict(spatial_dims=3, mask=SHADES)),
    "mask of ones": (VOLUME[0], dict(mask=np.ones(VOLUME.shape[1:], np.uint8))),
    "float64": (VOLUME[:4], dict(spatial_dims=3, dtype=torch.float64)),
    "colour": (np.uint8(255 * rng.random((23, 9, 3))), dict(channel_axis=-1, joint_channels=True)),
    "anisotropic, bounded": (
        VOLUME,
        dict(spatial_dims=3, fidelity="l2", regularizer="anisotropic_tv", bounds=(0.4, 2)),
    ),
    "both Hubers": (WITH_OUTLIERS, dict(spatial_dims=3, fidelity="huber", regularizer="huber_tv")),
    "counts": (np.float32(rng.poisson(2, (17, 12))), dict(fidelity="poisson")),
    "batch": (rng.random((2, 2, 13, 8)) ** [[[[1]]], [[[6]]]], dict(lam=1.2)),
    "TGV, batch": (
        VOLUME[:2].reshape(2, 1, 18, 5) * np.float32([[[[1]]], [[[3]]]]),
        dict(fidelity="l2", regularizer="tgv"),
    ),
}


def assert_matches_undivided(name, out, objective, gap, iterations):
    image, arguments = CASES[name]
    expected, result = denoise_with_result(image, **arguments)
    assert np.max(np.asarray(gap)) <= 1e-4
    np.testing.assert_allclose(objective, result.objective, rtol=1e-4)
    if name == "masked":  # Its holes start from other values.
        np.testing.assert_allclose(out[MASK], expected[MASK], atol=0.05)
    elif name.startswith("TGV"):  # Its steps are balanced otherwise.
        np.testing.assert_allclose(out, expected, atol=2e-3)
    else:
        np.testing.assert_array_equal(iterations, result.iterations)
        np.testing.assert_allclose(out, expected, rtol=1e-6, atol=1e-5)
