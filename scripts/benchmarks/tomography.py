"""CT: the projectors beside ASTRA's, and a reconstruction beside svmbir's.

All run on one thread, as ASTRA's CPU projectors must. The data are the exact projections of
ellipses, with noise, so that they come from nobody's own model. svmbir takes many minutes to
build its matrix for 512², so it runs at that size only if TORCHPDHG_LARGE_SVMBIR is set.
"""

import os
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks._timing import fastest, print_table
from torchpdhg import restore
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import FanBeam, Radon

SIZE, THETA = 512, np.arange(360) / 2
NOISE = 0.01  # of the largest ray
# Shepp and Logan's head, in Toft's contrasts: value, half axes, middle, and angle in degrees.
ELLIPSES = [
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0, 18),
    (0.1, 0.21, 0.25, 0, 0.35, 0),
    (0.1, 0.046, 0.046, 0, 0.1, 0),
    (0.1, 0.046, 0.046, 0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]


class Scan(NamedTuple):
    size: int
    views: int
    weight: float

    @property
    def theta(self) -> np.ndarray:
        return np.arange(self.views) * 180 / self.views

    @property
    def center(self) -> float:
        return (self.size - 1) / 2

    def truth(self, axis: float) -> np.ndarray:
        """Each program has its own place for the axis, and is judged on its own grid."""
        x = self._fine(axis)
        image = np.zeros((len(x), len(x)))
        for value, a, b, x0, y0, angle in ELLIPSES:
            z = (x - x0 - 1j * (x[:, None] + y0)) * np.exp(-1j * np.radians(angle))
            image += value * ((z.real / a) ** 2 + (z.imag / b) ** 2 <= 1)
        return image.reshape(self.size, 4, self.size, 4).mean((1, 3))

    def sinogram(self) -> np.ndarray:
        t, theta = self._fine(self.center)[:, None], np.radians(self.theta)
        rays = np.zeros((len(t), self.views))
        for value, a, b, x0, y0, angle in ELLIPSES:
            turned = theta - np.radians(angle)
            reach = (a * np.cos(turned)) ** 2 + (b * np.sin(turned)) ** 2
            inside = reach - (t - x0 * np.cos(theta) - y0 * np.sin(theta)) ** 2
            rays += value * self.size * a * b * np.sqrt(inside.clip(0)) / reach
        rays = rays.reshape(self.size, 4, -1).mean(1)
        noise = np.random.default_rng(0).normal(size=rays.shape)
        return (rays + NOISE * rays.max() * noise).astype(np.float32)

    def _fine(self, axis: float) -> np.ndarray:
        """Return four points in each pixel, from the axis, in units of half the image."""
        return ((np.arange(4 * self.size) - 1.5) / 4 - axis) / (self.size / 2)


def psnr(image: np.ndarray, expected: np.ndarray) -> str:
    return f"{-10 * np.log10(np.mean((image - expected) ** 2)):.2f} dB"


def _products() -> Iterator[list[str]]:
    import astra

    grid, x = astra.create_vol_geom(SIZE, SIZE), torch.rand(4, SIZE, SIZE)
    parallel = astra.create_proj_geom("parallel", 1.0, SIZE, np.radians(THETA))
    fan = astra.create_proj_geom("fanflat", 1.0, SIZE, np.radians(2 * THETA), 2.0 * SIZE, 0.0)
    fan_beam = partial(FanBeam, (SIZE, SIZE), 2 * THETA, source_distance=2 * SIZE, detectors=SIZE)

    def set_up(build: Any) -> Any:
        (A := build()).norm()
        A._dual_metric()
        return A

    def pair(forward: Any, backward: Any, image: Any) -> float:
        return fastest(lambda: backward(forward(image)), 3)[0]

    for name, build, geometry, kinds in (
        ("Radon", partial(Radon, (SIZE, SIZE), THETA), parallel, ["line", "linear"]),
        ("FanBeam", fan_beam, fan, ["line_fanflat"]),
    ):
        peers = [astra.OpTomo(astra.create_projector(kind, geometry, grid)) for kind in kinds]
        theirs = min(pair(peer.FP, peer.BP, x[0].numpy()) for peer in peers)
        setup, A = fastest(partial(set_up, build), 3)
        one, four, wide = (pair(A.apply, A.adjoint, image) for image in (x[0], x, x[0].double()))
        times = (f"{seconds:.2f} s" for seconds in (setup, one, theirs))
        yield [name, *times, f"{theirs / one:.1f}x", f"{four / 4:.2f} s", f"{wide:.2f} s"]


def _ours(scan: Scan) -> Iterator[list[str]]:
    data, truth = scan.sinogram(), scan.truth(scan.size // 2)
    scanner = partial(Radon, (scan.size, scan.size), scan.theta, scan.center)

    def solve(**options: Any) -> Any:
        return restore_with_result(data, scanner(), scan.weight, bounds=(0, None), **options)

    def iterate(count: int) -> np.ndarray:
        return restore(data, scanner(), scan.weight, bounds=(0, None), tol=0, max_iter=count)

    solve(max_iter=1)  # compiles
    seconds, image = fastest(lambda: scanner().filtered_back_projection(data), 2)
    yield ["filtered back-projection", f"{seconds:.2f} s", psnr(image, truth)]
    for count in 5, 10, 20:
        seconds, image = fastest(partial(iterate, count), 1)
        yield [f"{count} iterations", f"{seconds:.2f} s", psnr(image, truth)]
    seconds, (image, result) = fastest(solve, 1)
    name = f"a proven gap of {result.gap:.0e}, in {result.iterations} iterations"
    yield [name, f"{seconds:.1f} s", psnr(image, truth)]


def _svmbir(scan: Scan) -> Iterator[list[str]]:
    import svmbir

    views, truth = np.ascontiguousarray(scan.sinogram().T[:, None]), scan.truth(scan.center)
    solve = partial(svmbir.recon, views, np.radians(scan.theta), num_threads=1, verbose=0)
    solve(max_iterations=1)  # It stores its system matrix on disk, which is not timed.
    for sharpness in 0.0, 1.0, 2.0:
        seconds, image = fastest(partial(solve, sharpness=sharpness), 1)
        yield [f"svmbir, sharpness {sharpness:g}", f"{seconds:.2f} s", psnr(image[0].T, truth)]


def run() -> None:
    torch.set_num_threads(1)
    header = [
        "512² × 360",
        "setting up",
        "A and Aᵀ",
        "ASTRA",
        "ratio",
        "a slice of four",
        "float64",
    ]
    print_table(header, _products())
    for scan in Scan(256, 180, 8.0), Scan(512, 360, 30.0):
        with_peer = scan.size < SIZE or "TORCHPDHG_LARGE_SVMBIR" in os.environ
        rows = chain(_ours(scan), _svmbir(scan) if with_peer else [])
        print_table([f"{scan.size}² × {scan.views}", "whole call", "PSNR"], rows)
