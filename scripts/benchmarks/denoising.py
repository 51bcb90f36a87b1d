"""Denoising in float32, beside OpenCV, PyProximal, scikit-image, DeepInverse and fastprox.

"Equal objective" means that a peer runs just long enough to reach the objective of our answer. The
search for that iteration count is not timed, and the peer spends no time on stopping tests.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import skimage.data
import torch

import torchpdhg
from benchmarks._fastprox import fastprox_seconds
from benchmarks._timing import fastest, peak_bytes, print_table
from torchpdhg.imaging import denoise_with_result
from torchpdhg.problems import denoising

_LAM, _WEIGHT = 1.9, 0.1
_TAU, _SIGMA = 0.02, 6.24
_CAMERA = np.float32(skimage.data.camera() / 255)

Peer = Callable[[np.ndarray, int], np.ndarray]


def run() -> None:
    print_table(
        ["TV-L1, ns per pixel and iteration", "torchpdhg", "OpenCV", "ratio"], _iterations()
    )
    header = ["whole call, 512², equal objective", "torchpdhg", "peer", "peer's time", "ratio"]
    print_table(header, _whole_calls())
    print_table(
        ["ROF, 512², equal objective", "torchpdhg", "fastprox", "ratio"], _against_fastprox()
    )
    print_table(["other", "measured"], _others())


def _iterations() -> Iterator[list[str]]:
    import cv2

    for tiles, count, peer_count in (1, 500, 100), (8, 300, 20):
        image = np.tile(_CAMERA, (tiles, tiles))
        ours = fastest(partial(torchpdhg.solve, denoising(image), tol=0, max_iter=count), budget=8)[
            0
        ]
        pixels = np.uint8(255 * image)
        call = partial(cv2.denoise_TVL1, [pixels], pixels.copy(), _LAM)
        # The difference of two runs leaves OpenCV's set-up out; ours stays in.
        theirs = fastest(partial(call, peer_count + 1))[0] - fastest(partial(call, 1))[0]
        ours, theirs = 1e9 * ours / count / image.size, 1e9 * theirs / peer_count / image.size
        yield [f"{len(image)}²", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.0f}x"]


def _whole_calls() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    draw = rng.random(_CAMERA.shape)
    peppered = np.float32(np.where(draw < 0.25, draw < 0.125, _CAMERA))
    noisy = np.float32(_CAMERA + rng.normal(0, 0.1, _CAMERA.shape))
    cases: list[tuple[str, np.ndarray, dict, dict[str, Peer]]] = [
        (
            "TV-L1, 25% salt and pepper",
            peppered,
            dict(lam=_LAM),
            {"PyProximal": _pyproximal, "a torch.compile'd loop": _compiled_loop()},
        ),
        (
            "ROF, Gaussian noise",
            noisy,
            dict(weight=_WEIGHT, fidelity="l2"),
            {"scikit-image": _scikit_image, "DeepInverse": _deepinverse},
        ),
    ]
    for work, image, model, peers in cases:
        for name, peer in peers.items():
            seconds, (_, result) = fastest(partial(denoise_with_result, image, **model), 20)
            count = _iterations_needed(peer, image, model, float(result.objective))
            theirs = fastest(partial(peer, image, count), 3)[0]
            yield [
                work,
                f"{1e3 * seconds:.1f} ms, {int(result.iterations)} iterations",
                name,
                f"{1e3 * theirs:.0f} ms, {count} iterations",
                f"{theirs / seconds:.1f}x",
            ]


def _against_fastprox() -> Iterator[list[str]]:
    noisy = np.float32(_CAMERA + np.random.default_rng(0).normal(0, 0.1, _CAMERA.shape))
    cases = [("anisotropic_tv", "tv_aniso", weight) for weight in (0.05, 0.1, 0.3, 1.0)]
    for regularizer, name, weight in [*cases, ("tv", "tv_iso", _WEIGHT)]:
        call = partial(denoise_with_result, noisy, weight, fidelity="l2", regularizer=regularizer)
        seconds, (_, result) = fastest(call, 20)
        theirs = fastprox_seconds(name, noisy, weight, float(result.objective))
        ours = f"{1e3 * seconds:.1f} ms, {int(result.iterations)} iterations"
        peer = [f"{1e3 * theirs:.0f} ms", f"{theirs / seconds:.1f}x"] if theirs else ["absent", ""]
        yield [f"{regularizer}, {weight:g}", ours, *peer]


def _iterations_needed(peer: Peer, image: np.ndarray, model: dict, target: float) -> int:
    """Return the count at which the peer reaches `target`, rounded down by at most 5%."""
    problem = denoising(image, **model)

    def reaches(count: int) -> bool:
        return bool(torchpdhg.solve(problem, x0=peer(image, count), max_iter=0).objective <= target)

    low, high = 50, 200
    while not reaches(high):
        low, high = high, 2 * high
    while high > 1.05 * low:
        middle = round(math.sqrt(low * high))
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return low


def _pyproximal(image: np.ndarray, count: int) -> np.ndarray:
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    gradient = pylops.Gradient(image.shape, kind="forward", dtype="float32")
    data = image.ravel()
    f, g = pyproximal.L1(sigma=_LAM, g=data), pyproximal.L21(ndim=2)
    x = PrimalDual(f, g, gradient, x0=data.copy(), tau=_TAU, mu=_SIGMA, niter=count)
    return x.reshape(image.shape)


def _compiled_loop() -> Peer:
    """Chambolle and Pock's iteration as a user would write it; compiling is not timed."""
    pad = torch.nn.functional.pad

    @torch.compile
    def step(*state: torch.Tensor) -> tuple[torch.Tensor, ...]:
        data, x, ahead, down, right = state
        down = down + _SIGMA * pad(ahead.diff(dim=0), (0, 0, 0, 1))
        right = right + _SIGMA * pad(ahead.diff(dim=1), (0, 1))
        length = (down * down + right * right).sqrt().clamp(min=1)
        down, right = down / length, right / length
        moved = x + _TAU * (
            down - pad(down[:-1], (0, 0, 1, 0)) + right - pad(right[:, :-1], (1, 0))
        )
        new = data.clamp(moved - _TAU * _LAM, moved + _TAU * _LAM)
        return new, 2 * new - x, down, right

    def loop(image: np.ndarray, count: int) -> np.ndarray:
        data = torch.from_numpy(image)
        state = data.clone(), data.clone(), torch.zeros_like(data), torch.zeros_like(data)
        for _ in range(count):
            state = step(data, *state)
        return state[0].numpy()

    return loop


def _scikit_image(image: np.ndarray, count: int) -> np.ndarray:
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(image, _WEIGHT, eps=0, max_num_iter=count)


def _deepinverse(image: np.ndarray, count: int) -> np.ndarray:
    from deepinv.models import TVDenoiser

    with torch.no_grad():
        return TVDenoiser(n_it_max=count, crit=0)(torch.from_numpy(image)[None, None], _WEIGHT)[
            0, 0
        ].numpy()


def _others() -> Iterator[list[str]]:
    result = torchpdhg.solve(denoising(_CAMERA))
    seconds = fastest(partial(torchpdhg.denoise, _CAMERA), 20)[0]
    yield [
        "TV-L1 on the sample",
        f"objective {result.objective:.4f}, gap {result.gap:.1e}, {int(result.iterations)} "
        f"iterations, {1e3 * seconds:.1f} ms",
    ]
    half = denoising(_CAMERA[::2, ::2], lam=0.5)
    seconds, result = fastest(partial(torchpdhg.solve, half), 20)
    each = fastest(partial(torchpdhg.solve, half, tau=0.02, tol=0, max_iter=1000), 20)[0] / 1000
    yield [
        "TV-L1 at λ = 0.5, 256²",
        f"{int(result.iterations)} iterations, in the time of {seconds / each:.0f} plain ones",
    ]
    small = _CAMERA[::16, ::16].copy()
    yield ["`denoise` of 32²", f"{1e3 * fastest(partial(torchpdhg.denoise, small), 200)[0]:.2f} ms"]

    setup = """
import numpy, skimage.data, torchpdhg
tile = numpy.float32(skimage.data.camera() / 255)
torchpdhg.denoise(tile)
image = numpy.tile(tile, (8, 8))
"""
    copies = peak_bytes(setup, "torchpdhg.denoise(image)") / (4 * 4096**2)
    yield ["peak memory above the input, 4096²", f"{copies:.1f} float32 copies"]
    source = torch.ones(2**27)
    seconds = fastest(partial(torch.zeros_like(source).copy_, source), 10)[0]
    yield ["memory bandwidth, read plus write", f"{2 * source.nbytes / seconds / 1e9:.0f} GB/s"]
    if torch.cuda.is_available():
        on_gpu = torch.from_numpy(np.tile(_CAMERA, (8, 8))).cuda()
        seconds = fastest(lambda: torchpdhg.denoise(on_gpu).sum().item())[0]
        yield [f"TV-L1, 4096², {torch.cuda.get_device_name()}", f"{1e3 * seconds:.1f} ms"]
