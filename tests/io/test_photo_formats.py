"""HEIC, AVIF, JPEG 2000 and GIF."""

from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageCms, ImageSequence

from torchpdhg.io import ImageFileError, Picture, read_image, write_image

HEIC = Path(__file__).parent / "heic"  # lossless ramps of 16 by 24 pixels
Y, X = np.mgrid[:16, :24]
RAMPS = np.dstack([10 * X, 15 * Y, 255 - 10 * X]).astype(np.uint8)


def levels(picture):
    return np.rint(picture.pixels / np.iinfo(picture.dtype).max * picture.max_value)


def test_heic_is_turned_upright_once(copy_image):
    with Image.open(copy_image(HEIC / "rotated.heic", "out.png")) as copy:
        np.testing.assert_array_equal(copy, np.rot90(RAMPS, -1))
        assert dict(copy.getexif()) == {274: 1, 271: "Maker"}
    with pytest.raises(ImageFileError, match="claims 384 pixels"):
        read_image(HEIC / "rotated.heic", max_pixels=383)


def test_deep_heic_keeps_its_depth_alpha_and_curve(copy_image):
    expected = np.dstack([40 * X, 60 * Y, 1023 - 40 * X, 1 + X * Y])
    np.testing.assert_array_equal(levels(read_image(HEIC / "deep.heic")), expected)
    assert b"cICP\x09\x10" in Path(copy_image(HEIC / "deep.heic", "out.png")).read_bytes()
    avif = Path(copy_image(HEIC / "deep.heic", "out.avif")).read_bytes()
    np.testing.assert_array_equal(imagecodecs.avif_decode(avif), expected)
    with pytest.warns(UserWarning, match="primaries and transfer curve"):
        copy_image("out.avif", "out.tif")


@pytest.mark.parametrize(
    ("codec", "name"), [("avif", "out.avif"), ("jpeg2k", "out.jp2"), ("jpeg2k", "out.j2k")]
)
@pytest.mark.parametrize(
    ("shape", "bits"), [((9, 7), 8), ((9, 7, 2), 8), ((3, 7, 3), 10), ((9, 7, 4), 12), ((9, 7), 12)]
)
def test_every_depth_is_copied_exactly(copy_image, noise, codec, name, shape, bits):
    stored = noise(shape, np.uint8 if bits == 8 else np.uint16, 2**bits - 1)
    options = dict(level=100) if codec == "avif" else dict(planar=False, reversible=True)
    encode, decode = (getattr(imagecodecs, f"{codec}_{verb}") for verb in ("encode", "decode"))
    Path("in").write_bytes(encode(stored, bitspersample=bits, **options))
    picture = read_image("in")
    np.testing.assert_array_equal(picture if bits == 8 else levels(picture), stored)
    assert picture.alpha == (shape[-1] in (2, 4))
    np.testing.assert_array_equal(decode(Path(copy_image("in", name)).read_bytes()), stored)


@pytest.mark.parametrize("orientation", [2, 6, 7])
def test_avif_is_upright_and_keeps_its_records(copy_image, orientation):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif.update({274: orientation, 271: "Maker"})
    Image.fromarray(RAMPS).save(
        "in.avif", exif=exif, icc_profile=profile, quality=100, subsampling="4:4:4"
    )
    stored = imagecodecs.avif_decode(Path("in.avif").read_bytes())
    upright = {2: stored[:, ::-1], 6: np.rot90(stored, -1), 7: np.rot90(stored[::-1])}[orientation]
    np.testing.assert_array_equal(read_image("in.avif"), upright)
    with pytest.warns(UserWarning, match="rounds the colours"):
        copy_image("in.avif", "out.avif")
    with Image.open("out.avif") as copy:
        assert np.abs(np.array(copy, int) - upright).mean() < 1
        assert (copy.getexif().get(274, 1), copy.getexif()[271]) == (1, "Maker")
        assert copy.info["icc_profile"] == profile


def test_avif_refuses_16_bits(noise):
    with pytest.raises(ValueError, match="only 8, 10 or 12"):
        write_image("out.avif", noise((5, 6), np.uint16))


def test_jpeg_2000_keeps_bands_signs_and_profiles(noise):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("LAB")).tobytes()
    for picture in (
        Picture(noise((5, 6, 4), np.uint16), "YXS", color="rgb"),
        Picture(noise((5, 6, 7), np.int16), "YXS"),
        Picture(noise((5, 6, 4)), "YXS", color="cmyk"),
        Picture(noise((5, 6, 4)), "YXS", color="rgb", alpha=1, icc_profile=profile),
    ):
        write_image("out.jp2", picture)
        copy = read_image("out.jp2")
        np.testing.assert_array_equal(copy.pixels, picture.pixels, strict=True)
        for attribute in "color", "alpha", "icc_profile":
            assert getattr(copy, attribute) == getattr(picture, attribute)
    write_image("out.jp2", replace(picture, icc_profile=None))
    np.testing.assert_array_equal(Image.open("out.jp2"), picture)


def test_premultiplied_jpeg_2000_is_read_as_straight_colours():
    write_image("in.jp2", np.uint8([[[20, 51]]]))
    data = Path("in.jp2").read_bytes()
    Path("in.jp2").write_bytes(data.replace(b"\0\1\0\1\0\0", b"\0\1\0\2\0\0", 1))
    assert read_image("in.jp2").pixels.tolist() == [[[100, 51]]]


def frames_of(path):
    with Image.open(path) as image:
        frames = [
            (np.array(f.convert("RGBA")), f.info.get("duration"))
            for f in ImageSequence.Iterator(image)
        ]
    return np.stack([frame for frame, _ in frames]), [duration for _, duration in frames]


def test_an_animated_gif_is_a_stack(copy_image):
    source = Path(skimage.data.__file__).with_name("no_time_for_that_tiny.gif")
    frames, durations = frames_of(source)
    assert read_image(source).axes == "TYXS"
    np.testing.assert_array_equal(read_image(source), frames[..., :3])
    np.testing.assert_array_equal(frames_of(copy_image(source, "out.gif"))[0], frames)
    assert frames_of("out.gif")[1] == durations
    with pytest.raises(ImageFileError, match="claims"):
        read_image(source, max_pixels=frames[..., 0].size - 1)


def test_gif_keeps_equal_frames_and_moving_transparency(noise):
    frames = noise((3, 5, 6, 4))
    frames[..., 3] = 255 * (frames[..., 3] > 99)
    frames = (frames * (frames[..., 3:] > 0))[[0, 1, 1, 2]]
    write_image("out.gif", frames)
    copy = read_image("out.gif").pixels
    np.testing.assert_array_equal(copy * (copy[..., 3:] > 0), frames)


def test_gif_holds_every_grey_but_warns_of_more_colours():
    write_image("out.gif", greys := np.arange(256, dtype=np.uint8).reshape(16, 16))
    np.testing.assert_array_equal(read_image("out.gif").pixels, greys, strict=True)
    with pytest.warns(UserWarning, match="256 colours"):
        write_image("out.gif", RAMPS)
    assert np.abs(read_image("out.gif").pixels - RAMPS.astype(int)).mean() < 5
