"""The layout above 4 GB, with the limit lowered so that the files stay small."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

from torchpdhg.cli import main
from torchpdhg.io import Picture, read_image, write_image

SPACING = dict(Z=2.0, Y=0.5, X=0.25)


@pytest.fixture(autouse=True)
def _low_limit(monkeypatch):
    monkeypatch.setattr("torchpdhg.io._codecs._tiff._large._CLASSIC_BYTES", 100)


def as_imagej_reads(path, dtype):
    """It needs a classic header, and takes `images` planes from where the first page's begin."""
    data = Path(path).read_bytes()
    assert struct.unpack("<2sH", data[:4]) == (b"II", 42)
    with tifffile.TiffFile(path) as tiff:
        (page,), fields = tiff.pages, tiff.imagej_metadata
    assert page.description.startswith("ImageJ=")
    return np.frombuffer(data, dtype, fields["images"] * page.size, page.dataoffsets[0]), fields


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_a_stack_is_written_as_imagej_would(noise, dtype):
    pixels = noise((2, 3, 5, 6), dtype)
    write_image("out.tif", Picture(pixels, "CZYX", spacing=SPACING, spacing_unit="µm"))
    planes, fields = as_imagej_reads("out.tif", dtype)
    np.testing.assert_array_equal(planes, pixels.swapaxes(0, 1).ravel())
    assert (fields["channels"], fields["slices"]) == (2, 3)
    copy = read_image("out.tif")
    assert (copy.axes, copy.spacing, copy.spacing_unit) == ("ZCYX", SPACING, "µm")


def test_imagejs_own_metadata_is_kept(copy_image, noise):
    fields = dict(axes="TYXS", finterval=0.5, Labels=["a", "b"])
    tifffile.imwrite(
        "in.tif", pixels := noise((2, 5, 6, 3)), imagej=True, metadata=fields, compression="zlib"
    )
    planes, fields = as_imagej_reads(copy_image("in.tif", "out.tif"), np.uint8)
    np.testing.assert_array_equal(planes, pixels.ravel())
    assert (fields["frames"], fields["finterval"], fields["Labels"]) == (2, 0.5, ["a", "b"])


def test_slabs_are_written_in_that_order_too(noise):
    tifffile.imwrite("in.tif", pixels := noise((2, 5, 8, 6)), metadata=dict(axes="CZYX"))
    assert main(["denoise", "in.tif", "-o", "out.tif", "--weight", "0", "--max-memory", "1G"]) == 0
    np.testing.assert_array_equal(
        as_imagej_reads("out.tif", "u1")[0], pixels.swapaxes(0, 1).ravel()
    )


@pytest.mark.parametrize(("name", "dtype"), [("out.ome.tif", "u2"), ("out.tif", "f8")])
def test_bigtiff_comes_with_a_warning(noise, name, dtype):
    with pytest.warns(UserWarning, match="BigTIFF.*Bio-Formats"):
        write_image(name, pixels := noise((2, 5, 6), dtype))
    with tifffile.TiffFile(name) as tiff:
        assert tiff.is_bigtiff
        np.testing.assert_array_equal(tiff.asarray(), pixels)
