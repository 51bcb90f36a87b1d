import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps

from torchpdhg.io import read_image, write_image

ORIENTATION, MAKE = 0x0112, 0x010F
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied_once(copy_image, noise, suffix, orientation):
    exif = Image.Exif()
    exif.update({ORIENTATION: orientation, MAKE: "Pinhole"})
    Image.fromarray(noise((4, 6, 3))).save(f"in.{suffix}", exif=exif)
    with Image.open(f"in.{suffix}") as source:
        shown = ImageOps.exif_transpose(source)
    np.testing.assert_array_equal(read_image(f"in.{suffix}"), shown)
    with Image.open(copy_image(f"in.{suffix}", f"out.{suffix}")) as copied:
        assert dict(copied.getexif()) == {ORIENTATION: 1, MAKE: "Pinhole"}
        assert copied.size == shown.size


def test_tiff_orientation_turns_pixels_and_resolution():
    stored = np.array([[1, 2, 3], [4, 5, 6]], np.uint8)
    Image.fromarray(stored).save("in.tif", tiffinfo={ORIENTATION: 6}, dpi=(100, 200))
    picture = read_image("in.tif")
    assert (picture.pixels.tolist(), picture.dpi) == ([[4, 1], [5, 2], [6, 3]], (200, 100))


@pytest.mark.parametrize("with_exif", [True, False])
def test_xmp_orientation_does_not_turn_the_copy_again(copy_image, noise, with_exif):
    exif = Image.Exif()
    exif.update({ORIENTATION: 6} if with_exif else {})
    Image.fromarray(noise((4, 6))).save("in.jpg", exif=exif, xmp=b'<x tiff:Orientation="6"/>')
    with Image.open(copy_image("in.jpg", "out.jpg")) as copied:
        assert ImageOps.exif_transpose(copied).size == (4, 6)


def test_damaged_exif_does_not_stop_reading(noise):
    Image.fromarray(noise((4, 6))).save("in.jpg", exif=b"Exif\0\0not a record")
    assert read_image("in.jpg").shape == (4, 6)


@pytest.mark.parametrize("source", ["png", "jpg", "tif", "webp"])
@pytest.mark.parametrize("output", ["png", "jpg", "tif", "webp"])
def test_icc_profile_travels(copy_image, noise, source, output):
    Image.fromarray(noise((4, 6, 3))).save(f"in.{source}", icc_profile=PROFILE)
    with Image.open(copy_image(f"in.{source}", f"out.{output}")) as copied:
        assert copied.info["icc_profile"] == PROFILE


@pytest.mark.parametrize("source", ["png", "jpg", "tif", "bmp"])
@pytest.mark.parametrize("output", ["png", "jpg", "tif", "bmp"])
def test_resolution_travels(copy_image, noise, source, output):
    Image.fromarray(noise((4, 6, 3))).save(f"in.{source}", dpi=(300, 150))
    with Image.open(copy_image(f"in.{source}", f"out.{output}")) as copied:
        # PNG and BMP count whole pixels per metre.
        assert [float(each) for each in copied.info["dpi"]] == pytest.approx([300, 150], abs=0.03)


def test_bmp_with_alpha_keeps_its_resolution(copy_image, noise):
    Image.fromarray(noise((4, 6, 4))).save("in.png", dpi=(254, 127))
    with Image.open(copy_image("in.png", "out.bmp")) as copied:
        assert copied.info["dpi"] == pytest.approx((254, 127), abs=0.03)


def test_metadata_that_does_not_fit_is_named(noise):
    Image.fromarray(noise((4, 6, 3))).save("in.png", icc_profile=PROFILE, dpi=(300, 300))
    with pytest.warns(UserWarning, match="leaves out the ICC profile, the resolution"):
        write_image("out.ppm", read_image("in.png"))


def test_cmyk_jpeg_keeps_its_inks(copy_image):
    Image.new("CMYK", (8, 8), (200, 100, 50, 20)).save("in.jpg", quality=100)
    picture = read_image("in.jpg")
    assert (picture.color, picture.alpha) == ("cmyk", 0)
    for name in ("out.jpg", "out.tif"):
        with Image.open(copy_image("in.jpg", name)) as copied:
            assert copied.getpixel((0, 0)) == pytest.approx((200, 100, 50, 20), abs=1)
