from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

from torchpdhg.io import ImageFileError, Picture, read_image, write_image

GREY = {"photometric": "minisblack"}


def first_page(name):
    with tifffile.TiffFile(name) as tiff:
        page = tiff.pages.first
        storage = (page.shaped, page.dtype, page.bitspersample, page.photometric, page.extrasamples)
        return (*storage, tiff.byteorder, page.compression, page.predictor)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((5, 6), "uint16", {"byteorder": ">"}),
        ((5, 6), "int16", {"compression": "lzw", "predictor": True}),
        ((5, 6), "int64", {"bigtiff": True}),
        ((5, 6), "float16", {}),
        ((5, 6), "float32", {"compression": "zlib", "predictor": True, "byteorder": ">"}),
        ((20, 40), "float64", {"tile": (16, 16), "compression": "zstd"}),
        ((5, 6), "uint8", {"photometric": "miniswhite", "compression": "packbits"}),
        ((5, 6), "float32", {"photometric": "miniswhite"}),
        ((3, 5, 6), "uint16", {"photometric": "rgb", "planarconfig": "separate"}),
        ((2, 5, 6, 3), "uint16", {"photometric": "rgb"}),
        ((5, 6, 4), "uint8", {"photometric": "rgb", "extrasamples": ["assocalpha"]}),
        ((5, 6, 4), "uint8", {"photometric": "separated"}),
        ((5, 6, 2), "uint8", {"photometric": "miniswhite", "extrasamples": ["unassalpha"]}),
        ((5, 6, 7), "uint16", {**GREY, "planarconfig": "contig"}),
        ((3, 5, 6), "uint8", GREY),
        ((2, 5, 3), "uint8", GREY),
        ((2, 3, 5, 6), "uint8", GREY),
    ],
)
@pytest.mark.parametrize("metadata", [{}, None])
def test_storage_is_kept(copy_image, noise, shape, dtype, options, metadata):
    tifffile.imwrite("in.tif", noise(shape, dtype), metadata=metadata, **options)
    copy_image("in.tif", "out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), tifffile.imread("in.tif"))
    assert first_page("out.tif") == first_page("in.tif")


def test_planar_samples_come_last(noise):
    planes = noise((3, 5, 6))
    tifffile.imwrite("in.tif", planes, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_image("in.tif"), np.moveaxis(planes, 0, -1))


@pytest.mark.parametrize("bits", [1, 2, 4, 12])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_odd_depths_are_stretched_with_black_at_zero(copy_image, bits, photometric):
    top = 2**bits - 1
    levels = np.array([[0, top, 1]] * 2, bool if bits == 1 else np.min_scalar_type(top))
    tifffile.imwrite("in.tif", levels, bitspersample=bits, photometric=photometric)
    white = 255 if bits <= 8 else 65535
    expected = np.rint(levels.astype(float) * white / top)
    expected = white - expected if photometric == "miniswhite" else expected
    np.testing.assert_array_equal(read_image("in.tif"), expected)
    np.testing.assert_array_equal(tifffile.imread(copy_image("in.tif", "out.tif")), levels)
    assert first_page("out.tif") == first_page("in.tif")


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", "group4"), ("P", "tiff_lzw"), ("RGB", "jpeg"), ("YCbCr", "jpeg"), ("CMYK", "jpeg")],
)
def test_files_from_libtiff_look_the_same(copy_image, noise, mode, compression):
    smooth = Image.fromarray(noise((2, 2, 3))).resize((32, 32), Image.Resampling.BILINEAR)
    smooth.convert(mode).save("in.tif", compression=compression)
    with Image.open("in.tif") as source, Image.open(copy_image("in.tif", "out.tif")) as copied:
        difference = np.subtract(source.convert("RGB"), copied.convert("RGB"), dtype=int)
    assert np.abs(difference).max() <= (compression == "jpeg")


def test_sixteen_bit_palette_is_not_cut(noise):
    colormap, indices = noise((3, 256), np.uint16), noise((5, 6))
    tifffile.imwrite("in.tif", indices, colormap=colormap)
    np.testing.assert_array_equal(read_image("in.tif"), colormap.T[indices])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_imagej_lookup_table_leaves_the_measurements_alone(copy_image, noise, dtype):
    green = np.outer([0, 256, 0], np.arange(256)).astype(np.uint16)
    counts = noise((5, 6), dtype)
    tifffile.imwrite("in.tif", counts, imagej=True, colormap=green)
    np.testing.assert_array_equal(read_image("in.tif"), counts)
    with tifffile.TiffFile(copy_image("in.tif", "out.tif")) as tiff:
        np.testing.assert_array_equal(tiff.pages.first.colormap, green)


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"truncate": True}])
def test_imagej_hyperstack(copy_image, noise, options):
    stack = noise((2, 4, 3, 5, 6), np.uint16)
    fields = {"axes": "TZCYX", "spacing": 500, "zunit": "nm", "unit": "um", "finterval": 0.25}
    fields |= {"Info": "Zoë", "Labels": [f"plane {index}" for index in range(24)]}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(10, 5), metadata=fields, **options)
    picture = read_image("in.tif")
    assert (picture.axes, picture.spacing_unit) == ("TZCYX", "µm")
    assert picture.spacing == pytest.approx({"Z": 0.5, "Y": 0.2, "X": 0.1})
    copy_image("in.tif", "out.tif")
    with tifffile.TiffFile("in.tif") as source, tifffile.TiffFile("out.tif") as copied:
        assert copied.imagej_metadata == source.imagej_metadata
        assert (copied.series[0].axes, copied.pages.first.resolution) == ("TZCYX", (10, 5))
        np.testing.assert_array_equal(copied.asarray(), stack)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_stale_imagej_description_is_ignored(noise, compression):
    plane = noise((5, 6))
    stale = "ImageJ=1.53c\nimages=30\nslices=30\n"
    Image.fromarray(plane).save("in.tif", description=stale, compression=compression)
    np.testing.assert_array_equal(read_image("in.tif"), plane)


def test_ome_keeps_every_image_and_all_it_says(copy_image, noise):
    stack, overview = noise((2, 4, 5, 6), np.uint16), noise((7, 8, 3))
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 500}
    fields = {**sizes, "PhysicalSizeZUnit": "nm", "Channel": {"Name": ["DAPI", "α-tubulin"]}}
    with tifffile.TiffWriter("in.ome.tif") as writer:
        writer.write(stack, metadata={"axes": "CZYX", **fields}, **GREY)
        writer.write(overview, photometric="rgb")
    picture = read_image("in.ome.tif")
    assert [part.axes for part in picture.parts] == ["CZYX", "YXS"]
    assert picture.spacing == pytest.approx({"Z": 0.5, "Y": 0.2, "X": 0.1})

    def statements(name):
        root = ElementTree.fromstring(tifffile.tiffcomment(name))
        return [(element.tag, element.attrib) for element in root.iter()][1:]

    assert statements(copy_image("in.ome.tif", "out.tif")) == statements("in.ome.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif", series=0), stack)
    np.testing.assert_array_equal(tifffile.imread("out.tif", series=1), overview)


@pytest.mark.parametrize("dialect", ["ome", "imagej"])
def test_voxel_size_follows_a_new_height_and_width(noise, dialect):
    fields = {"PhysicalSizeX": 1, "PhysicalSizeY": 1, "PhysicalSizeZ": 3}
    fields = fields if dialect == "ome" else {"spacing": 3, "unit": "um"}
    options = {dialect: True, "metadata": {"axes": "ZYX", **fields}}
    tifffile.imwrite("in.tif", noise((2, 5, 6)), **options)
    write_image("out.tif", read_image("in.tif").with_pixels(noise((2, 10, 24))))
    copied = read_image("out.tif")
    assert (copied.shape, copied.spacing) == ((2, 10, 24), {"Z": 3, "Y": 0.5, "X": 0.25})


def test_a_voxel_size_of_ones_own_is_written_as_ome(noise):
    spacing = {"Z": 2.0, "Y": 0.5, "X": 0.25}
    write_image("out.tif", Picture(noise((3, 5, 4)), "ZYX", spacing=spacing, spacing_unit="nm"))
    pixels = ElementTree.fromstring(tifffile.tiffcomment("out.tif")).find(".//{*}Pixels")
    stated = [pixels.get(key) for key in ("SizeZ", "PhysicalSizeZ", "PhysicalSizeXUnit")]
    assert stated == ["3", "2.0", "nm"]


@pytest.mark.parametrize(
    ("axes", "shape", "options", "order"),
    [
        ("YXC", (7, 6, 5), GREY, (2, 0, 1)),
        ("YXQ", (7, 6, 1), GREY, (2, 0, 1)),
        ("XYZ", (7, 6, 5), GREY, (2, 1, 0)),
        ("ZYX", (4, 5, 6), {"photometric": "rgb", "planarconfig": "separate"}, (0, 1, 2)),
        ("ZYX", (5, 6, 4), {"photometric": "rgb"}, (0, 1, 2)),
    ],
)
def test_named_axes_overrule_the_pages(copy_image, noise, axes, shape, options, order):
    stored = noise(shape)
    tifffile.imwrite("in.tif", stored, metadata={"axes": axes}, **options)
    picture = read_image("in.tif")
    assert (picture.axes, picture.alpha) == ("".join(axes[at] for at in order), 0)
    np.testing.assert_array_equal(picture, stored.transpose(order))
    with tifffile.TiffFile(copy_image("in.tif", "out.tif")) as tiff:
        assert tiff.series[0].axes == axes
        np.testing.assert_array_equal(tiff.asarray(), stored)


def test_unlike_pages_keep_their_order(copy_image, noise):
    pages = [noise((5, 6)), noise((5, 6)), noise((7, 8, 3)), noise((5, 6))]
    first, *rest = map(Image.fromarray, pages)
    first.save("in.tif", save_all=True, append_images=rest)
    picture = read_image("in.tif")
    assert [part.shape for part in picture.parts] == [(2, 5, 6), (7, 8, 3), (5, 6)]
    with pytest.raises(ValueError, match=r"\.parts"):
        np.asarray(picture)
    with tifffile.TiffFile(copy_image("in.tif", "out.tif")) as tiff:
        for page, expected in zip(tiff.pages, pages, strict=True):
            np.testing.assert_array_equal(page.asarray(), expected)


def test_slices_appended_one_by_one_are_one_stack(noise):
    stack = noise((3, 5, 6))
    for plane in stack:
        tifffile.imwrite("in.tif", plane, append=True)
    np.testing.assert_array_equal(read_image("in.tif"), stack)


def test_previews_are_dropped_with_a_warning(copy_image, noise):
    with tifffile.TiffWriter("in.tif") as writer:
        writer.write(noise((5, 6)), subfiletype=1, metadata=None)
        writer.write(noise((50, 70)), metadata=None)
    with pytest.warns(UserWarning, match="previews"):
        assert tifffile.imread(copy_image("in.tif", "out.tif")).shape == (50, 70)


def test_text_and_georeferencing_are_kept(copy_image, noise):
    tags = [(315, 2, None, "Zoë".encode(), True), (33550, 12, 3, (30.0, 30.0, 0.0), True)]
    options = {"description": "café".encode(), "extratags": tags, "metadata": None}
    tifffile.imwrite("in.tif", noise((5, 6)), byteorder=">", **options)
    with tifffile.TiffFile(copy_image("in.tif", "out.tif")) as tiff:
        values = [tiff.pages.first.tags[code].value for code in (270, 315, 33550)]
    assert values == ["café", "Zoë", (30.0, 30.0, 0.0)]


@pytest.mark.parametrize(
    ("pixels", "options", "complaint"),
    [
        (np.ones((5, 6), np.complex64), {}, "complex"),
        (np.ones((5, 6, 3), np.uint8), {"photometric": "cielab"}, "CIELAB"),
    ],
)
def test_unsupported_samples_are_refused(pixels, options, complaint):
    tifffile.imwrite("in.tif", pixels, **options)
    with pytest.raises(ImageFileError, match=complaint):
        read_image("in.tif")
