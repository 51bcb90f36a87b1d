"""deblur with a measured point-spread function, and the progress of long work."""

import json
import sys
import time

import numpy as np
import pytest
import tifffile

from tests.microscope import beads, cone, error
from torchpdhg._solver import bars
from torchpdhg.cli import main
from torchpdhg.cli._images._margins import choose_margins
from torchpdhg.operators import gaussian_kernel, motion_kernel

PSF = cone((21, 33, 33))  # It is larger than the stack.
TRUTH, COUNTS = beads((12, 24, 24), PSF)
BEAD = np.random.default_rng(0).poisson(PSF * (2e4 / PSF.max()))
LINE = "deblur in.tif --kernel psf.tif --spatial-dims 3 --float -o out.tif --tol 1e-2"


@pytest.fixture
def deblur(capsys):
    def run(psf, flags="", status=0, axes="ZYX"):
        tifffile.imwrite("in.tif", np.uint16(COUNTS), metadata=None)
        tifffile.imwrite("psf.tif", np.uint16(psf), imagej=True, metadata={"axes": axes})
        assert main(f"{LINE} {flags}".split()) == status
        return capsys.readouterr()

    return run


def test_a_psf_larger_than_the_volume(deblur):
    out, err = deblur(BEAD, "--json")
    assert err == ""
    assert json.loads(out)["iterations"] < 500
    assert error(tifffile.imread("out.tif"), TRUTH) < 0.6 * error(COUNTS, TRUTH)


@pytest.mark.parametrize(
    ("psf", "flag"),
    [
        (BEAD + 100, "--kernel-offset auto"),
        (np.roll(BEAD, (0, 4, -3), (0, 1, 2)), "--center-kernel"),
    ],
    ids=["offset", "off centre"],
)
def test_the_hint_names_the_flag_that_mends_it(deblur, psf, flag):
    assert deblur(psf, "--max-iter 1", status=3).err.count(f"add {flag}") == 1
    assert deblur(psf, flag).err == ""
    assert error(tifffile.imread("out.tif"), TRUTH) < 0.6 * error(COUNTS, TRUTH)


def test_a_peak_in_the_corner_gets_the_hint(deblur):
    assert "(-10, -16, -16) pixels off" in deblur(np.fft.ifftshift(BEAD), "--max-iter 1", 3).err


def test_refusals(deblur):
    assert "one at a time" in deblur(np.stack([BEAD] * 2, 1), status=2, axes="ZCYX").err
    assert "lower the offset" in deblur(BEAD, "--kernel-offset 1e5", status=2).err
    assert "neither" in deblur(BEAD, "--kernel-offset nan", status=2).err
    assert main(["deblur", "in.tif", "--gaussian", "1", "--center-kernel"]) == 2


@pytest.mark.parametrize(
    ("kernel", "size"),
    [
        (motion_kernel(101, 30), (256, 256)),
        (gaussian_kernel(8.0), (512, 512)),
        (gaussian_kernel([2, 1.5, 1.5]), (32, 64, 64)),
    ],
)
def test_an_affordable_margin_is_exact(kernel, size):
    widths = [(n // 2, n // 2) for n in kernel.shape]
    assert choose_margins(kernel.numpy(), size, False) == (widths, "reflect")


def test_a_margin_follows_the_light_and_not_the_file():
    spot = np.pad(gaussian_kernel([1.0] * 3).numpy(), [(11, 11), (27, 27), (27, 27)])
    assert choose_margins(spot, (32, 64, 64), False) == ([(4, 4)] * 3, "circular")
    assert choose_margins(spot, (32, 64, 64), True).boundary == "reflect"


def test_a_terminal_sees_each_stage(speckled, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    line = ["deblur", speckled("in.png"), "--gaussian", "0.5", "--float", "--tol", "0.1"]
    main([*line, "--json"])
    out, err = capsys.readouterr()
    assert json.loads(out)["converged"]
    places = [err.index(stage) for stage in ("loading", "preparing", "trial 1", "trial 2", "%|")]
    assert places == sorted(places)
    main([*line, "--quiet"])
    assert capsys.readouterr() == ("", "")


def test_the_clock_runs_during_a_long_step(capsys, monkeypatch):
    monkeypatch.setattr(bars, "_TICK", 0.001)
    seen, deadline = "", time.monotonic() + 30
    with bars.status_line("waiting", shown=True):
        while seen.count("waiting") < 3:
            assert time.monotonic() < deadline
            time.sleep(0.002)
            seen += capsys.readouterr().err
