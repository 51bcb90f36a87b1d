"""Random operators, regularisers and pictures, each with a second statement for CVXPY."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import ndimage, sparse

from tests import imaging_reference as known
from tests.reference import difference_matrices
from torchpdhg import functions as F
from torchpdhg import operators as ops
from torchpdhg import regularizers as R

Shape = tuple[int, ...]
Random = np.random.Generator


class Measurement(NamedTuple):
    name: str
    operator: Any
    matrix: np.ndarray
    is_picture: bool = True  # Then the data may be counts, and have a mask.


class Penalty(NamedTuple):
    """`terms` takes the image and the fields over their scale, with a row for each channel."""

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
        huber = R.HuberTV(0.02 * scale)
        return Penalty(huber, lambda x, _: [0.01 * cp.huber(n / 0.02, 1) for n in tv(x)])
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
