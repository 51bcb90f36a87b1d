"""What each heuristic of denoising and restoration buys."""

import io
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from itertools import product
from typing import Any
from unittest import mock

import numpy as np
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

from benchmarks._ablation import Case, Heuristic, report
from benchmarks._timing import print_table
from torchpdhg import imaging
from torchpdhg import operators as ops
from torchpdhg._images.denoising.rules import DenoisingRules
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg.regularizers import TV, AnisotropicTV, HuberTV

MAX_ITER = 4000
WEIGHTS = {"l2": 0.01, "l1": 0.15, "huber": 0.05, "poisson": 0.02}  # for restoration
Cases = dict[str, Case]


@cache
def picture(name: str, side: int = 128) -> np.ndarray:
    image = Image.fromarray(getattr(skimage.data, name)()).convert("L")
    return np.float32(image.resize((side, side), Image.Resampling.BOX)) / 255


def noise(shape: Any, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def noisy_pictures() -> dict[str, np.ndarray]:
    return {n: picture(n) + 0.08 * noise((128, 128)) for n in ("camera", "coins", "grass")}


def case(solve: Callable[..., Any], *arguments: Any, **options: Any) -> Case:
    def run() -> float:
        result = solve(*arguments, **{"max_iter": MAX_ITER} | options)[1]
        return float(result.iterations.max()) if result.converged.all() else math.inf

    return run


def denoising(images: dict[str, np.ndarray], weights: dict[str, Any], **options: Any) -> Cases:
    return {
        f"{name}, {fidelity}, {weight}": case(
            imaging.denoise_with_result, image, weight, fidelity=fidelity, **options
        )
        for name, image in images.items()
        for fidelity in weights
        for weight in weights[fidelity]
    }


def restoration(operators: dict[str, Any], fidelities: str, factors: Any, **options: Any) -> Cases:
    cases = {}
    for (name, A), fidelity, factor in product(operators.items(), fidelities.split(), factors):
        scene = ("camera", "coins", "astronaut")[len(cases) % 3]
        data = A(torch.from_numpy(picture(scene, A.in_shape[-1]))).numpy()
        data = data + np.float32(0.01 * A.norm()) * noise(data.shape)
        data, weight = data if isinstance(A, ops.Fourier) else abs(data), WEIGHTS[fidelity] * factor
        weight *= A.norm() ** (2 if fidelity == "l2" else 1)
        cases[f"{name}, {fidelity}, {weight:.2g}{''.join(f', {key}' for key in options)}"] = case(
            imaging.restore_with_result, data, A, weight, fidelity=fidelity, **options
        )
    return cases


def without(owner: type, **changes: Any) -> Callable[..., Any]:
    """Return the class's `tuning` with some of its choices replaced."""
    tuning = owner.tuning  # type: ignore[attr-defined]
    return lambda *given: type(chosen := tuning(*given))(**vars(chosen) | changes)


def denoising_heuristics() -> Iterator[Heuristic]:
    noisy = noisy_pictures()
    weights = {"l1": (0.3, 0.53, 1.5), "l2": (0.02, 0.1, 0.5)}
    usual = denoising(noisy, weights)
    holes = denoising(noisy, {"l2": weights["l2"]}, mask=noise((128, 128), 1) > 0)
    tiny = {f"random {n}": noise((8, 38), n) for n in range(4)} | {"camera": picture("camera", 24)}
    flat = denoising(noisy, {"l1": (10, 30, 1e3), "l2": (3, 10, 1e3)})
    hot = {n: np.where(noise(x.shape, 2) > 3.3, np.float32(300), x) for n, x in noisy.items()}
    with_outliers = denoising(hot, {"l1": (0.53, 1.5)})
    scaled = denoising({f"{s:g} x": s * noisy["camera"] for s in (1e-4, 1e4)}, {"l1": (0.53, 1.5)})
    offset = denoising({f"{n} + 100": x + 100 for n, x in noisy.items()}, weights)
    linear = denoising(noisy, {"l1": (0.3, 0.53, 1.5)}, regularizer="anisotropic_tv")
    others = denoising(noisy, {"l2": weights["l2"]}, regularizer="anisotropic_tv")
    others |= denoising(noisy, {"l1": weights["l1"]}, regularizer="huber_tv")
    rng = np.random.default_rng(0)
    counts = denoising(
        {n: np.float32(rng.poisson(5 * picture(n))) for n in noisy}, {"poisson": (0.1, 0.5, 2)}
    )
    same = dict.fromkeys((TV, AnisotropicTV, HuberTV), 1.0)
    rules, memory = "_images.denoising.rules", "_images.denoising.in_memory"
    tuning = f"{rules}.DenoisingRules.tuning"
    small = denoising(tiny, {"l1": (1.5, 3)}, tol=1e-5, max_iter=20_000)
    yield from (
        Heuristic("balance by the gap", {tuning: without(DenoisingRules, gap_ratio=None)}, usual),
        Heuristic("its falling target", {tuning: without(DenoisingRules, gap_decay=0.25)}, usual),
        Heuristic("its target for holes", {f"{rules}._HOLES_GAP_RATIO": 1.0}, holes),
        Heuristic("early checks", {f"{rules}.DenoisingRules.gap_order": None}, usual),
        Heuristic(
            "first primal weight",
            {tuning: without(DenoisingRules, primal_weight=1.0)},
            usual | scaled,
        ),
        Heuristic(
            "relaxation per fidelity", {tuning: without(DenoisingRules, relaxation=1.8)}, usual
        ),
        Heuristic(
            "check cost by size", {f"{rules}._CHECK_PIXELS": 0}, small | denoising(tiny, weights)
        ),
        Heuristic("Halpern for ℓ1 terms", {f"{rules}.DenoisingRules._restarts": False}, linear),
        Heuristic("a target per regulariser", {f"{rules}._GAP_RATIO_FACTORS": same}, others),
        Heuristic("a target for counts", {f"{rules}._COUNTS_GAP_RATIO": 1.0}, counts),
        Heuristic("Halpern for small TV-L1", {"_images.circling._SMALL": 0}, small),
        Heuristic("constant start", {f"{memory}._FLATTENING": math.inf}, flat),
        Heuristic(
            "outliers in the bound",
            {"_images.denoising.outliers.Outliers.refund": lambda *_: 0},
            with_outliers,
        ),
        Heuristic(
            "outliers in the start",
            {f"{rules}.DenoisingRules._lowered_outliers": lambda _: ()},
            with_outliers,
        ),
        Heuristic("centred data", {f"{memory}.COARSEST_ROUNDING": math.inf}, offset),
        Heuristic(
            "few iterations in flight",
            {"_images.sweep.launch._SMALL_BYTES": 0},
            denoising({"512²": picture("camera", 512) + 0.08 * noise((512, 512))}, weights),
        ),
    )


def restoration_heuristics() -> Iterator[Heuristic]:
    size, gaussian, motion = (128, 128), ops.gaussian_kernel(1.5), ops.motion_kernel(9, 30)
    circular = {
        "circular Gaussian": ops.Convolution(gaussian, size, "circular"),
        "circular motion": ops.Convolution(motion, size, "circular"),
    }
    reflect = {"Gaussian": ops.Convolution(gaussian, size), "motion": ops.Convolution(motion, size)}
    zoom = {f"zoom {n}": ops.Downsample(size, n) for n in (2, 4)}
    ct = {"CT": ops.Radon((64, 64), np.arange(0, 180, 2))}
    ct["running sum"] = ops.Custom(lambda x: x.cumsum(0), (32, 32))
    same = {"denoising": ops.Identity(size)}
    filters, blurs = (
        restoration(circular, "l2", (0.1, 1, 5)),
        restoration(reflect, "l2", (0.1, 1, 5)),
    )
    zooms, others = (
        restoration(zoom, "l2", (0.1, 1, 5)),
        restoration(ct, "l2 huber", (0.01, 0.1)),
    )
    robust = restoration(reflect | zoom, "l1", (1, 4))
    linear = restoration(reflect, "l1", (2, 6), regularizer="anisotropic_tv")
    flat = restoration(reflect, "l2 huber", (1e3, 1e5), bounds=(0, 1))
    pair, blur = (
        np.stack([picture("camera", 32), picture("coins", 32)]),
        ops.Convolution(gaussian, (32, 32)),
    )
    joint = {
        f"joint, {weight}": case(
            imaging.restore_with_result,
            pair,
            blur,
            weight,
            joint_channels=True,
            dtype=torch.float64,
        )
        for weight in (30, 1e3)
    }
    masked = restoration(reflect, "l2", (0.1, 0.3, 1), mask=np.pad(np.ones((116, 116), bool), 6))
    tgv = restoration(same | circular, "l2", (1, 5), regularizer="tgv")
    large = {"Gaussian, 384²": ops.Convolution(gaussian, (384, 384))}
    large["circular, 384²"] = ops.Convolution(motion, (384, 384), "circular")
    steps, start, cpu = (f"_images.restoration.{name}" for name in ("steps", "start", "cpu"))
    tuning = "_images.restoration.certificate.Restoration.tuning"
    yield from (
        Heuristic(
            "filter as the prox", {"_images.problem._filter": lambda _: None}, filters | blurs
        ),
        Heuristic("Wiener start", {f"{start}._deconvolved": lambda f, rest: rest}, filters),
        Heuristic(
            "blurred data as the start", {f"{start}._gain_of_blur": lambda _: None}, masked | robust
        ),
        Heuristic("conjugate gradient start", {f"{start}._CONJUGATE_STEPS": 1}, others),
        Heuristic(
            "constant start", {"_images.restoration.certificate._FLATTENING": math.inf}, flat
        ),
        Heuristic("limit on the first weight", {f"{steps}._LONGEST": math.inf}, joint),
        Heuristic(
            "balance by the residual",
            {tuning: without(Restoration, needs_stationarity=False)},
            tgv
            | restoration(reflect, "huber poisson", (1,))
            | restoration(same, "l1", (1,), regularizer="tgv"),
        ),
        Heuristic("Halpern for ℓ1 terms", {tuning: without(Restoration, method="pdhg")}, linear),
        Heuristic(
            "fused filter",
            {f"{cpu}.backend.fuse_least_squares": lambda f: f},
            filters | restoration(large, "l2", (1,)),
        ),
        Heuristic("fused operators", {f"{cpu}.backend.fuse_operator": lambda K: K}, zooms | robust),
    )


def degraded(name: str, blur: float, sigma: float, quality: int | None) -> Callable[[], float]:
    """Return a function that restores a damaged picture with weight="auto", and gives its PSNR."""
    truth = picture(name, 192)
    data = ndimage.gaussian_filter(truth, blur) + sigma / 255 * noise(truth.shape)
    stored = io.BytesIO()
    image = Image.fromarray(np.uint8(np.round(255 * data.clip(0, 1))))
    image.save(stored, "JPEG" if quality else "PNG", quality=quality)
    data = np.float32(Image.open(stored)) / 255
    A = ops.Convolution(ops.gaussian_kernel(blur), data.shape) if blur else ops.Identity(data.shape)
    return lambda: psnr(imaging.restore_with_result(data, A, "auto", tol=1e-3)[0], truth)


def with_impulses(name: str, share: float, level: float, sigma: float) -> Callable[[], float]:
    """Likewise for the impulse mode. `level` is the salt's, or NaN for hot pixels of any level."""
    truth, draw = picture(name, 192), np.random.default_rng(0).random((3, 192, 192))
    impulses = 1.5 + draw[2] if math.isnan(level) else np.where(draw[1] < 0.5, level, 0)
    data = np.where(draw[0] < share, impulses, truth + sigma * noise(truth.shape))
    return lambda: psnr(imaging.denoise(data, impulse=True), truth)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return -10 * math.log10(np.square(image - truth).mean() + 1e-6)


def quality_rows() -> Iterator[list[str]]:
    """These heuristics change the picture, so they are judged by its PSNR."""
    scenes, damage = (
        ("camera", "coffee", "grass", "text", "checkerboard"),
        ((0, 75), (5, 75), (12, 50), (2, None), (0, None)),
    )
    sharp, blurred = (
        [degraded(s, blur, *how) for s in scenes for how in damage] for blur in (0, 1.5)
    )
    kinds = (0.2, 1, 0), (0.02, 1, 0), (0.1, 1, 0.05), (0.002, math.nan, 0), (0, 1, 0)
    salted = [with_impulses(scene, *kind) for scene in scenes[:4] for kind in kinds]
    known: dict[Any, float] = {}
    for name, off, cases in (
        ("middle and low frequencies", {"noise._LIKELY_WHITE": math.inf}, sharp),
        ("doubt of strong grain", {"noise._DOUBT": 0}, sharp),
        ("noise past the blur", {"noise._SURELY_WHITE": math.inf}, blurred),
        ("its margin", {"blur_noise._MOST_MARGIN": 1}, blurred),
        ("skipping a shelf", {"blur_noise._SHELF_BANDS": 0}, blurred),
        ("noise of rounding", {"noise._FEWEST_LEVELS": math.inf}, sharp + blurred),
        ("stuck levels", {"impulses._COMMONER": math.inf}, salted),
        ("hot pixels", {"impulses._LOCAL_RANGES": math.inf}, salted),
    ):
        known |= {case: case() for case in cases if case not in known}
        with ExitStack() as patches:
            for target, value in off.items():
                patches.enter_context(mock.patch(f"torchpdhg._images.{target}", value))
            change = np.array([case() - known[case] for case in cases])
        yield [
            name,
            str(len(cases)),
            *(f"{v:+.2f}" for v in (change.mean(), change.min(), change.max())),
        ]


def run() -> None:
    report(list(denoising_heuristics()))
    report(list(restoration_heuristics()))
    print_table(["switched off", "pictures", "mean, dB", "worst", "best"], quality_rows())
