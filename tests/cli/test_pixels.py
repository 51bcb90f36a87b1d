"""What the command hands to the solver, and what it puts back in the file."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchpdhg
from torchpdhg.cli import _denoise
from torchpdhg.io import read_image

L2 = ["--fidelity", "l2", "--weight", "0.2", "--tol", "1e-6"]


def uniform(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def expected(image, **options):
    return pytest.approx(
        torchpdhg.denoise(image, 0.2, fidelity="l2", tol=1e-6, **options), abs=3e-3
    )


def test_alpha_is_untouched(denoise):
    pixels = (255 * uniform(8, 9, 4)).astype(np.uint8)
    Image.fromarray(pixels).save("in.png")
    assert denoise("in.png", "-o", "out.png", *L2).status == 0
    written = np.asarray(Image.open("out.png"))
    np.testing.assert_array_equal(written[..., 3], pixels[..., 3])
    assert written[..., :3] == expected(pixels[..., :3], channel_axis=-1)


def test_the_black_of_cmyk_is_no_alpha(denoise):
    inks = uniform(8, 9, 4)
    tifffile.imwrite("in.tif", inks, photometric="separated")
    assert denoise("in.tif", "-o", "out.tif", *L2).status == 0
    assert tifffile.imread("out.tif") == expected(inks, channel_axis=-1)


def test_a_bilevel_scan_stays_bilevel(denoise):
    page = np.zeros((12, 12), bool)
    page[:, 6:] = True
    clean = page.copy()
    page[3, 2] = True
    Image.fromarray(page).save("in.png")
    assert denoise("in.png", "-o", "out.png").status == 0
    np.testing.assert_array_equal(Image.open("out.png"), clean, strict=True)


def test_floats_keep_their_scale_and_their_nan(denoise):
    heights = np.full((2, 8, 9), -4000, np.float32)
    heights[0, 3, 4], heights[0, 5, 5], heights[1] = 9e3, np.nan, np.nan
    np.save("in.npy", heights)
    run = denoise("in.npy", "-o", "out.npy", "--json")
    assert run.records[0]["unchanged"] == pytest.approx(143 / 144, abs=0.05)
    heights[0, 3, 4] = -4000
    np.testing.assert_allclose(np.load("out.npy"), heights, atol=2, strict=True)
    assert denoise("in.npy", "-o", "out.npy", "--fill-nan").status == 0
    heights[0, 5, 5] = -4000
    np.testing.assert_allclose(np.load("out.npy"), heights, atol=2, strict=True)


@pytest.mark.parametrize("dtype", ["i1", "i2", "u4", "i4", "u8", "f2", "f8"])
def test_weight_zero_keeps_every_type_exactly(denoise, dtype):
    top = min(np.iinfo(dtype).max, 2**53) if dtype[0] != "f" else 1000 / 3
    pixels = np.array([[0, 1], [top - 1, top]], dtype)
    tifffile.imwrite("in.tif", pixels)
    assert denoise("in.tif", "-o", "out.tif", "--weight", 0).err == ""
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels, strict=True)


def test_a_stack_is_a_batch_of_slices(denoise):
    stack = uniform(3, 8, 4)
    tifffile.imwrite("in.tif", stack, photometric="minisblack")
    assert denoise("in.tif", "-o", "out.tif", *L2).status == 0
    for written, plane in zip(tifffile.imread("out.tif"), stack, strict=True):
        assert written == expected(plane)


@pytest.mark.parametrize(
    ("flags", "spacing"), [([], (3, 1, 1)), (["--spacing", 1, 2, 4], (0.5, 1, 2))]
)
def test_a_volume_uses_the_proportions_of_its_voxel(denoise, flags, spacing):
    stack = uniform(5, 2, 6, 7)
    fields = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(10, 10), metadata=fields)
    run = denoise("in.tif", "-o", "out.tif", "--spatial-dims", 3, "--json", *L2, *flags)
    assert run.records[0]["spacing"] == pytest.approx(spacing)
    for channel in range(2):
        written = tifffile.imread("out.tif")[:, channel]
        assert written == expected(stack[:, channel], spatial_dims=3, spacing=spacing)
    assert read_image("out.tif").spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})


def test_channels_are_joined_on_request_and_are_never_depth(denoise):
    channels = uniform(2, 6, 7)
    tifffile.imwrite("in.tif", channels, imagej=True, metadata={"axes": "CYX"})
    assert denoise("in.tif", "-o", "out.tif", "--joint-channels", *L2).status == 0
    assert tifffile.imread("out.tif") == expected(channels, joint_channels=True)
    assert "channels, not slices" in denoise("in.tif", "--spatial-dims", 3).err


def test_every_page_of_a_mixed_file_is_denoised(denoise, speckled):
    larger = Image.open(speckled("page.png")).crop((0, 0, 7, 7)).convert("RGB")
    speckled("in.tif", save_all=True, append_images=[larger])
    assert denoise("in.tif", "-o", "out.tif").status == 0
    with tifffile.TiffFile("out.tif") as tiff:
        assert [np.unique(page.asarray()).tolist() for page in tiff.pages] == [[100], [100]]


def test_lost_metadata_is_a_warning(denoise, speckled):
    run = denoise(speckled("in.png", dpi=(300, 300)), "-o", "out.pgm")
    assert run.status == 0
    assert "leaves out the resolution" in run.err
    assert "JPEG only approximates" in denoise("in.png", "-o", "out.jpg").err


def test_an_operation_may_change_the_size(denoise, monkeypatch):
    def prepare(*given, original=_denoise._prepare):
        def enlarge(planes):
            pixels, result = original(*given)(planes)
            return pixels.repeat(2, axis=-3).repeat(2, axis=-2), result

        return enlarge

    monkeypatch.setattr(_denoise, "_prepare", prepare)
    pixels = (255 * uniform(4, 5, 4)).astype(np.uint8)
    Image.fromarray(pixels).save("in.tif", dpi=(100, 100))
    run = denoise("in.tif", "-o", "out.tif", "--weight", 0, "--json")
    assert run.records[0]["unchanged"] is None
    with Image.open("out.tif") as written:
        colours = pixels[..., :3].repeat(2, axis=0).repeat(2, axis=1)
        np.testing.assert_array_equal(written.convert("RGB"), colours)
        assert written.info["dpi"] == (200, 200)


def test_weight_zero_copies_the_public_files(denoise, shared_data):
    formats = shared_data / "formats"
    run = denoise(formats, "-r", "--output-dir", "out", "--weight", 0, "--json")
    assert run.status == 0
    assert len(run.records) == len([path for path in formats.glob("*/*") if path.suffix])
    for record in run.records:
        assert record["unchanged"] == 1
        if Path(record["input"]).suffix != ".jpg":
            source, copy = (
                np.concatenate([part.pixels.ravel() for part in read_image(record[key]).parts])
                for key in ("input", "output")
            )
            np.testing.assert_array_equal(copy, source, strict=True)
