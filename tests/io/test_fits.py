from pathlib import Path

import numpy as np
import pytest
from astropy import wcs
from astropy.io import fits

from torchpdhg.io import ImageFileError, Picture, read_image, write_image

SAMPLES = Path(fits.__file__).parent
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*copied as they are", "ignore::astropy.utils.exceptions.AstropyWarning"
)


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"tests/data/{name}.fits"
            for name in (
                "arange",
                "blank",
                "checksum",
                "comp",
                "fixed-1890",
                "o4sp040b0_raw",
                "scale",
                "test0",
            )
        ),
        "hdu/compressed/tests/data/compressed_with_nan.fits",
        "hdu/compressed/tests/data/m13_hcomp.fits",
    ],
)
def test_astropys_samples_are_copied(copy_image, name):
    picture = read_image(SAMPLES / name)
    with (
        fits.open(SAMPLES / name) as source,
        fits.open(copy_image(SAMPLES / name, "out.fits")) as copy,
    ):
        for ours, theirs in zip(copy, source, strict=True):
            changed = {
                "CHECKSUM",
                "DATASUM",
                "DATAMIN",
                "DATAMAX",
                "EXTEND",
                "GCOUNT",
                "PCOUNT",
                "",
            }
            for keyword in set(theirs.header) - changed:
                assert ours.header[keyword] == theirs.header[keyword]
            if "CHECKSUM" in theirs.header and not isinstance(ours, fits.CompImageHDU):
                assert ours.verify_checksum() == 1
            np.testing.assert_array_equal(ours.data, theirs.data, strict=True)
        first = next(hdu.data for hdu in source if hdu.data is not None)
        values = np.where(picture.pixels == picture.nodata, np.nan, picture.pixels)
        np.testing.assert_allclose(values, first, rtol=1e-6)


@pytest.mark.parametrize("name", ["out.fits", "out.fits.gz", "out.fits.fz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "u8", "f4", "f8"])
def test_every_type(noise, dtype, name):
    write_image(name, pixels := noise((2, 5, 6), dtype))
    np.testing.assert_array_equal(fits.getdata(name), pixels)
    np.testing.assert_array_equal(read_image(name).pixels, pixels, strict=True)


def test_blank_values(noise):
    write_image("out.fits", Picture(np.uint16([[0, 7], [9, 65535]]), "YX", nodata=7))
    assert fits.getval("out.fits", "BLANK") == 7 - 32768
    assert read_image("out.fits").nodata == 7
    write_image("out.fits", Picture(np.float32([[0, -9999]]), "YX", nodata=-9999))
    np.testing.assert_array_equal(fits.getdata("out.fits"), [[0, np.nan]])


def test_errors_flags_and_tables_are_copied_and_not_taken_for_pictures(noise):
    units = [fits.ImageHDU(noise((5, 6), "f4"), name=name) for name in ("SCI", "ERR", "SCI")]
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    fits.HDUList([fits.PrimaryHDU(), *units, table]).writeto("in.fits")
    picture = read_image("in.fits")
    np.testing.assert_array_equal(
        [part.pixels for part in picture.parts], [units[0].data, units[2].data]
    )
    with pytest.warns(UserWarning, match="ERR are copied"):
        write_image("out.fits", picture)
    assert fits.FITSDiff("in.fits", "out.fits").identical
    with pytest.warns(UserWarning, match="the FITS header, the other extensions"):
        write_image("out.tif", picture)
    Path("cut.fits").write_bytes(Path("in.fits").read_bytes()[: -2880 - 2000])
    with pytest.raises(ImageFileError, match="truncated"):
        read_image("cut.fits")


@pytest.mark.parametrize(
    "cards",
    [
        dict(CDELT1=-0.01, CDELT2=0.02, CROTA2=30),
        dict(CDELT1=-0.01, CDELT2=0.02, PC1_2=0.3, PC2_1=-0.3),
        dict(CD1_1=-0.01, CD1_2=0.003, CD2_2=0.02, A_ORDER=2, B_ORDER=2, A_2_0=0.01, B_1_1=0.02),
    ],
)
def test_an_enlarged_image_keeps_its_place_on_the_sky(noise, cards):
    kind = "TAN-SIP" if "A_ORDER" in cards else "TAN"
    header = fits.Header(dict(CTYPE1=f"RA---{kind}", CTYPE2=f"DEC--{kind}", CRVAL1=80, CRVAL2=20))
    header.update(cards, CRPIX1=2, CRPIX2=3)
    fits.writeto("in.fits", noise((5, 6)), header)
    picture = read_image("in.fits")
    assert picture.spacing_unit == "deg"
    write_image("out.fits", picture.with_pixels(noise((10, 18))))
    before = wcs.WCS(header).all_pix2world([[-0.5, -0.5], [5.5, 4.5]], 0)
    after = wcs.WCS(fits.getheader("out.fits")).all_pix2world([[-0.5, -0.5], [17.5, 9.5]], 0)
    np.testing.assert_allclose(after, before, rtol=1e-12)


def test_a_table_is_no_image():
    with pytest.raises(ImageFileError, match="no image"):
        read_image(SAMPLES / "tests/data/btable.fits")
