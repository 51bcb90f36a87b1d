"""What holds for every format of a field: limits, damage, libraries, and parts that are dropped."""

import gzip
import io
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from torchpdhg.io import ImageFileError, read_image, write_image

SUFFIXES = ["gif", "avif", "jp2", "j2k", "fits", "fits.gz", "nii", "nii.gz", "mrc"]
VIDEO = b"\0\0\0\x18ftypmp42" + bytes(range(256))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_limit_applies(noise, suffix):
    write_image(f"in.{suffix}", pixels := noise((5, 6)))
    np.testing.assert_array_equal(read_image(f"in.{suffix}", max_pixels=30), pixels)
    with pytest.raises(ImageFileError, match="claims 30 pixels"):
        read_image(f"in.{suffix}", max_pixels=29)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_cut_is_misread(noise, suffix):
    write_image(f"in.{suffix}", noise((60, 48)))
    whole = Path(f"in.{suffix}").read_bytes()
    for length in range(8, len(whole) - 8, len(whole) // 12):
        Path("cut").write_bytes(whole[:length])
        with pytest.raises(ImageFileError):
            read_image("cut")


def test_a_missing_library_is_named_with_its_command(noise, monkeypatch):
    write_image("in.nii", noise((5, 6)))
    monkeypatch.delitem(sys.modules, "torchpdhg.io._codecs._nifti")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    for call in lambda: read_image("in.nii"), lambda: write_image("out.nii", noise((5, 6))):
        with pytest.raises(ImageFileError, match=r"nibabel.*pip install 'torchpdhg\[formats\]'"):
            call()


@pytest.mark.parametrize(
    ("start", "complaint"),
    [
        (b"ZISRAWFILE", "Zeiss CZI.*bfconvert"),
        (b"\x89HDF\r\n\x1a\n", "HDF5.*h5py"),
        (b"II*\0\x10\0\0\0CR\x02\0", "camera raw.*develop"),
        (b"\xff\x0a", "JPEG XL.*djxl"),
        (VIDEO, "video.*ffmpeg"),
        (gzip.compress(b"P5 1 1 255 x"), "unpack"),
    ],
    ids=range(6),
)
def test_an_unsupported_format_is_named(start, complaint):
    Path("in.mrc").write_bytes(start + bytes(2000))
    with pytest.raises(ImageFileError, match=complaint):
        read_image("in.mrc")


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "npy"])
@pytest.mark.parametrize(
    ("rest", "name"), [(VIDEO, "appended video"), (b"more", "data after")], ids=["video", "data"]
)
def test_what_follows_the_image_is_not_dropped_silently(copy_image, noise, suffix, rest, name):
    write_image(f"in.{suffix}", noise((5, 6, 3)))
    with Path(f"in.{suffix}").open("ab") as file:
        file.write(rest)
    with pytest.warns(UserWarning, match=name):
        copy_image(f"in.{suffix}", f"out.{suffix}")


@pytest.mark.filterwarnings("error")
def test_a_preview_and_padding_are_nothing_appended(copy_image, noise):
    preview, image = io.BytesIO(), Image.fromarray(noise((30, 30, 3)))
    image.save(preview, "JPEG")
    image.save(
        "in.jpg", comment=preview.getvalue(), progressive=True, xmp=b'GCamera:MotionPhoto="1"'
    )
    Path("in.jpg").write_bytes(Path("in.jpg").read_bytes() + bytes(9))
    assert read_image(copy_image("in.jpg", "out.jpg")).xmp == b'GCamera:MotionPhoto="0"'


def test_an_instruments_tag_is_not_dropped_silently(copy_image, noise):
    tifffile.imwrite("in.tif", noise((5, 6)), extratags=[(65001, 2, None, "20 kV", True)])
    with pytest.warns(UserWarning, match="the tag 65001"):
        copy_image("in.tif", "out.tif")
