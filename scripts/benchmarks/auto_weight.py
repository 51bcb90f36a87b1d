"""What weight="auto" costs: the whole call, beside the same call with the weight that it chose."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import skimage.data
import torch

from benchmarks._timing import fastest, print_table
from torchpdhg.imaging import denoise_with_result, restore_with_result
from torchpdhg.operators import Convolution, gaussian_kernel

_TURNS = 5  # The two calls take turns, so that a change in the machine's speed affects both.


def _noisy(clean: np.ndarray, sigma: float) -> np.ndarray:
    return np.float32(clean + np.random.default_rng(0).normal(0, sigma, clean.shape))


def _calls() -> Iterator[tuple[str, Callable[..., Any]]]:
    camera, rof = skimage.data.camera() / 255, partial(denoise_with_result, fidelity="l2")
    for sigma in 0.02, 0.05, 0.1:
        yield f"ROF, 512², σ = {sigma}", partial(rof, _noisy(camera, sigma))
    yield "ROF, 256², σ = 0.1", partial(rof, _noisy(camera[::2, ::2], 0.1))
    yield "ROF, 2048², σ = 0.1", partial(rof, _noisy(np.tile(camera, (4, 4)), 0.1))
    colour = _noisy(skimage.data.astronaut() / 255, 0.1)
    yield "ROF, 512² RGB, σ = 0.1", partial(rof, colour, channel_axis=-1)
    yield "TV-L1, 512², σ = 0.1", partial(denoise_with_result, _noisy(camera, 0.1))
    blur = Convolution(gaussian_kernel(2.0), camera.shape)
    blurred = _noisy(blur(torch.from_numpy(camera)).numpy(), 0.01)
    yield "deblurring, 512², σ = 0.01", partial(restore_with_result, blurred, blur)


def _rows() -> Iterator[list[str]]:
    for name, call in _calls():
        _, result = call("auto")
        pair = partial(call, "auto"), partial(call, float(result.weight))
        turns = [[fastest(work, repeats=1)[0] for work in pair] for _ in range(_TURNS)]
        auto, given = np.min(turns, axis=0)
        times = f"{1e3 * given:.0f} ms", f"{1e3 * auto:.0f} ms", f"{auto / given:.1f}x"
        yield [name, str(int(result.iterations)), *times]


def run() -> None:
    print_table(["call", "iterations", "weight given", '"auto"', "ratio"], _rows())
