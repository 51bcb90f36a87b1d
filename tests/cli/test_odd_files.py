"""Files of each field that are legal, and easy to damage without noticing."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torchpdhg.cli import main

fits = pytest.importorskip("astropy.io.fits")
nibabel = pytest.importorskip("nibabel")
SKY = np.random.default_rng(0).normal(100, 10, (8, 10)).astype(np.float32)
BRIEFLY = ["--weight", "1", "--tol", "0", "--max-iter", "1"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_mask_in_a_nameless_extension_is_kept():
    flags = np.eye(*SKY.shape, dtype=np.uint8)
    fits.HDUList([fits.PrimaryHDU(SKY), fits.ImageHDU(flags)]).writeto("in.fits")
    assert main(["denoise", "in.fits", "-o", "out.fits"]) == 0
    np.testing.assert_array_equal(fits.getdata("out.fits", 1), flags)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("kind", ["plate", "old matrix"])
def test_an_enlarged_image_stays_in_place_on_the_sky(kind, capsys):
    from astropy import wcs

    source = Path(wcs.__file__).parent / "tests/data/dss.14.29.56-62.41.05.fits.gz"
    if kind == "old matrix":
        cards = dict(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRPIX1=2, CRPIX2=3, DATASEC="[1:9,1:8]")
        cards |= dict(CD001001=1e-3, CD001002=2e-4, CD002001=-2e-4, CD002002=1e-3)
        fits.writeto(source := "in.fits", SKY, fits.Header(cards))
    assert main(["upscale", str(source), "-o", "out.fits", *BRIEFLY]) == 0
    before, after = (wcs.WCS(fits.getheader(path)) for path in (source, "out.fits"))
    assert before.pixel_to_world(7, 5).separation(after.pixel_to_world(14.5, 10.5)).arcsec < 1e-6
    assert ("DATASEC" in capsys.readouterr().err) == (kind == "old matrix")


def test_a_bayer_mosaic_is_warned_of(capsys):
    fits.writeto("in.fits", SKY, fits.Header(dict(BAYERPAT="RGGB")))
    assert main(["denoise", "in.fits", "-o", "out.tif"]) == 0
    assert "debayer" in capsys.readouterr().err


@pytest.mark.parametrize(("top", "is_warned"), [(4095, True), (65535, False)])
def test_twelve_bits_in_sixteen_need_a_weight(top, is_warned, capsys):
    Image.fromarray(np.linspace(0, top, 80).reshape(8, 10).astype(np.uint16)).save("in.png")
    assert main(["denoise", "in.png", "--fidelity", "l2"]) == 0
    assert ("--weight auto" in capsys.readouterr().err) == is_warned


@pytest.mark.parametrize(("sign", "status", "message"), [(-1, 1, "resample"), (1, 0, "labels")])
def test_a_mask_must_lie_where_its_image_does(sign, status, message, capsys):
    labels = np.uint8(np.arange(80).reshape(8, 10, 1) % 4)
    nibabel.save(nibabel.Nifti1Image(SKY[..., None], np.eye(4)), "in.nii")
    nibabel.save(nibabel.Nifti1Image(labels, np.diag([sign, 1, 1, 1])), "mask.nii")
    assert main(["inpaint", "in.nii", "--mask", "mask.nii"]) == status
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("length", [10, 5000])
def test_what_follows_a_gif_is_named(length, capsys):
    Image.fromarray(np.uint8(SKY)).save(path := Path("in.gif"))
    path.write_bytes(path.read_bytes() + b"x" * length)
    assert main(["denoise", "in.gif"]) == 0
    assert "after the end of the image" in capsys.readouterr().err
