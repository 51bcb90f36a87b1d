"""Small random restorations, stated a second time for Clarabel.

The objective is evaluated from that second statement, at our solution and at Clarabel's. Their
difference is at most the true error however accurate Clarabel is, so a fault is never its doing.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import ndimage, sparse

from scripts.sweeps._verdict import Verdict
from tests import imaging_reference as known
from tests.reference import difference_matrices
from torchpdhg import functions as F
from torchpdhg import operators as ops
from torchpdhg import regularizers as R
from torchpdhg.imaging import restore_with_result

MAX_ITER = 20_000
_SLACK = 1e-9  # of the objective: the rounding of its evaluation in float64
Shape = tuple[int, ...]
Random = np.random.Generator


class Measurement(NamedTuple):
    name: str
    operator: Any
    matrix: np.ndarray
    is_picture: bool = True  # Then the data may be counts, and have a mask.


class Penalty(NamedTuple):
    """`terms` takes the image and the fields, each of shape (channels, entries)."""

    regularizer: R.Regularizer
    terms: Callable[[Any, Any], Any]
    fields: int = 0


def draw_measurement(rng: Random, shape: Shape) -> Measurement:
    size, kinds = (
        math.prod(shape),
        ["blur", "blur", "area", "fourier", "matrix", "mask", "identity"],
    )
    kind = rng.choice(kinds + ["bicubic", "radon", "radon", "coils", "complex"] * (len(shape) == 2))
    if kind == "blur":
        boundary = str(rng.choice(["reflect", "replicate", "circular", "zeros"]))
        gaussian = ndimage.gaussian_filter(np.pad(np.ones((1,) * len(shape)), 1), 0.9)
        kernel = gaussian if rng.random() < 0.5 else rng.random((3, 2, 2)[: len(shape)]) / 3
        blur = ops.Convolution(kernel, shape, boundary)
        return Measurement(f"{boundary} blur", blur, known.convolution(kernel, shape, boundary))
    if kind == "area":
        shrink = ops.Downsample(shape, 2, filter="area", spatial_dims=len(shape))
        return Measurement("binning", shrink, known.area(shape, (2,) * len(shape)))
    if kind == "bicubic":
        return Measurement("zoom", ops.Downsample(shape, 2), known.bicubic(shape, 2))
    if kind == "radon":
        theta = np.linspace(0, 180, rng.integers(3, 12), endpoint=False)
        return Measurement(
            "CT", ops.Radon(shape, theta, circle=False), known.radon(shape, theta, False)
        )
    if kind == "matrix":
        matrix = rng.random((size // 2, size)) * (rng.random((size // 2, size)) < 0.2)
        custom = ops.Custom(sparse.csr_array(matrix), shape)
        return Measurement("sparse matrix", custom, matrix)
    if kind == "mask":
        kept = rng.random(shape) < 0.6
        return Measurement("holes", ops.Mask(kept), np.diag(kept.ravel() * 1.0))
    if kind == "identity":
        return Measurement("denoising", ops.Identity(shape), np.eye(size))
    kept, is_complex = rng.random(shape) < 0.5, kind == "complex"
    coils = rng.normal(size=(2, *shape, 2)) @ [1, 1j] if kind == "coils" else None
    matrix = known.fourier(kept, 1 if coils is None else coils, complex_image=is_complex)
    return Measurement(
        f"MRI, {kind}", ops.Fourier(kept, coils, complex_image=is_complex), matrix, False
    )


def draw_penalty(rng: Random, truth: np.ndarray, joint: bool, scale: float) -> Penalty:
    """The terms come back as a list of vectors with one entry per pixel."""
    channels, shape = len(truth), truth.shape[1:]
    D, dims = difference_matrices(shape), len(shape)

    def norms(planes: list[Any]) -> list[Any]:
        groups = [slice(None)] if joint else [slice(c, c + 1) for c in range(channels)]
        return [cp.norm(cp.vstack([p[group] for p in planes]), 2, axis=0) for group in groups]

    def tv(x: Any, _: Any = None) -> list[Any]:
        return norms([x @ d.T for d in D])

    kinds = ["tv", "tv", "anisotropic", "huber", "tgv", "tgv", "directional", "custom", "sum"]
    kind = rng.choice(kinds + ["nuclear"] * 9 * (channels > 1 and dims == 2 and truth.size < 110))
    if kind == "tv":
        return Penalty(R.TV(), tv)
    if kind == "anisotropic":
        return Penalty(R.AnisotropicTV(), lambda x, _: [n for d in D for n in norms([x @ d.T])])
    if kind == "huber":
        delta = 0.02 * scale
        return Penalty(
            R.HuberTV(delta), lambda x, _: [delta / 2 * cp.huber(n / delta, 1) for n in tv(x)]
        )
    if kind == "nuclear":
        pixels = range(math.prod(shape))
        return Penalty(
            R.NuclearTV(),
            lambda x, _: [
                cp.hstack(
                    [cp.normNuc(cp.vstack([x @ d[[i]].toarray()[0] for d in D])) for i in pixels]
                )
            ],
        )
    if kind == "directional":
        edges = np.stack([d @ truth[0].ravel() for d in D])
        squares = (edges**2).sum(0)
        xi = edges / np.sqrt(squares + 0.1**2 * (squares.max() or 1))
        P = np.eye(dims)[..., None] - 0.95 * xi[:, None] * xi
        rows = [sum(sparse.diags_array(P[j, k]) @ D[k] for k in range(dims)) for j in range(dims)]
        guided = R.DirectionalTV(truth[0], 0.1, 0.95, spatial_dims=dims)
        return Penalty(guided, lambda x, _: norms([x @ row.T for row in rows]))
    if kind == "custom":
        kernel = ndimage.laplace(np.pad(np.ones((1,) * dims), 1), mode="constant")
        L = sparse.csr_array(known.convolution(kernel, shape, "reflect"))
        curvature = R.Custom(F.L1(), ops.Convolution(kernel, shape))
        return Penalty(curvature, lambda x, _: [cp.sum(cp.abs(x @ L.T), axis=0)])
    ratio = float(rng.choice([0.5, 1.0, 2.0]))
    orders = known.second_order(shape, ratio=ratio)

    def tgv(x: Any, v: Any) -> list[Any]:
        return [n for order in orders for n in norms([cp.hstack([x, v]) @ m.T for m in order])]

    if kind == "tgv":
        return Penalty(R.TGV(ratio), tgv, dims)
    if rng.random() < 0.5:
        return Penalty(
            R.TGV(ratio) + 0.25 * R.TV(), lambda x, v: tgv(x, v) + [n / 4 for n in tv(x)], dims
        )
    return Penalty(
        R.TV() + 0.1 * R.Custom(F.L1()), lambda x, _: [*tv(x), cp.sum(cp.abs(x), axis=0) / 10]
    )


def draw_truth(rng: Random, shape: Shape) -> np.ndarray:
    """Return channels in [0, 1]: blobs on black, or shading with edges."""
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), (0, *[1.5] * (len(shape) - 1)))
    smooth = (smooth - smooth.min()) / np.ptp(smooth)
    return 0.8 * (smooth > 0.55) if rng.random() < 0.5 else 0.6 * smooth + 0.4 * (smooth > 0.5)


def check(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    shapes = [(6, 6), (8, 10), (12, 12), (12, 12), (16, 14), (40,), (4, 4, 6)]
    shape = shapes[rng.integers(len(shapes))]
    name, operator, K, is_picture = draw_measurement(rng, shape)
    is_complex = name.endswith("complex")
    channels = 2 if is_complex else int(rng.choice([1, 1, 1, 3 if len(K.T) < 100 else 1]))
    joint = is_complex or (channels > 1 and rng.random() < 0.5)
    fidelity = str(rng.choice(["l2", "l2", "l1", "huber", "poisson" if is_picture else "l1"]))
    scale, offset = rng.choice([1, 1, 1, 1e-3, 255, 1e4]), rng.choice([0, 0, 0, 2, 300])
    noise, single = rng.choice([0, 0, 1e-3, 0.02, 0.1]), rng.random() < 0.5
    weight = 10 ** rng.uniform(-4, 1) * (scale if fidelity == "l2" and rng.random() < 0.7 else 1)
    tol = float(rng.choice([1e-4, 1e-4, 1e-4, 1e-3, 1e-2, 1e-4 if single else 1e-6]))
    pattern = draw_truth(rng, (channels, *shape))
    truth, penalty = scale * (pattern + offset), draw_penalty(rng, pattern, joint, scale)

    def fit(x: Any) -> Any:
        return (x.reshape((1, K.shape[1]), order="C") if is_complex else x) @ sparse.csr_array(K).T

    data = fit(truth.reshape(channels, -1))
    data = data + scale * noise * rng.normal(size=data.shape) * K.any(1)
    data = data.clip(min=0) if fidelity == "poisson" else data
    data = data.astype(np.float32 if single else float)
    options: dict[str, Any] = dict(fidelity=fidelity, fidelity_delta=0.05 * scale, tol=tol)
    options.update(spatial_dims=len(shape), joint_channels=joint, max_iter=MAX_ITER)
    counted = K.any(1) if name == "holes" else np.ones(len(K), bool)
    if is_picture and name != "holes" and rng.random() < 0.2:
        counted = rng.random(len(K)) < 0.7
        options["mask"] = counted.reshape(operator.out_shape)
    ends = [(None, None)] * 5 + [(0, None), (0.1, 0.9), (-1e6, 1e6)]
    ends = ends[rng.integers(len(ends))] if not is_complex else ends[0]
    lower, upper = (
        None if end is None else float(np.float32(scale * (end + offset))) for end in ends
    )
    weights = np.full(shape, weight)
    if rng.random() < 0.1:
        weights = (weights * rng.uniform(0.2, 2, shape)).astype(data.dtype)
    if single and rng.random() < 0.2:
        options["dtype"] = torch.float32
    problem = (
        f"{name}, {channels} × {shape}, {fidelity}, {penalty.regularizer!r:.50}, weight {weight:.2g}"
        f"{' (map)' * int(np.ptp(weights) > 0)}, scale {scale:g}, offset {offset:g}, noise {noise:g}, "
        f"{data.dtype}{' forced' * ('dtype' in options)}{', masked' * ('mask' in options)}, "
        f"bounds {ends}, tol {tol:g}"
    )
    observed = data.reshape((channels,) * (channels > 1 and not is_complex) + operator.out_shape)
    _, result = restore_with_result(
        observed,
        operator,
        weights if np.ptp(weights) else weight,
        regularizer=penalty.regularizer,
        bounds=(lower, upper) if ends[0] is not None else None,
        **options,
    )
    ours = result.x.double().numpy().reshape(channels, -1)

    # Clarabel gets a variable and an objective of about unit size.
    pixels, data = math.prod(shape), data.astype(float)[:, counted]
    origin = np.where(np.arange(ours.shape[1]) < pixels, scale * offset, 0.0)[None]
    unit = cp.Variable(ours.shape)
    variable = scale * unit + origin
    image, delta = variable[:, :pixels], options["fidelity_delta"]
    fitted = fit(image)[:, np.flatnonzero(counted)]
    misfit = {
        "l2": lambda: scale**2 / 2 * cp.square((fitted - data) / scale),
        "l1": lambda: cp.abs(fitted - data),
        "huber": lambda: delta / 2 * cp.huber((fitted - data) / delta, 1),
        "poisson": lambda: scale * cp.kl_div(data / scale, fitted / scale),
    }[fidelity]()
    terms = penalty.terms(image, variable[:, pixels:] if penalty.fields else None)
    regularization = weights.astype(float).ravel() @ sum(terms)

    def value_at(x: np.ndarray) -> float:
        unit.value = (x - origin) / scale
        if fidelity != "poisson":
            return float(np.sum(misfit.value) + regularization.value)
        Kx = fitted.value
        if Kx.min() < -1e-12 * max(Kx.max(), scale):
            return math.inf
        return float(
            F.Poisson(counts=data)(torch.tensor(Kx).clamp(min=1e-300)) + regularization.value
        )

    objective = value_at(ours)
    limits = [] if ends[0] is None else [unit[:, :pixels] >= (lower - scale * offset) / scale]
    limits += [] if upper is None else [unit[:, :pixels] <= (upper - scale * offset) / scale]
    size = float(result.objective) or 1.0
    with warnings.catch_warnings(action="ignore"):  # of an inaccurate solution, which does no harm
        try:
            cp.Problem(cp.Minimize((cp.sum(misfit) + regularization) / size), limits).solve(
                cp.CLARABEL
            )
        except cp.SolverError:
            unit.value = None
    least = math.inf
    if unit.value is not None:
        theirs = scale * unit.value + origin
        for shift in 0, 1e-10, 1e-8, 1e-6:  # for a fit that must not be negative
            moved = theirs + scale * shift * (np.arange(ours.shape[1]) < pixels)
            moved[:, :pixels] = moved[:, :pixels].clip(
                lower or (-math.inf if lower is None else 0), upper
            )
            least = min(least, value_at(moved))
    return Verdict(problem, *_judge(result, tol, objective, least, float(np.abs(data).sum())))


def _judge(
    result: Any, tol: float, objective: float, least: float, size: float
) -> tuple[str, str | None]:
    gap, outcome = float(result.gap), str(result.status)
    error = (objective - least) / objective if objective else 0.0
    if result.converged and gap > tol:
        outcome = "converged to an optimum of zero"
    if not error > -10 * max(tol, 1e-4) and not gap > tol:
        outcome += ", and Clarabel is further off"
    details = f"gap {gap:.3g}, error {error:.3g}, objective {objective:.9g} after {int(result.iterations)}"
    if DETAILS:
        outcome += " | " + details
    if not math.isfinite(gap):
        return outcome, f"no finite gap: {details}"
    if not error <= gap + _SLACK and math.isfinite(least):
        return outcome, f"the gap is below the error: {details}"
    if result.converged and error > tol + _SLACK:
        return outcome, f"falsely converged: {details}"
    return outcome, None


import os

DETAILS = os.environ.get("DETAILS")
