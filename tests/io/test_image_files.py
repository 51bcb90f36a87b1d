import io
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from torchpdhg.io import ImageFileError, Picture, read_image, write_image

SUFFIXES = ["png", "jpg", "tif", "webp", "bmp", "ppm", "npy"]


@pytest.mark.parametrize(
    ("suffix", "samples"),
    [(suffix, samples) for suffix in ("png", "tif", "webp", "bmp") for samples in (3, 4)]
    + [(suffix, 1) for suffix in ("png", "tif", "bmp", "pgm")]
    + [("ppm", 3)],
)
def test_pillow_reads_what_is_written(noise, suffix, samples):
    pixels = noise((5, 7, samples)).squeeze()
    pixels[0, ..., -1] = 0  # with alpha, a transparent row whose colours must survive
    write_image(f"out.{suffix.upper()}", pixels)
    with Image.open(f"out.{suffix.upper()}") as written:
        np.testing.assert_array_equal(written, pixels)
    np.testing.assert_array_equal(read_image(f"out.{suffix.upper()}"), pixels)


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    arrays(
        st.sampled_from(["u1", ">u2", "i2", "u4", "f2", ">f4", "f8"]),
        array_shapes(min_dims=2, max_dims=4, max_side=5),
    ),
    st.sampled_from(["tif", "npy"]),
)
def test_any_array_round_trips(pixels, suffix):
    write_image(f"out.{suffix}", pixels)
    picture = read_image(f"out.{suffix}")
    assert picture.dtype == pixels.dtype.newbyteorder("=")
    assert picture.shape == pixels.shape
    np.testing.assert_array_equal(picture, pixels)


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "pnm", "npy"])
@pytest.mark.parametrize("shape", [(1, 1, 3), (5, 1, 4), (1, 5, 3), (5, 1), (2, 5)])
def test_thin_transposed_arrays(noise, suffix, shape):
    pixels = noise(shape[::-1]).T
    pixels = pixels[..., :3] if suffix == "pnm" and pixels.ndim == 3 else pixels
    write_image(f"out.{suffix}", pixels)
    np.testing.assert_array_equal(read_image(f"out.{suffix}"), pixels, strict=True)


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "pbm", "npy"])
def test_bilevel_stays_bilevel(noise, suffix):
    bits = noise((5, 11)) > 127
    write_image(f"out.{suffix}", bits)
    written = np.load("out.npy") if suffix == "npy" else np.asarray(Image.open(f"out.{suffix}"))
    assert written.dtype == bool
    np.testing.assert_array_equal(written, bits)


@pytest.mark.parametrize("shape", [(5, 6), (1, 5, 6), (3, 5, 6), (1, 3, 5, 6), (4, 5, 3)])
def test_tensors_are_channel_first(noise, shape):
    tensor = torch.from_numpy(noise(shape))
    write_image("out.png", tensor)
    expected = tensor.reshape(-1, *shape[-2:]).permute(1, 2, 0).squeeze(-1)
    np.testing.assert_array_equal(Image.open("out.png"), expected)


def test_a_tensor_in_a_graph_is_written():
    write_image("out.tif", torch.full((2, 2), -1.5, dtype=torch.bfloat16, requires_grad=True))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), np.full((2, 2), -1.5))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK"])
def test_pillow_images_are_written(noise, mode):
    image = Image.fromarray(noise((5, 6, 3))).convert(mode)
    write_image("out.tif", image)
    np.testing.assert_array_equal(Image.open("out.tif").convert("RGBA"), image.convert("RGBA"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_content_decides_not_the_name(noise, suffix):
    write_image(f"right.{suffix}", noise((5, 6, 3)))
    expected = read_image(f"right.{suffix}")
    for name in ("wrong.tif", "wrong.JPG", "wrong"):
        Path(name).write_bytes(Path(f"right.{suffix}").read_bytes())
        np.testing.assert_array_equal(read_image(name), expected)


@pytest.mark.parametrize(
    ("picture", "name", "complaint"),
    [
        (np.zeros((5, 6), np.float32), "out.png", "float32"),
        (np.zeros((5, 6), np.uint16), "out.jpg", "uint16"),
        (np.zeros((5, 6), np.int16), "out.pgm", "int16"),
        (np.zeros((5, 6, 4), np.uint8), "out.jpg", "transparency"),
        (np.zeros((7, 5, 6), np.uint8), "out.png", "a stack"),
        (Picture(np.zeros((5, 6, 4), np.uint8), "YXS", color="cmyk"), "out.png", "CMYK"),
        (Picture(np.zeros((5, 6, 3), np.uint8), "YXS"), "out.png", "3 samples"),
        (np.zeros((1, 20_000), np.uint8), "out.webp", "16,383"),
        (np.zeros((5, 6), np.uint8), "out.xyz", "which format"),
        (np.zeros((0, 6), np.uint8), "out.png", "empty"),
        (np.zeros(6, np.uint8), "out.png", "two axes"),
    ],
)
def test_a_format_that_cannot_hold_the_pixels_is_refused(picture, name, complaint):
    with pytest.raises(ValueError, match=complaint):
        write_image(name, picture)
    assert not list(Path().iterdir())


def assert_no_cut_is_misread(name):
    """A cut either is an error, or took nothing but padding."""
    whole, expected = Path(name).read_bytes(), read_image(name).pixels
    for length in range(0, len(whole), len(whole) // 40):
        Path("cut").write_bytes(whole[:length])
        try:
            pixels, complaint = read_image("cut").pixels, ""
        except ImageFileError as error:
            pixels, complaint = expected, str(error)
        np.testing.assert_array_equal(pixels, expected, strict=True)
        if 64 < length < len(whole) / 2:
            assert "truncated" in complaint


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_truncated_files(noise, suffix):
    write_image(f"in.{suffix}", noise((24, 24, 3)))
    assert_no_cut_is_misread(f"in.{suffix}")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"metadata": None, "compression": "lzw"},
        {"metadata": None, "compression": "jpeg"},
    ],
)
def test_truncated_stacks(noise, options):
    tifffile.imwrite("in.tif", noise((5, 24, 24)), **options)
    assert_no_cut_is_misread("in.tif")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_limit_is_adjustable(noise, suffix):
    write_image(f"in.{suffix}", noise((5, 6, 3)))
    assert read_image(f"in.{suffix}", max_pixels=30).shape == (5, 6, 3)
    with pytest.raises(ImageFileError, match=r"claims 30 pixels.*max_pixels"):
        read_image(f"in.{suffix}", max_pixels=29)


def test_the_limit_counts_every_page(noise):
    write_image("in.tif", noise((7, 5, 6)))
    with pytest.raises(ImageFileError, match="claims 210 pixels"):
        read_image("in.tif", max_pixels=209)


def test_a_huge_claim_is_refused_from_the_header(noise):
    side = 60_000
    write_image("in.png", noise((5, 6)))
    data = Path("in.png").read_bytes()
    header = b"IHDR" + side.to_bytes(4) * 2 + data[24:29]
    Path("in.png").write_bytes(data[:12] + header + zlib.crc32(header).to_bytes(4) + data[33:])
    write_image("in.tif", noise((5, 6)))
    with tifffile.TiffFile("in.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages.first.tags[tag].overwrite(side)
    Path("in.pgm").write_bytes(b"P5 %d %d 255\n" % (side, side))
    buffer = io.BytesIO()
    fields = {"descr": "|u1", "fortran_order": False, "shape": (side, side)}
    np.lib.format.write_array_header_1_0(buffer, fields)
    Path("in.npy").write_bytes(buffer.getvalue())
    for name in ("in.png", "in.tif", "in.pgm", "in.npy"):
        with pytest.raises(ImageFileError, match="claims 3,600,000,000 pixels"):
            read_image(name)


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "bmp"])
def test_pillows_lower_limit_does_not_apply(noise, monkeypatch, suffix):
    write_image(f"in.{suffix}", noise((5, 6, 3)))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1)
    assert read_image(f"in.{suffix}").shape == (5, 6, 3)
    assert Image.MAX_IMAGE_PIXELS == 1


@pytest.mark.parametrize(
    ("array", "complaint"),
    [
        (np.array([[{}]], object), "pickled"),
        (np.ones((2, 2), complex), "complex"),
        (np.ones(5), "two axes"),
        (np.ones((0, 5)), "empty"),
    ],
)
def test_npy_that_is_no_image(array, complaint):
    np.save("in.npy", array)
    with pytest.raises(ImageFileError, match=complaint):
        read_image("in.npy")


@pytest.mark.parametrize("suffix", ["png", "webp"])
def test_an_animation_is_not_cut_to_its_first_frame(noise, suffix):
    first, second = (Image.fromarray(noise((5, 6, 3))) for _ in range(2))
    first.save(f"in.{suffix}", save_all=True, append_images=[second])
    with pytest.raises(ImageFileError, match="animation"):
        read_image(f"in.{suffix}")


def test_reading_loads_only_the_codec_it_needs(noise):
    write_image("in.png", noise((5, 6)))
    program = "import sys, torchpdhg.io as io; io.read_image('in.png'); print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert not {"torch", "tifffile", "netpbmfile"}.intersection(run.stdout.split())
