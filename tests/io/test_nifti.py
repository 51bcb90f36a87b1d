from pathlib import Path

import nibabel
import numpy as np
import pytest

from torchpdhg.io import ImageFileError, Picture, read_image, write_image

SAMPLES = Path(nibabel.__file__).parent / "tests" / "data"
OBLIQUE = np.array([[0, -1.6, 1.8, 10], [0.5, 0, 0, -20], [0, 1.2, 2.4, 30], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    "name",
    [
        "anatomical.nii",
        "functional.nii",
        "example4d.nii.gz",
        "example_nifti2.nii.gz",
        "resampled_anat_moved.nii",
    ],
)
def test_nibabels_samples_are_copied(copy_image, name):
    source, copy = nibabel.load(SAMPLES / name), nibabel.load(copy_image(SAMPLES / name, name))
    np.testing.assert_allclose(read_image(name).pixels.T, source.get_fdata(), rtol=1e-7)
    np.testing.assert_array_equal(copy.get_fdata(), source.get_fdata())
    assert copy.header == source.header
    assert copy.header.extensions == source.header.extensions


def test_scaled_integers_are_values_and_other_values_are_not_rounded(noise):
    image = nibabel.Nifti1Image(noise((4, 5, 6), np.int16), OBLIQUE)
    image.header.set_slope_inter(0.25, -7)
    image.header.set_xyzt_units("mm")
    image.to_filename("in.nii")
    picture = read_image("in.nii")
    assert (picture.axes, picture.spacing_unit) == ("ZYX", "mm")
    assert picture.spacing == pytest.approx(dict(X=0.5, Y=2, Z=3))
    np.testing.assert_array_equal(picture.pixels.T, image.dataobj / 4 - 7)
    write_image("out.nii", picture.with_pixels(picture.pixels + 0.125))
    np.testing.assert_array_equal(nibabel.load("out.nii").get_fdata(), image.dataobj / 4 - 6.875)


def test_an_enlarged_volume_keeps_its_corners(noise):
    image = nibabel.Nifti1Image(noise((4, 5, 6)), OBLIQUE)
    image.set_qform(OBLIQUE, "scanner")
    image.to_filename("in.nii")
    write_image("out.nii", read_image("in.nii").with_pixels(noise((6, 10, 12))))
    header = nibabel.load("out.nii").header
    for affine in header.get_sform(), header.get_qform():
        assert affine @ [-0.5, -0.5, 0, 1] == pytest.approx(OBLIQUE @ [-0.5, -0.5, 0, 1])
        assert affine @ [11.5, 9.5, 5, 1] == pytest.approx(OBLIQUE @ [3.5, 4.5, 5, 1])


@pytest.mark.parametrize(
    ("axes", "shape"),
    [("ZCYX", (5, 4, 2, 1, 3)), ("TQYX", (5, 4, 3, 2)), ("CTYX", (5, 4, 1, 3, 2))],
)
def test_another_formats_axes_and_units_are_put_in_order(noise, axes, shape):
    spacing = dict(Y=200, X=100)
    write_image("out.nii", Picture(noise((2, 3, 4, 5)), axes, spacing=spacing, spacing_unit="nm"))
    header = nibabel.load("out.nii").header
    assert header.get_data_shape() == shape
    assert header.get_zooms()[:2] == pytest.approx((0.1, 0.2))
    assert header.get_xyzt_units()[0] == "micron"


def test_colour(noise):
    write_image("out.nii.gz", pixels := noise((2, 5, 6, 3)))
    np.testing.assert_array_equal(
        np.asarray(nibabel.load("out.nii.gz").dataobj)["G"].T, pixels[..., 1]
    )
    np.testing.assert_array_equal(read_image("out.nii.gz"), pixels)


@pytest.mark.parametrize(
    ("name", "complaint"),
    [("row_major.dconn.nii", "surface"), ("nifti1.hdr", "nib-convert"), ("tiny.mnc", "mnc2nii")],
)
def test_its_relatives_are_named(name, complaint):
    with pytest.raises(ImageFileError, match=complaint):
        read_image(SAMPLES / name)
