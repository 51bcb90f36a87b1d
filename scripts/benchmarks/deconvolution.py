"""`torchpdhg deblur` with its defaults on volumes, beside Richardson-Lucy at its best count."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from skimage.restoration import richardson_lucy

from benchmarks._microscope import record, widefield_psf
from benchmarks._timing import DATA, fastest, print_table

SHAPE, PHOTONS = (32, 64, 64), {"beads": 100, "fibres": 300, "nuclei": 1000}
COUNTS = (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112)


def _error(image: np.ndarray, truth: np.ndarray) -> float:
    """The bars' truth has other units than their data, so every image gets its best factor."""
    x, y = image.ravel().astype(float), truth.ravel().astype(float)
    return float(np.linalg.norm(x * (x @ y) / (x @ x) - y) / np.linalg.norm(y))


def _best_richardson_lucy(data: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> list[str]:
    """Go on until the error has risen twice. An even side would shift the result by a voxel."""
    odd = np.float32(np.pad(psf, [(0, 1 - n % 2) for n in psf.shape]) / psf.sum())
    trials: list[tuple[float, int, float]] = []
    for count in COUNTS:
        runs = [
            partial(richardson_lucy, data, k, count, clip=False) for k in (odd, psf / psf.sum())
        ]
        timed = [fastest(work, 1) for work in runs]
        trials.append(min((_error(image, truth), count, seconds) for seconds, image in timed))
        if min(trials) not in trials[-2:]:
            break
    error, count, seconds = min(trials)
    return [f"{error:.3f}", f"{seconds:.1f} s, {count}"]


def _row(name: str, data: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        source, kernel, output = (Path(folder, f"{stem}.tif") for stem in ("in", "psf", "out"))
        tifffile.imwrite(source, data)
        tifffile.imwrite(kernel, psf)
        flags = ["--kernel", kernel, "--spatial-dims", "3", "-o", output, "--json"]
        command = [sys.executable, "-m", "torchpdhg", "deblur", source, *flags]
        seconds, line = fastest(lambda: subprocess.check_output(list(map(str, command))), 1)
        ours = _error(tifffile.imread(output), truth)
    work = f"{seconds:.1f} s, {json.loads(line)['iterations']}"
    peer = _best_richardson_lucy(data, psf, truth)
    return [name, f"{_error(data, truth):.3f}", f"{ours:.3f}", work, *peer]


def _rows() -> Iterator[list[str]]:
    files = [DATA / "microscopy" / f"bars_{part}.tif" for part in ("data", "kernel", "actual")]
    if all(path.exists() for path in files):
        yield _row("bars", *map(tifffile.imread, files))
    psf = np.float32(widefield_psf(SHAPE))
    for kind, peak in PHOTONS.items():
        truth, data = record(kind, SHAPE, psf, peak)
        yield _row(f"{kind}, {peak} photons", data, psf, truth)


def run() -> None:
    header = ["error", "input", "torchpdhg", "time, iterations"]
    print_table([*header, "Richardson-Lucy", "time, iterations"], _rows())
