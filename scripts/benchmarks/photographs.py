"""What `--photo` does, beside non-local means: PSNR on real and on added noise, and the time."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import denoise_nl_means

import torchpdhg
from benchmarks._timing import DATA, fastest, print_table

Pairs = list[tuple[np.ndarray, np.ndarray]]  # noisy and clean
Denoiser = Callable[[np.ndarray], np.ndarray]

_SIGMA = 25  # in grey levels
_ours = partial(torchpdhg.denoise, weight="auto", fidelity="l2", color="opponent", channel_axis=-1)


def run() -> None:
    header = ["mean PSNR, and time per picture", "input", "torchpdhg"]
    print_table([*header, "OpenCV, tuned", "scikit-image, tuned"], _rows())


def _rows() -> Iterator[list[str]]:
    for name, pairs, level in _sets():
        ours = _score(_ours, pairs)
        row = [
            name,
            f"{_score(np.copy, pairs)[0]:.2f}",
            f"{ours[0]:.2f} dB, {1e3 * ours[1]:.0f} ms",
        ]
        for candidates in (_opencv(level), _scikit_image(level)) if level else ():
            # A quarter of each picture is enough to choose by.
            corners = [tuple(p[: len(p) // 2, : p.shape[1] // 2] for p in pair) for pair in pairs]
            best = max(candidates, key=lambda peer: _score(peer, corners, 1)[0])
            psnr, seconds = _score(best, pairs)
            row.append(f"{psnr:.2f} dB, {1e3 * seconds:.0f} ms: {seconds / ours[1]:.1f}x")
        yield row + [""] * (5 - len(row))


def _sets() -> Iterator[tuple[str, Pairs, float]]:
    """Yield each with a strength near the peers' best, or zero if they are not run."""
    for name in "cc", "polyu":
        if paths := sorted((DATA / "camera" / name).glob("*_real.*")):
            means = (path.with_name(path.name.replace("_real", "_mean")) for path in paths)
            yield name, [(_read(a), _read(b)) for a, b in zip(paths, means, strict=True)], 4.0
    if clean := [_read(path) for path in sorted((DATA / "photos").glob("*.png"))]:
        rng = np.random.default_rng(0)
        noisy = (np.uint8((p + rng.normal(0, _SIGMA, p.shape)).round().clip(0, 255)) for p in clean)
        yield f"photos, σ = {_SIGMA}/255", list(zip(noisy, clean, strict=True)), 11.0
        yield "photos, clean", [(picture, picture) for picture in clean], 0.0


def _opencv(level: float) -> Iterator[Denoiser]:
    for luminance, chrominance in product((0.5, 0.7, 1, 1.4), (0.7, 1, 1.5, 2.2)):
        strengths = dict(h=luminance * level, hColor=chrominance * level)
        yield lambda rgb, strengths=strengths: cv2.fastNlMeansDenoisingColored(
            np.ascontiguousarray(rgb[..., ::-1]), **strengths
        )[..., ::-1]


def _scikit_image(level: float) -> Iterator[Denoiser]:
    def denoise(rgb: np.ndarray, h: float, sigma: float) -> np.ndarray:
        sizes = dict(patch_size=5, patch_distance=6, channel_axis=-1)
        return np.uint8(np.round(255 * denoise_nl_means(rgb, h=h, sigma=sigma, **sizes)))

    for h, sigma in product((0.7, 1, 1.4, 2), (0, 2)):
        yield partial(denoise, h=h * level / 255, sigma=sigma * level / 255)


def _score(denoiser: Denoiser, pairs: Pairs, repeats: int = 2) -> tuple[float, float]:
    found = []
    for noisy, clean in pairs:
        seconds, result = fastest(partial(denoiser, noisy), repeats)
        with np.errstate(divide="ignore"):
            found.append((peak_signal_noise_ratio(clean, result), seconds))
    return tuple(np.mean(found, axis=0))


def _read(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path).convert("RGB"))
