"""The command on files: its start-up, many small images, and peak memory on a large one."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
from PIL import Image

from benchmarks._timing import ROOT, print_table

_BARE = "`import torch`"
_SAMPLE = ["-m", "torchpdhg", "denoise", "cameraman.png"]
_DENOISE = ["-m", "torchpdhg", "denoise", "--quiet", "--device", "cpu", "--output-dir", "out"]
_SMALL_IMAGES, _SMALL_SIDE = 200, 64
_PHOTOGRAPH_SIZE = (6000, 4000)
# Linux starts a child's peak at its parent's size, so a small process in between measures.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run([sys.executable, *sys.argv[1:]], capture_output=True, text=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(done.stderr if done.returncode else 0)
"""


class _Call(NamedTuple):
    arguments: list[str | Path]
    repeats: int
    warm: bool = True  # whether the kernels are in Numba's cache


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small, photograph = _write_small_images(folder), _write_photograph(folder)
        calls = {
            _BARE: _Call(["-c", "import torch"], 5),
            "`denoise cameraman.png`": _Call(_SAMPLE, 5),
            "the same, first run": _Call(_SAMPLE, 3, warm=False),
            f"{_SMALL_IMAGES} PNGs of {_SMALL_SIDE}² in one call": _Call([*_DENOISE, small], 5),
            "a 24-megapixel RGB JPEG": _Call([*_DENOISE, photograph], 1),
        }
        for arguments in _SAMPLE, [*_DENOISE, small]:  # They fill the caches.
            _measure(_Call(arguments, 1), folder)
        runs: dict[str, list[tuple[float, int]]] = {work: [] for work in calls}
        # In turns, so that a busy spell of the machine slows the bare import too.
        for turn in range(max(call.repeats for call in calls.values())):
            for work, call in calls.items():
                if turn < call.repeats:
                    runs[work].append(_measure(call, folder))
    best = {work: min(figures) for work, figures in runs.items()}
    bare_seconds, bare_peak = best[_BARE]
    print_table(
        ["process", "seconds", f"seconds above {_BARE}", f"peak memory above {_BARE}, GB"],
        (
            [work, *(f"{figure:.2f}" for figure in (s, s - bare_seconds, (peak - bare_peak) / 1e9))]
            for work, (s, peak) in best.items()
        ),
    )


def _measure(call: _Call, folder: Path) -> tuple[float, int]:
    """The wall time and the peak resident bytes of one Python process."""
    cache = folder / "kernels" if call.warm else tempfile.mkdtemp(dir=folder)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-S", "-c", _MEASURE, *map(os.fspath, call.arguments)]
    printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    seconds, peak = printed.split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def _with_noise(pixels: np.ndarray, rng: np.random.Generator) -> Image.Image:
    noise = rng.integers(-20, 21, pixels.shape, np.int16)
    return Image.fromarray(np.clip(pixels + noise, 0, 255).astype(np.uint8))


def _write_small_images(folder: Path) -> Path:
    rng, camera = np.random.default_rng(0), skimage.data.camera()
    (folder / "small").mkdir()
    for index in range(_SMALL_IMAGES):
        top, left = rng.integers(len(camera) - _SMALL_SIDE, size=2)
        crop = camera[top : top + _SMALL_SIDE, left : left + _SMALL_SIDE]
        _with_noise(crop, rng).save(folder / "small" / f"{index}.png")
    return folder / "small"


def _write_photograph(folder: Path) -> Path:
    pixels = np.asarray(Image.fromarray(skimage.data.astronaut()).resize(_PHOTOGRAPH_SIZE))
    _with_noise(pixels, np.random.default_rng(0)).save(folder / "photograph.jpg", quality=92)
    return folder / "photograph.jpg"
