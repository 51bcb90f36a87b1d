"""deblur, inpaint and upscale, and the flags that they share with denoise."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from tests.reference import camera
from torchpdhg.cli import main
from torchpdhg.operators import motion_kernel

CLEAN = (255 * camera(256)[40:88, 90:146]).round().astype(np.uint8)
HOLES = np.random.default_rng(0).random(CLEAN.shape) < 0.3


@pytest.fixture
def run(capsys):
    """Run a command line that succeeds, with clean.png at hand, and return its record."""
    save("clean.png", CLEAN)

    def run(line, warning=None):
        status, (out, err) = main([*line.split(), "--json"]), capsys.readouterr()
        assert status == 0
        assert warning in err if warning else err == ""
        return json.loads(out)

    return run


def save(name, pixels):
    Image.fromarray(np.asarray(pixels).round().clip(0, 255).astype(np.uint8)).save(name)


def load(name):
    return np.asarray(Image.open(name))


@pytest.mark.parametrize(
    ("blur", "kernel"),
    [
        ("--gaussian 1.5", ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5)),
        ("--motion 7 -30", motion_kernel(7, -30).numpy()),
        ("--kernel kernel.png", np.tri(5) / 15),
    ],
)
def test_deblur(run, blur, kernel):
    save("kernel.png", 200 * np.tri(5))
    save("in.png", ndimage.convolve(CLEAN.astype(float), kernel))
    warning = "clipped" if "kernel" in blur else None  # It overshoots at two pixels.
    record = run(f"deblur in.png {blur} --reference clean.png", warning)
    result = load("in_deblurred.png")
    assert record["psnr"] == pytest.approx(peak_signal_noise_ratio(CLEAN, result))
    assert record["ssim"] == pytest.approx(structural_similarity(CLEAN, result))
    assert record["psnr"] > record["input_psnr"] + 2.5
    assert record["gap"] <= 1e-4
    assert record["residual"] <= 1e-4


def test_deblur_allows_for_the_scene_beyond_the_edge(run):
    save("in.png", ndimage.convolve(255 * camera(256), motion_kernel(7, 30))[40:88, 90:146])
    line = "deblur in.png --motion 7 30 --reference clean.png"
    record = run(line)
    assert record["psnr"] > run(f"{line} --boundary reflect", "clipped")["psnr"] + 3
    assert record["noise"][0] >= 0.99 / 255 / 12**0.5


def test_inpaint_keeps_the_other_pixels(run):
    colour = np.dstack([CLEAN, CLEAN[::-1], 255 - CLEAN])
    save("clean.png", colour)
    save("in.png", np.where(HOLES[..., None], 255, colour))
    save("mask.jpg", 255 * HOLES)
    record = run("inpaint in.png --mask mask.jpg --reference clean.png")
    np.testing.assert_array_equal(load("in_inpainted.png")[~HOLES], colour[~HOLES])
    assert record["psnr"] > record["input_psnr"] + 12


def test_inpaint_fills_nan(run):
    np.save("in.npy", np.where(HOLES, np.nan, 7.0))
    run("inpaint in.npy")
    np.testing.assert_array_equal(np.load("in_inpainted.npy"), 7.0)


def test_upscale_beats_bicubic_interpolation(run):
    small = Image.fromarray(CLEAN).resize((28, 24), Image.BICUBIC)
    small.convert("LA").save("in.png")
    record = run("upscale in.png --reference clean.png --plot plot.png")
    assert load("in_upscaled.png").shape == (48, 56, 2)
    bicubic = np.asarray(small.resize((56, 48), Image.BICUBIC))
    assert record["psnr"] > peak_signal_noise_ratio(CLEAN, bicubic) + 0.5
    assert load("plot.png").std() > 10


@pytest.mark.parametrize(
    "line", ["upscale --factor 3 --fill-nan", "deblur --gaussian 0.5 --fill-nan", "inpaint"]
)
def test_volumes_with_missing_data(run, line):
    volume = np.float32(np.random.default_rng(0).random((5, 6, 7)))
    volume[2, 3, 4] = np.nan
    tifffile.imwrite("in.tif", volume, imagej=True, metadata={"axes": "ZYX"})
    run(f"{line} in.tif -o out.tif --spatial-dims 3 --weight 0.01")
    result = tifffile.imread("out.tif")
    assert result.shape == ((5, 18, 21) if "upscale" in line else volume.shape)
    assert np.isfinite(result).all()


def test_denoise_reports_its_impulses_and_weight(run, capsys):
    save("in.png", np.where(HOLES, 255, CLEAN.clip(max=250)))
    assert run("denoise in.png --impulse")["impulses"] == HOLES.sum()
    save("in.png", 60 + CLEAN / 2 + np.random.default_rng(1).normal(0, 10, CLEAN.shape))
    line = "denoise in.png --fidelity l2 --weight auto --regularizer huber_tv --bounds none 0.5"
    record = run(line)
    assert record["noise"] == [pytest.approx(10 / 255, rel=0.2)]
    assert load("in_denoised.png").max() == 128
    main([*line.split(), "--reference", "clean.png"])
    sentence = capsys.readouterr().out
    for words in f"weight {record['weight'][0]:.3g} for noise", "PSNR", "SSIM":
        assert words in sentence


@pytest.mark.parametrize(
    ("line", "status", "complaint"),
    [
        ("deblur", 2, "--gaussian --motion --kernel is required"),
        ("deblur --motion 0 0", 2, "positive length"),
        ("deblur --gaussian 20", 1, "larger than the image"),
        ("deblur --gaussian 1e9", 1, "wider than the image"),
        ("deblur --kernel black.png", 2, "positive, finite sum"),
        ("deblur --kernel absent.png", 2, "--kernel: cannot open"),
        ("inpaint", 1, "--mask"),
        ("inpaint --fill-nan", 2, "unrecognized"),
        ("inpaint --fidelity poisson", 2, "needs a --weight"),
        ("inpaint --mask black.png", 1, "the mask has shape (3, 3)"),
        ("inpaint --mask white.png", 2, "keeps nothing"),
        ("inpaint --mask black.png -o black.png", 2, "would overwrite --mask"),
        ("upscale --factor 1e6", 1, "--max-pixels"),
        ("upscale --reference clean.png", 1, "--reference has shape"),
        ("denoise --bounds 1 0", 2, "lower limit first"),
        ("denoise --plot clean.png", 2, "would overwrite an input"),
        ("denoise --plot plot.txt", 2, "must end in"),
        ("denoise --plot plot.png black.png", 2, "single input"),
        ("denoise --plot absent/plot.png", 1, "absent"),
    ],
)
def test_refusals_write_nothing(capsys, line, status, complaint):
    for name, pixels in ("clean", CLEAN), ("black", np.zeros((3, 3))), ("white", 255 + 0 * CLEAN):
        save(f"{name}.png", pixels)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main([*line.split(), "clean.png"]) == status
    assert complaint in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
