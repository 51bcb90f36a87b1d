"""The command on files: start-up over many small images, and peak memory on a large one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image

_ROOT = Path(__file__).resolve().parents[2]
_DENOISE = ["-m", "torchpdhg", "denoise", "--quiet", "--device", "cpu"]
_SMALL_IMAGES, _SMALL_SIDE = 200, 64
_PHOTOGRAPH_SIZE = (6000, 4000)
# Linux starts a child's peak at its parent's size, so a small process in between measures.
_MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run() -> None:
    """Print the figures as a Markdown table."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small, photograph = _write_small_images(folder), _write_photograph(folder)
        into = ["--output-dir", folder / "out"]
        calls = {
            "`import torch`": (["-c", "import torch"], 5),
            f"1 PNG of {_SMALL_SIDE}²": ([*_DENOISE, small / "0.png", *into], 5),
            f"{_SMALL_IMAGES} PNGs of {_SMALL_SIDE}² in one call": ([*_DENOISE, small, *into], 5),
            "24-megapixel RGB JPEG": ([*_DENOISE, photograph, *into], 1),
        }
        _measure([*_DENOISE, small / "0.png", *into])  # compiles the kernels into their cache
        figures = {
            work: min(_measure(arguments) for _ in range(repeats))
            for work, (arguments, repeats) in calls.items()
        }
    bare = figures["`import torch`"][1]
    print("\n| process | seconds | peak memory above `import torch`, GB |")
    print("| --- | --- | --- |")
    for work, (seconds, peak) in figures.items():
        print(f"| {work} | {seconds:.2f} | {(peak - bare) / 1e9:.2f} |")


def _measure(arguments: list[str | Path]) -> tuple[float, int]:
    """The wall time and the peak resident bytes of one Python process."""
    start = time.perf_counter()
    command = [sys.executable, "-S", "-c", _MEASURE, *map(os.fspath, arguments)]
    peak = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=_ROOT).stdout
    return time.perf_counter() - start, int(peak) * (1 if sys.platform == "darwin" else 1024)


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


if __name__ == "__main__":
    run()
