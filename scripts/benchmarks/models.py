"""The time of an iteration of each model, over that of ROF on the same image.

It is that of a whole call in float32, with its checks, for a fixed count of iterations.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import skimage.data
import torch

from benchmarks._timing import in_turns, print_table
from torchpdhg import denoise, restore
from torchpdhg.operators import Convolution, gaussian_kernel, motion_kernel

_ITERATIONS = 400
_MODELS: dict[str, dict[str, Any]] = {
    "l2, tv": {},
    "l1": dict(fidelity="l1"),
    "anisotropic_tv": dict(regularizer="anisotropic_tv"),
    "huber_tv": dict(regularizer="huber_tv"),
    "huber": dict(fidelity="huber"),
    "bounds": dict(bounds=(0.1, 0.9)),
    "l1, anisotropic_tv": dict(fidelity="l1", regularizer="anisotropic_tv"),
    "huber, huber_tv, bounds": dict(fidelity="huber", regularizer="huber_tv", bounds=(0.1, 0.9)),
    "poisson": dict(fidelity="poisson"),
    "tgv": dict(regularizer="tgv"),
}
_BLURS = {
    "deblur, Gaussian of σ = 2": gaussian_kernel(2.0),
    "deblur, motion of 15 pixels": motion_kernel(15, 30),
}


def _times(image: np.ndarray, blurs: dict[str, torch.Tensor], repeats: int) -> list[float]:
    noise = np.random.default_rng(0).normal(size=image.shape).astype(np.float32)
    noisy, shared = (image + 0.1 * noise).clip(0, 1), dict(fidelity="l2", spatial_dims=image.ndim)
    calls = [partial(denoise, noisy, 0.5, **shared | model) for model in _MODELS.values()]
    for kernel in blurs.values():
        blur = Convolution(kernel, image.shape)
        calls.append(partial(restore, blur(torch.tensor(image)) + 0.01 * noise, blur, 2e-3))
    times = in_turns([partial(call, tol=0, max_iter=_ITERATIONS) for call in calls], repeats)
    return [1e9 * seconds / _ITERATIONS / image.size for seconds in times]


def _rows() -> Iterator[list[str]]:
    camera = np.float32(skimage.data.camera() / 255)
    volume = np.stack([camera[k : k + 96, 200:296] for k in range(96)])
    columns = _times(camera, _BLURS, 7), _times(volume, {}, 3)
    for row, name in enumerate(_MODELS | _BLURS):
        yield [
            name,
            *(f"{t[row]:.2f}: {t[row] / t[0]:.2f}x" if row < len(t) else "" for t in columns),
        ]


def run() -> None:
    print_table(["ns per pixel and iteration", "512²", "96³"], _rows())
