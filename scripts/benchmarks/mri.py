"""MRI beside SigPy, on the same objectives, with one thread each."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pywt
import sigpy
import sigpy.mri
import skimage.data
import torch
from skimage.transform import resize

from benchmarks._timing import DATA, fastest, print_table
from torchpdhg import operators, regularizers, restore
from torchpdhg.imaging import restore_with_result

COILS, NOISE, LEVELS = 8, 0.01, 4
ERROR = 1e-3  # of the objective, over the optimum: where the picture has stopped changing
PATIENCE = 10.0  # seconds, for each of SigPy's solvers
REGULARIZERS = {"wavelet": regularizers.Wavelet(levels=LEVELS), "TV": regularizers.AnisotropicTV()}


class Scan(NamedTuple):
    data: np.ndarray
    maps: np.ndarray
    coordinates: np.ndarray | None
    weight: float

    def operator(self) -> operators.LinearOperator:
        if self.coordinates is None:
            return operators.Fourier(self.data[0] != 0, self.maps, complex_image=True)
        shape = self.maps.shape[1:]
        return operators.NonuniformFourier(self.coordinates, shape, self.maps, complex_image=True)

    def objective(self, name: str) -> Callable[[np.ndarray], float]:
        A, data = self.operator(), torch.view_as_real(torch.from_numpy(self.data))

        def value(image: np.ndarray) -> float:
            x = torch.from_numpy(np.stack([image.real, image.imag])).double()
            penalty = REGULARIZERS[name](x, joint_channels=True)
            return float((A(x) - data).square().sum() / 2 + self.weight * penalty)

        return value


def simulated(side: int, spokes: int | None) -> Scan:
    rng, shape = np.random.default_rng(0), (side, side)
    image = resize(skimage.data.shepp_logan_phantom(), shape) * np.exp(2j * np.arange(side) / side)
    maps = sigpy.mri.birdcage_maps((COILS, *shape)).astype(np.complex64)
    coordinates = spokes and sigpy.mri.radial((spokes, 2 * side, 2), shape).astype(np.float32)
    lines = (rng.random(side) < 0.2) | (np.abs(np.arange(side) - side // 2) < 12)
    scan = Scan(lines[:, None] * np.ones(maps.shape), maps, coordinates, NOISE / 2)
    clean = scan.operator()(torch.from_numpy(np.stack([image.real, image.imag]))).numpy()
    data = (clean + NOISE * rng.normal(size=clean.shape) * (clean != 0)) @ [1, 1j]
    return scan._replace(data=data.astype(np.complex64))


def scans() -> Iterator[tuple[str, Scan]]:
    yield "Cartesian, 256², a quarter of the lines", simulated(256, None)
    if (path := DATA / "mri" / "cartesian_ksp.npy").exists():
        data = sigpy.resize(np.load(path), (COILS, 224, 176))  # sides that halve evenly
        yield (
            "Cartesian brain, 224 × 176",
            Scan(data, operators.estimate_coil_maps(data), None, 3e-3),
        )
    yield "radial, 96², 36 spokes", simulated(96, 36)


class Periodic(sigpy.linop.Linop):
    """Our wavelet transform, by PyWavelets. SigPy's own pads with zeros, which is another model."""

    def __init__(self, shape: tuple[int, ...], is_adjoint: bool = False) -> None:
        super().__init__(shape, shape)
        self.is_adjoint, self.slices = is_adjoint, self.transform(np.zeros(shape))[1]

    def transform(self, x: np.ndarray) -> Any:
        return pywt.coeffs_to_array(pywt.wavedecn(x, "db4", "periodization", LEVELS))

    def _apply(self, x: np.ndarray) -> np.ndarray:
        if not self.is_adjoint:
            return self.transform(x)[0]
        return pywt.waverecn(pywt.array_to_coeffs(x, self.slices), "db4", "periodization")

    def _adjoint_linop(self) -> "Periodic":
        return Periodic(self.ishape, not self.is_adjoint)


def peer(scan: Scan, name: str, preconditioned: bool) -> Any:
    """Build what L1WaveletRecon or TotalVariationRecon builds, or that with its preconditioner."""
    shape, options = scan.maps.shape[1:], dict[str, Any]()
    mask = np.float32(scan.data[0] != 0) if scan.coordinates is None else None
    A = sigpy.mri.linop.Sense(scan.maps, scan.coordinates, mask)
    if name == "wavelet":
        shrink = sigpy.prox.L1Reg(shape, scan.weight)
        options.update(proxg=sigpy.prox.UnitaryTransform(shrink, Periodic(shape)))
    else:
        inside = np.float32(np.indices(shape) > 0)  # Its differences wrap round, and ours do not.
        G = sigpy.linop.Multiply(inside.shape, inside) * sigpy.linop.FiniteDifference(shape)
        options.update(G=G, proxg=sigpy.prox.L1Reg(G.oshape, scan.weight))
    if preconditioned:
        sigma = sigpy.mri.kspace_precond(scan.maps, mask, scan.coordinates).real
        if name == "TV":
            sigma = np.append(sigma, np.full(inside.size, 1 / 8)).astype(np.float32)
        options.update(solver="PrimalDualHybridGradient", sigma=sigma)
    return sigpy.app.LinearLeastSquares(A, scan.data, max_iter=10**6, show_pbar=False, **options)


def peer_times(scan: Scan, name: str, goals: list[float]) -> tuple[list[float], float]:
    """Return the quicker solver's seconds to each goal, and the least objective that was seen."""
    objective, times, least = scan.objective(name), [math.inf] * len(goals), math.inf
    for preconditioned in True, False:
        seconds, app = fastest(partial(peer, scan, name, preconditioned), 1)
        while seconds < min(PATIENCE, max(times)):
            start = time.perf_counter()
            for _ in range(5):
                app.alg.update()
            seconds += time.perf_counter() - start
            least = min(least, value := objective(app.x))
            pairs = zip(times, goals, strict=True)
            times = [min(best, seconds) if value <= goal else best for best, goal in pairs]
    return times, least


def compare(scan: Scan, name: str) -> list[str]:
    """Each of our calls builds its operator anew, and so finds its norm and density again."""
    model, objective = dict[str, Any](regularizer=REGULARIZERS[name]), scan.objective(name)

    def short(count: int) -> np.ndarray:
        return restore(scan.data, scan.operator(), scan.weight, tol=0, max_iter=count, **model)

    whole, (image, result) = fastest(
        lambda: restore_with_result(scan.data, scan.operator(), scan.weight, **model), 2
    )
    goals = [objective(image) * (1 + ERROR), objective(image)]
    count = int(result.history.iterations[result.history.objective <= goals[0]][0])
    while count > 10 and objective(short(count - 10)) <= goals[0]:
        count -= 10
    mine = fastest(partial(short, count), 2)[0], whole
    theirs, least = peer_times(scan, name, goals)
    cells = []
    for own, other in zip(mine, theirs, strict=True):
        cells += [f"{own:.2f}", f"{other:.2f}", f"{other / own:.1f}x"]
        if other == math.inf:
            above = f"still {least / goals[1] - 1:.0e} above"
            cells[-2:] = f"over {PATIENCE:g}, {above}", f"over {PATIENCE / own:.1f}x"
    return cells


def run() -> None:
    torch.set_num_threads(1)
    cases = dict(scans())
    small = simulated(112, 4)
    for name, regularizer in REGULARIZERS.items():  # Both sides compile kernels at a first call.
        peer(small, name, True).alg.update()
        for scan in small, next(iter(cases.values())):
            restore_with_result(scan.data, scan.operator(), 1, regularizer=regularizer, max_iter=1)
    header = ["scan", "regulariser", f"to {ERROR:g}, s", "SigPy, s", "ratio"]
    print_table(
        [*header, "default call, s", "SigPy to its objective, s", "ratio"],
        (
            [label, name, *compare(scan, name)]
            for label, scan in cases.items()
            for name in REGULARIZERS
        ),
    )
    data = list(cases.values())[-2].data
    own = fastest(partial(operators.estimate_coil_maps, data))[0]
    other = fastest(lambda: sigpy.mri.app.EspiritCalib(data, show_pbar=False).run(), 1)[0]
    row = [data.shape, f"{own:.2f}", f"{other:.2f}", f"{other / own:.0f}x"]
    print_table(["coil maps of", "s", "SigPy, s", "ratio"], [row])
