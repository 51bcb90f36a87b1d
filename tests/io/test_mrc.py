import io
from pathlib import Path

import mrcfile
import numpy as np
import pytest

from torchpdhg.io import ImageFileError, Picture, read_image, write_image


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((5, 6), "f4"), ((4, 5, 6), "i1"), ((4, 5, 6), ">i2"), ((2, 3, 5, 6), "u2"), ((5, 6), "f2")],
)
def test_a_copy_is_the_same_file(copy_image, noise, shape, dtype):
    with mrcfile.new("in.mrc", (noise(shape, dtype.lstrip(">")) // 16).astype(dtype)) as mrc:
        mrc.voxel_size, mrc.header.origin = (1.5, 2.5, 4), (1, 2, 3)
        mrc.set_extended_header(np.frombuffer(b"tilt" * 5, "V4"))
        mrc.add_label("a tomogram")
    picture = read_image("in.mrc")
    np.testing.assert_array_equal(picture, mrcfile.read("in.mrc"))
    assert (picture.spacing, picture.spacing_unit) == (dict(X=1.5, Y=2.5, Z=4), "Å")
    assert Path(copy_image("in.mrc", "out.mrc")).read_bytes() == Path("in.mrc").read_bytes()


def test_a_new_file_is_valid_and_in_angstroms(noise):
    spacing = dict(Z=3, Y=2, X=1)
    write_image(
        "out.mrc.gz", Picture(pixels := noise((4, 5, 6)), "ZYX", spacing=spacing, spacing_unit="nm")
    )
    assert mrcfile.validate("out.mrc.gz", io.StringIO())
    with mrcfile.open("out.mrc.gz") as mrc:
        assert mrc.voxel_size.tolist() == (10, 20, 30)
        np.testing.assert_array_equal(mrc.data, pixels)


def test_a_map_with_permuted_axes_is_enlarged_along_the_right_ones(noise):
    with mrcfile.new("in.map", noise((4, 4, 4), "f4")) as mrc:
        mrc.voxel_size = (1, 2, 3)
        mrc.header.mapc, mrc.header.mapr, mrc.header.maps = 3, 1, 2
    picture = read_image("in.map")
    assert picture.spacing == dict(X=3, Y=1, Z=2)
    write_image("out.map", picture.with_pixels(noise((4, 8, 8), "f4")))
    with mrcfile.open("out.map") as mrc:
        assert mrc.voxel_size.tolist() == (0.5, 2, 1.5)


@pytest.mark.filterwarnings("ignore:Map ID")
def test_imods_unsigned_bytes_in_a_file_without_a_signature(copy_image):
    mrcfile.write("in.rec", np.int8([[1, -56]]))
    data = bytearray(Path("in.rec").read_bytes())
    data[152:156], data[208:212] = b"IMOD", bytes(4)
    Path("in.rec").write_bytes(data)
    for name in "in.rec", copy_image("in.rec", "out.rec"):
        np.testing.assert_array_equal(read_image(name).pixels, np.uint8([[1, 200]]), strict=True)


def test_a_bare_array_is_never_colour(noise):
    write_image("out.mrc", pixels := noise((5, 6, 4), "f4"))
    np.testing.assert_array_equal(mrcfile.read("out.mrc"), pixels)


def test_a_fourier_transform_is_refused():
    mrcfile.write("in.mrc", np.ones((2, 2), np.complex64))
    with pytest.raises(ImageFileError, match="mode is 4"):
        read_image("in.mrc")
