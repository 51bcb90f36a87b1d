from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.encaps import encapsulate
from pydicom.pixels import apply_color_lut, apply_modality_lut

from torchpdhg.io import ImageFileError, read_image, write_image

SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("CT_small", None),
        ("MR_small_bigendian", "MR_small"),
        ("MR_small_RLE", "MR_small"),
        ("MR_small_jp2klossless", "MR_small"),
        ("MR_small_jpeg_ls_lossless", "MR_small"),
        ("SC_rgb_jpeg_gdcm", "SC_rgb_rle"),
        ("SC_rgb_rle_16bit_2frame", None),
        ("SC_ybr_full_422_uncompressed", None),
        ("SC_rgb_jpeg_dcmtk", None),
        ("examples_jpeg2k", None),
        ("examples_palette", None),
        ("liver_1frame", None),
        ("image_dfl", None),
    ],
)
def test_pydicoms_samples(name, twin):
    dataset = pydicom.dcmread(SAMPLES / f"{twin or name}.dcm")
    look_up = apply_color_lut if "palette" in name else apply_modality_lut
    picture = read_image(SAMPLES / f"{name}.dcm")
    np.testing.assert_array_equal(picture, look_up(dataset.pixel_array, dataset))
    with pytest.warns(UserWarning, match="leaves out .*the DICOM tags"):
        write_image("out.tif", picture)
    copy = read_image("out.tif")
    np.testing.assert_array_equal(copy.pixels, picture.pixels, strict=True)
    if "PixelSpacing" in dataset:
        assert [copy.spacing["Y"], copy.spacing["X"]] == dataset.PixelSpacing


def test_a_grid_of_doses_is_a_volume():
    dataset, picture = pydicom.dcmread(SAMPLES / "rtdose.dcm"), read_image(SAMPLES / "rtdose.dcm")
    assert (picture.axes, picture.spacing) == ("ZYX", dict(Z=5, Y=10, X=10))
    np.testing.assert_allclose(picture, dataset.pixel_array * float(dataset.DoseGridScaling))


def item(**attributes):
    dataset = pydicom.Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return [dataset]


@pytest.mark.filterwarnings("ignore:.*the DICOM tags")
def test_frames_have_their_own_rescale_and_place(noise):
    dataset, stored = pydicom.dcmread(SAMPLES / "MR_small.dcm"), noise((3, 4, 5), np.int16)
    dataset.set_pixel_data(stored, "MONOCHROME2", 16)
    dataset.SharedFunctionalGroupsSequence = item(
        PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.25]),
        PlaneOrientationSequence=item(ImageOrientationPatient=[0, 1, 0, 0, 0, -1]),
    )
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[10 + 2 * frame, 20, 30]),
            PixelValueTransformationSequence=item(RescaleSlope=frame + 1, RescaleIntercept=-5),
        )[0]
        for frame in range(3)
    ]
    dataset.save_as("in.dcm")
    write_image("out.nii", read_image("in.dcm"))
    volume = nibabel.load("out.nii")
    np.testing.assert_array_equal(volume.get_fdata(), stored.T * [1.0, 2, 3] - 5)
    assert volume.header.get_zooms() == (0.25, 0.5, 2)
    assert volume.affine @ [4, 2, 1, 1] == pytest.approx([-12, -21, 29, 1])
    with pytest.raises(ImageFileError, match="claims 60 pixels"):
        read_image("in.dcm", max_pixels=59)


def test_lossless_jpeg_with_signed_padding(noise):
    dataset, stored = pydicom.dcmread(SAMPLES / "CT_small.dcm"), noise((128, 128), "u2", 3000)
    stored[0] = 65536 - 2000
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    encoded = imagecodecs.jpeg8_encode(stored, lossless=True, bitspersample=16)
    dataset.PixelData, dataset.PixelPaddingValue = encapsulate([encoded]), -2000
    dataset.save_as("in.dcm")
    picture = read_image("in.dcm")
    np.testing.assert_array_equal(picture.pixels, stored.view(np.int16) - 1024, strict=True)
    assert picture.nodata == -3024


@pytest.mark.parametrize(
    ("name", "complaint"), [("rtplan", "without an image"), ("MR_truncated", "truncated")]
)
def test_files_without_pixels(name, complaint):
    with pytest.raises(ImageFileError, match=complaint):
        read_image(SAMPLES / f"{name}.dcm")


def test_it_is_never_written(noise):
    with pytest.raises(ValueError, match="never written; choose TIFF"):
        write_image("out.dcm", noise((5, 6)))
