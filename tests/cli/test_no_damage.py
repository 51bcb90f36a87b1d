"""The commands change nothing but the noise, or else they say so."""

import errno
import gzip
import json
import os
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from torchpdhg.cli import main
from torchpdhg.io import Picture, read_image, write_image

RANDOM = np.random.default_rng(0).random((12, 14))
SEA = np.add.outer(range(12), range(14)) < 7


@pytest.fixture
def run(capsys):
    """Return what a command line printed on standard error, with its record as `run.record`."""

    def run(line, *names, status=0):
        assert main([*line.split(), *names, "--json"]) == status
        out, err = capsys.readouterr()
        run.record = out and json.loads(out)
        return err

    return run


def save_map(name, pixels, nodata, *tags):
    tifffile.imwrite(name, pixels, extratags=[(42113, 2, None, str(nodata), True), *tags])


@pytest.mark.parametrize(
    "line",
    [
        "denoise --fidelity l2 --weight 30",
        "denoise --fidelity l2 --weight 30 --max-memory 1G",
        "deblur --gaussian 0.7 --weight 1",
        "upscale --weight 1",
    ],
)
@pytest.mark.parametrize(("dtype", "nodata"), [("i2", -9999), ("f4", -3.4e38)])
def test_no_data_has_no_say_and_is_written_back(run, line, dtype, nodata):
    save_map("in.tif", np.where(SEA, nodata, 500).astype(dtype), nodata)
    assert run(f"{line} in.tif -o out.tif") == ""
    zoom = np.ones((2, 2) if "upscale" in line else (1, 1))
    np.testing.assert_allclose(
        tifffile.imread("out.tif"), np.kron(np.where(SEA, nodata, 500), zoom), rtol=1e-5
    )
    assert read_image("out.tif").nodata == nodata


@pytest.mark.parametrize("flags", ["", "--max-memory 1G"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_no_valid_pixel_becomes_the_marker(run, dtype, flags):
    save_map("in.tif", np.where(SEA, 7, np.where(RANDOM < 0.5, 6, 8)).astype(dtype), 7)
    seven = 7 / 255 if dtype == "u1" else 7
    run(f"denoise in.tif -o out.tif --bounds {seven} {seven} {flags}")
    result = tifffile.imread("out.tif")
    np.testing.assert_array_equal(result == 7, SEA)
    np.testing.assert_allclose(result, 7, atol=1e-4 if dtype == "f4" else 1)


def test_no_data_is_filled_only_on_request(run):
    heights = np.where(SEA, -9999, 500).astype(np.float32)
    heights[9, 9] = np.nan
    save_map("in.tif", heights, -9999)
    run("denoise in.tif -o out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), heights)
    for line in "denoise --fill-nan", "inpaint":
        run(f"{line} in.tif -o out.tif")
        np.testing.assert_array_equal(tifffile.imread("out.tif"), 500)
    write_image("mask.png", RANDOM < 0.2)
    run("inpaint in.tif -o out.tif --mask mask.png")
    np.testing.assert_array_equal(tifffile.imread("out.tif") == -9999, SEA & (RANDOM >= 0.2))
    assert "leaves out the no-data value" in run("denoise in.tif -o out.npy")


def test_the_public_maps_keep_their_outline(run, shared_data):
    for path in (shared_data / "geotiff").glob("*.tif"):
        assert run("denoise -o out.tif", str(path)) == ""
        before, after = read_image(path), read_image("out.tif")
        marker = before.dtype.type(before.nodata)
        assert (before.pixels == marker).any()
        np.testing.assert_array_equal(after.pixels == marker, before.pixels == marker)


@pytest.mark.parametrize(("kind", "tie"), [(1, 0.0), (2, 0.5)])
def test_an_enlarged_map_covers_the_same_ground(run, kind, tie):
    keys = (34735, 3, 8, (1, 1, 0, 1, 1025, 0, 1, kind), True)
    places = (33550, 12, 3, (30, 20, 0), True), (33922, 12, 6, (0, 0, 0, 7, 9, 0), True)
    save_map("in.tif", np.ones((4, 5), "f4"), 0, keys, *places)
    assert run("upscale in.tif -o out.tif --weight 1") == ""
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.pages.first.tags.valueof(33550) == (15, 10, 0)
        assert tiff.pages.first.tags.valueof(33922) == (tie, tie, 0, 7, 9, 0)


def test_clipped_stars_are_a_warning_and_floats_keep_their_flux(run):
    sky = np.full((16, 16), 1000.0)
    sky[8, 8] = 300_000
    write_image("in.png", ndimage.gaussian_filter(sky, 1).round().astype(np.uint16))
    line = "deblur in.png --gaussian 1 --weight 1e-4 --tol 1e-2"
    assert "0.391% of the result's values" in run(line)
    assert run.record["clipped"] == 1 / 256
    assert run(f"{line} --float") == ""
    result = tifffile.imread("in_deblurred.tif")
    assert (result.dtype, run.record["clipped"]) == (np.float32, 0)
    assert result.sum() == pytest.approx(sky.sum(), rel=0.01)
    assert "PNG cannot hold float32" in run(f"{line} --float -o out.png", status=1)


def test_floats_are_in_the_files_own_units(run):
    Path("in.pgm").write_bytes(b"P2 2 1 1000 0 1000")
    run("denoise in.pgm --float --fidelity l2 --weight 0.1234 --tol 1e-7 --reference in.pgm")
    assert tifffile.imread("in_denoised.tif")[0] == pytest.approx([123.4, 876.6], abs=0.01)
    assert run.record["psnr"] == pytest.approx(-20 * np.log10(0.1234), abs=0.01)


def test_scaled_integers_keep_their_scale_and_blanks(run):
    hdu = fits.PrimaryHDU(np.where(SEA, -32768, 3000 * RANDOM).astype(np.int16))
    hdu.header.update(BSCALE=0.01, BZERO=5, BLANK=-32768)
    hdu.writeto("in.fits")
    assert run("denoise in.fits") == ""
    header = fits.getheader("in_denoised.fits")
    assert [header[key] for key in ("BITPIX", "BSCALE", "BZERO")] == [16, 0.01, 5]
    np.testing.assert_array_equal(np.isnan(fits.getdata("in_denoised.fits")), SEA)
    assert f"{(~SEA).mean():.1%} of the result" in run("denoise in.fits --bounds 400 500")


@pytest.mark.parametrize("line", ["upscale", "deblur --gaussian 0.7", "upscale --color opponent"])
@pytest.mark.parametrize("kind", ["unassalpha", "assocalpha"])
def test_transparent_black_leaves_no_fringe(run, line, kind):
    pixels = np.where(SEA[..., None], 0, [200, 100, 50, 255]).astype(np.uint8)
    tifffile.imwrite("in.tif", pixels, photometric="rgb", extrasamples=[kind])
    assert run(f"{line} in.tif -o out.tif") == ""
    colours, alpha = np.split(tifffile.imread("out.tif"), [3], axis=-1)
    expected = (alpha / 255 if kind == "assocalpha" else alpha > 0) * [200, 100, 50]
    np.testing.assert_allclose(colours * (alpha > 0), expected, atol=1)
    smooth = Image.fromarray(pixels[..., 3]).resize(alpha.shape[1::-1], Image.BICUBIC)
    assert np.abs(alpha[..., 0] - np.array(smooth, int)).mean() < 1


def test_the_noise_is_judged_where_it_is_visible(run):
    noisy = np.random.default_rng(0).normal(128, 10, (40, 40)).round()
    shown = np.add.outer(range(40), range(40)) < 30
    write_image(
        "in.png", (np.dstack([noisy, np.full((40, 40), 255)]) * shown[..., None]).astype(np.uint8)
    )
    run("upscale in.png --tol 1e-2")
    assert run.record["noise"] == [pytest.approx(10 / 255, rel=0.3)]


def test_inpainting_takes_no_colour_from_what_is_transparent(run):
    write_image("in.png", np.where(SEA[..., None], 0, [200, 255]).astype(np.uint8))
    write_image("mask.png", ndimage.binary_dilation(SEA, iterations=9) & ~SEA)
    run("inpaint in.png --mask mask.png")
    np.testing.assert_array_equal(read_image("in_inpainted.png"), read_image("in.png"))


def test_tgv_fills_a_scratch_in_smooth_shading(run):
    y, x = np.mgrid[:20, :20]
    shading, scratch = np.sin(x / 9) * np.cos(y / 11), abs(x - y) < 3
    np.save("in.npy", np.where(scratch, np.nan, shading))
    errors = []
    for flags in "", "--regularizer tgv --tgv-ratio 0.5":
        run(f"inpaint in.npy -o out.npy --tol 1e-2 {flags}")
        errors.append((np.load("out.npy") - shading).std())
    assert errors[1] < errors[0] / 2


def test_a_mask_that_marks_nothing(run, speckled):
    write_image("mask.png", np.zeros((8, 9), np.uint8))
    assert "marks nothing" in run("inpaint --mask mask.png", speckled("in.png"))


@pytest.mark.parametrize("flags", ["", "--max-memory 1G"])
def test_a_default_weight_in_other_units(run, flags):
    np.save("in.npy", (1000 * RANDOM).astype(np.int16))
    assert "--weight auto" in run(f"denoise in.npy --fidelity l2 {flags}")
    assert run(f"denoise in.npy --fidelity l2 --weight 0.1 {flags}") == ""
    np.save("in.npy", RANDOM.astype(np.float32))
    assert run(f"denoise in.npy --fidelity l2 {flags}") == ""


def test_outputs_are_named_for_a_format_that_is_written(run):
    Path("scans").mkdir()
    shutil.copy(Path(pydicom.__file__).parent / "data/test_files/CT_small.dcm", "scans/1.2.840")
    shutil.copy(Path(__file__).parents[1] / "io/heic/rotated.heic", "a.HEIC")
    Path("scans/other.rec").write_bytes(bytes(2000))
    write_image("b.nii.gz", Picture(RANDOM, "YX"))
    assert "the DICOM tags" in run("denoise scans --output-dir out --weight 0")
    assert read_image("out/1.2.840.tif").spacing["X"] == pytest.approx(0.661468)
    assert "HEIC is never written" in run("denoise a.HEIC --weight 0")
    assert run.record["output"] == "a_denoised.png"
    run("denoise b.nii.gz --weight 0")
    np.testing.assert_array_equal(nibabel.load("b_denoised.nii.gz").get_fdata().T, RANDOM)
    assert "never written" in run("denoise a.HEIC -o out.heic", status=2)


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
def test_control_characters_are_escaped(capsys, speckled):
    main(["denoise", speckled("a\x1b[2J\n.png"), "b\x07.png", "--weight", "0"])
    main(["denoise", "in.png", "--\x1b[2J"])
    out, err = capsys.readouterr()
    assert out.startswith("a\\x1b[2J\\n_denoised.png: ")
    assert "b\\x07.png" in err
    assert (out + err).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "line",
    [
        "denoise --regularizer tgv",
        "denoise --impulse",
        "denoise --weight auto",
        "inpaint",
        "deblur --gaussian 1",
        "upscale",
    ],
)
def test_every_model_is_refused_beyond_the_free_memory(run, monkeypatch, line):
    monkeypatch.setattr("torchpdhg._memory.available_memory", lambda: 2**27)
    np.save("in.npy", np.zeros((2400, 2400), np.uint8))  # Plain TV would just fit.
    assert "of memory, and 128.0 MiB is free; " in run(f"{line} in.npy", status=1)


def test_a_stack_is_not_refused_for_the_proof_of_all_its_slices(run, monkeypatch):
    monkeypatch.setattr("torchpdhg._memory.available_memory", lambda: 2**28)
    monkeypatch.setattr("torchpdhg.imaging.denoise_with_result", lambda *_, **__: 1 / 0)
    np.save("in.npy", np.zeros((50, 250, 250), np.uint8))
    line = "denoise in.npy --regularizer tgv"
    assert "ZeroDivisionError" in run(line, status=1)
    assert "is free" in run(f"{line} --spatial-dims 3", status=1)


def test_an_allocation_that_fails_all_the_same(run, monkeypatch, speckled):
    import torch

    monkeypatch.setattr(
        "torchpdhg.imaging.denoise_with_result", lambda *_, **__: torch.empty(2**55)
    )
    assert "in.png: out of memory; " in run("denoise", speckled("in.png"), status=1)


def test_a_failed_write_under_a_checkpoint_names_the_output(run, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("torchpdhg.cli._images._slabs.create_like", fail)
    np.save("in.npy", RANDOM)
    err = run("denoise in.npy -o out.npy --checkpoint state", status=1)
    assert err == "torchpdhg: error: cannot write out.npy: No space left on device\n"


def test_an_endless_line_is_refused(run, monkeypatch):
    monkeypatch.setattr("torchpdhg.io._libsvm._LONGEST_LINE", 2**16)
    Path("in.gz").write_bytes(gzip.compress(b"1 1:1\n1" + b" 1:1" * 2**19))
    assert "line 2: it has over 65,536 characters" in run("fit in.gz -o model", status=1)


@pytest.mark.parametrize(
    "options", [dict(photometric="miniswhite"), dict(bitspersample=4)], ids=["inverted", "4 bits"]
)
def test_the_marker_follows_the_samples(run, options):
    stored = np.where(SEA, 3, 9).astype(np.uint8)
    tifffile.imwrite("in.tif", stored, extratags=[(42113, 2, None, "3", True)], **options)
    run("denoise in.tif -o out.tif --weight 5")
    with tifffile.TiffFile("out.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), stored)
        assert tiff.pages.first.nodata == 3
    run("denoise in.tif -o out.tif --weight 5 --float")
    with tifffile.TiffFile("out.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray() == tiff.pages.first.nodata, SEA)
        assert tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISBLACK


def test_no_data_in_a_palette_is_transparent():
    colours = np.random.default_rng(0).integers(256, size=(3, 256)).astype(np.uint16) * 257
    tags = [(42113, 2, None, "1", True)]
    tifffile.imwrite("in.tif", SEA.astype(np.uint8), colormap=colours, extratags=tags)
    np.testing.assert_array_equal(read_image("in.tif").pixels[..., 3], 255 * ~SEA)
