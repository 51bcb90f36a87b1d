from pathlib import Path

import numpy as np
import png
import pytest
from PIL import Image

from torchpdhg.io import read_image, write_image


def save(name, levels, **options):
    height, width = levels.shape[:2]
    with Path(name).open("wb") as file:
        png.Writer(width, height, **options).write(file, levels.reshape(height, -1).tolist())


def load(name):
    width, height, rows, info = png.Reader(bytes=Path(name).read_bytes()).read()
    return np.array(list(rows)).reshape(height, width, -1), info


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize("interlace", [False, True])
def test_sixteen_bits_survive(copy_image, samples, interlace):
    levels = np.resize([0, 255, 256, 40000, 65535], (3, 7, samples))
    kind = {"greyscale": samples < 3, "alpha": samples % 2 == 0}
    save("in.png", levels, bitdepth=16, interlace=interlace, **kind)
    picture = read_image("in.png")
    assert (picture.dtype, picture.alpha) == (np.uint16, kind["alpha"])
    np.testing.assert_array_equal(np.atleast_3d(picture), levels)
    np.testing.assert_array_equal(load(copy_image("in.png", "out.png"))[0], levels)


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("width", [1, 9])
def test_shallow_grey_is_stretched_and_keeps_its_depth(copy_image, noise, bits, width):
    levels = noise((5, width, 1), top=2**bits - 1)
    save("in.png", levels, bitdepth=bits, greyscale=True)
    np.testing.assert_array_equal(read_image("in.png"), levels[..., 0] * (255 // (2**bits - 1)))
    copied, info = load(copy_image("in.png", "out.png"))
    assert info["bitdepth"] == bits
    np.testing.assert_array_equal(copied, levels)


@pytest.mark.parametrize(
    ("palette", "expected"),
    [
        ([(9, 8, 7), (1, 2, 3)], [(1, 2, 3), (9, 8, 7)]),
        ([(9, 8, 7, 0), (1, 2, 3, 128)], [(1, 2, 3, 128), (9, 8, 7, 0)]),
        ([(9, 9, 9), (1, 1, 1)], [1, 9]),
        ([(9, 9, 9, 5), (1, 1, 1, 6)], [(1, 6), (9, 5)]),
    ],
)
def test_palette_is_looked_up(palette, expected):
    save("in.png", np.array([[1, 0]]), palette=palette, bitdepth=2)
    np.testing.assert_array_equal(read_image("in.png"), [expected])


def test_colour_key_becomes_alpha():
    save("in.png", np.array([[300, 301]]), greyscale=True, bitdepth=16, transparent=300)
    np.testing.assert_array_equal(read_image("in.png"), [[[300, 0], [301, 65535]]])


def test_gamma_text_and_aspect_are_kept(copy_image, noise):
    save("in.png", noise((4, 4)), greyscale=True, gamma=1, x_pixels_per_unit=2, y_pixels_per_unit=3)
    *chunks, end = png.Reader(bytes=Path("in.png").read_bytes()).chunks()
    title = (b"iTXt", "Title\0\0\0\0\0Zoë's 写真".encode())
    with Path("in.png").open("wb") as file:
        png.write_chunks(file, [*chunks, title, end])
    with Image.open(copy_image("in.png", "out.png")) as copied:
        assert copied.info == {"gamma": 1.0, "aspect": (2, 3), "Title": "Zoë's 写真"}
    with pytest.warns(UserWarning, match="gamma"):
        write_image("out.tif", read_image("in.png"))
