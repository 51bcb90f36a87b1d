"""Estimated coil maps against those that made the data, and the manual's lines on a real scan."""

import numpy as np
import pytest
import torch

from tests.scans import coils_and_image, spectra, spokes
from tests.test_docs import ROOT, SNIPPET
from torchpdhg.operators import NonuniformFourier, estimate_coil_maps

SIZE = (45, 40)
MAPS, IMAGE = coils_and_image(SIZE)
NOISE = np.random.default_rng(0).normal(size=(*MAPS.shape, 2)) @ [1, 1j]
KSPACE = spectra(MAPS * IMAGE) + 0.01 * NOISE


def assert_agree(found, maps=MAPS, image=IMAGE, least=0.995):
    """They are defined up to a phase at each pixel, and only where the object is."""
    inside = np.abs(image) > 0.5
    np.testing.assert_allclose(np.linalg.norm(found, axis=0), 1, rtol=1e-5)
    assert np.abs((found.conj() * maps).sum(0))[inside].min() > least


def lines(first, last):
    rows = np.arange(SIZE[0]) - SIZE[0] // 2
    return (((rows >= first) & (rows <= last)) | (rows % 3 == 0))[:, None]


@pytest.mark.parametrize("ends", [(-22, 22), (-8, 7), (-4, 4), (-3, 20)])
def test_the_calibration_region_is_found(ends):
    found = estimate_coil_maps(KSPACE * lines(*ends))
    assert_agree(found)
    np.testing.assert_array_equal(estimate_coil_maps(np.where(lines(*ends), KSPACE, np.nan)), found)


def test_the_image_is_left_nearly_real_and_crop_removes_only_the_background():
    found, inside = estimate_coil_maps(KSPACE, crop=0.9), np.abs(IMAGE) > 0.5
    image = (found.conj() * MAPS * IMAGE).sum(0)
    assert np.abs(image - np.abs(IMAGE))[inside].max() < 0.15
    assert not found[:, 0, 0].any()


def test_strong_noise_and_two_coils():
    assert_agree(estimate_coil_maps(KSPACE + 0.1 * NOISE), least=0.97)
    pair = MAPS[:2] / np.linalg.norm(MAPS[:2], axis=0)
    assert_agree(estimate_coil_maps(KSPACE[:2]), pair)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_any_scale_either_origin_and_stacks(scale):
    expected = estimate_coil_maps(KSPACE)
    stack = torch.tensor(np.fft.ifftshift([scale * KSPACE, KSPACE[::-1]], (2, 3))).cfloat()
    found = estimate_coil_maps(stack, centered=False, spatial_dims=2)
    assert found.dtype == torch.complex64
    both = np.fft.ifftshift([expected, expected[::-1]], (2, 3))
    np.testing.assert_allclose(found, both, atol=5e-3)


def test_a_volume():
    maps, image = coils_and_image((14, 16, 15), 3)
    assert_agree(estimate_coil_maps(np.complex64(spectra(maps * image))), maps, image, 0.99)


def test_radial_samples():
    A = NonuniformFourier(points := spokes(30, 40), SIZE, MAPS, complex_image=True)
    data = torch.view_as_complex(A(torch.tensor(np.stack([IMAGE.real, IMAGE.imag]))))
    assert_agree(estimate_coil_maps(data.numpy(), points, SIZE))


BAD_INPUT = {
    "fully sampled only over": lambda: estimate_coil_maps(KSPACE * lines(0, 1)),
    "centered=False": lambda: estimate_coil_maps(np.fft.ifftshift(KSPACE, (1, 2))),
    "centered=True": lambda: estimate_coil_maps(KSPACE, centered=False),
    "move the coils": lambda: estimate_coil_maps(np.moveaxis(KSPACE, 0, -1)),
    "view_as_complex": lambda: estimate_coil_maps(KSPACE.real),
    "pass spatial_dims": lambda: estimate_coil_maps(KSPACE[None, None]),
    "only zeros": lambda: estimate_coil_maps(0 * KSPACE),
    "go together": lambda: estimate_coil_maps(KSPACE, spokes(3, 40)),
    r"needs shape \(coils, \*\(3, 80\)": lambda: estimate_coil_maps(KSPACE, spokes(3, 40), SIZE),
    "crop must be": lambda: estimate_coil_maps(KSPACE, crop=95),
}


@pytest.mark.parametrize("complaint", BAD_INPUT)
def test_bad_input(complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        BAD_INPUT[complaint]()


def test_the_manual_reconstructs_a_real_scan(shared_data, tmp_path, monkeypatch):
    """Samples that the solve never saw tell whether the maps and the image are right."""
    whole = np.load(shared_data / "mri" / "cartesian_ksp.npy")
    held = (whole[0] != 0) & (np.random.default_rng(0).random(whole.shape[1:]) < 0.03)
    held[100:130, 75:105] = False
    monkeypatch.chdir(tmp_path)
    np.save("kspace.npy", whole * ~held)
    snippets, names = SNIPPET.findall((ROOT / "docs" / "mri.md").read_text("utf-8")), {}
    exec(next(lines for lines in snippets if "np.load" in lines), names)
    error = (spectra(names["maps"] * names["image"]) - whole)[:, held]
    assert np.linalg.norm(error) < 0.4 * np.linalg.norm(whole[:, held])
    assert (tmp_path / "image.tif").exists()
