"""Every model and every operator against Clarabel, on matrices made elsewhere."""

from itertools import cycle

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator

from tests import imaging_reference as known
from tests.reference import assert_certified, camera
from torchpdhg import operators as ops
from torchpdhg import problems, solve
from torchpdhg.imaging import restore_with_result

SHAPE = (6, 8)
TRUTH = 0.1 + 0.8 * camera(16)[2:8, 4:12]
rng = np.random.default_rng(0)
KERNEL, EVEN = rng.random((3, 2)) / 3, np.outer([1, 2, 1], [1, 3, 1]) / 20
KEPT, ANGLES = rng.random(SHAPE) < 0.6, [0.0, 40.0, 75.0, 130.0]
KEPT[3, 4] = True
COILS, DENSE = rng.normal(size=(2, *SHAPE, 2)) @ [1, 1j], rng.normal(size=(30, 48))
FIDELITIES = {"l2": 0.02, "l1": 0.4, "huber": 0.3, "poisson": 0.05}  # with a telling weight
REGULARIZERS = ["tv", "anisotropic_tv", "huber_tv", "tgv"]


def module():
    layer = torch.nn.Conv2d(1, 1, (3, 3), padding=1, bias=False, dtype=torch.float64)
    layer.weight.data = torch.tensor(EVEN)[None, None]
    return ops.Custom(layer.requires_grad_(False), (1, *SHAPE))


OPERATORS = {
    boundary: (ops.Convolution(KERNEL, SHAPE, boundary), known.convolution(KERNEL, SHAPE, boundary))
    for boundary in ("reflect", "replicate", "circular", "zeros")
} | {
    "even kernel": (ops.Convolution(EVEN, SHAPE), known.convolution(EVEN, SHAPE, "reflect")),
    "identity": (ops.Identity(SHAPE), np.eye(48)),
    "mask": (ops.Mask(KEPT), np.diag(1.0 * KEPT.ravel())),
    "downsample": (ops.Downsample(SHAPE, 2), known.bicubic(SHAPE, 2)),
    "fourier": (ops.Fourier(KEPT), known.fourier(KEPT)),
    "uncentred": (ops.Fourier(KEPT, centered=False), known.fourier(KEPT, centered=False)),
    "coils": (ops.Fourier(KEPT, COILS), known.fourier(KEPT, COILS)),
    "radon": (ops.Radon(SHAPE, ANGLES, circle=False), known.radon(SHAPE, ANGLES, circle=False)),
    "scipy": (ops.Custom(aslinearoperator(DENSE), SHAPE), DENSE),
    "module": (module(), known.convolution(EVEN, SHAPE, "zeros")),
    "product": (
        ops.Mask(KEPT) @ ops.Convolution(KERNEL, SHAPE),
        KEPT.reshape(-1, 1) * known.convolution(KERNEL, SHAPE, "reflect"),
    ),
}


def measure(matrix, out_shape, truth=TRUTH):
    noise = 1 + 0.1 * np.random.default_rng(1).normal(size=len(matrix))
    return (matrix @ truth.ravel() * noise).reshape(out_shape)


def assert_optimal(result, optimum):
    assert_certified(result, optimum, 1e-6)
    assert float(result.objective) == pytest.approx(optimum, rel=1e-5)


FORMS = [("identity", None), ("circular", None), ("reflect", (0.25, 0.7))]
# Any two of a form, a fidelity and a regulariser meet in some row.
PAIRINGS = [
    (*FORMS[(i + j) % len(FORMS)], fidelity, regularizer)
    for i, fidelity in enumerate(FIDELITIES)
    for j, regularizer in enumerate(REGULARIZERS)
]


@pytest.mark.parametrize(("name", "bounds", "fidelity", "regularizer"), PAIRINGS)
def test_every_pairing(name, bounds, fidelity, regularizer):
    (A, matrix), weight = OPERATORS[name], FIDELITIES[fidelity]
    data, model = measure(matrix, SHAPE), dict(fidelity=fidelity, regularizer=regularizer)
    _, result = restore_with_result(data, A, weight, bounds=bounds, tol=1e-6, **model)
    limits = bounds or (None, None)
    optimum = known.restoration_optimum(matrix, data, weight, SHAPE, bounds=limits, **model)
    assert_optimal(result, optimum)


@pytest.mark.parametrize("bounds", [(None, None), (0.25, 0.7)])
@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator(name, bounds):
    A, matrix = OPERATORS[name]
    data = measure(matrix, A.out_shape)
    image, result = restore_with_result(data, A, 0.02, bounds=bounds, tol=1e-6)
    assert image.shape == A.in_shape
    optimum = known.restoration_optimum(matrix, data, 0.02, SHAPE, bounds=bounds)
    assert_optimal(result, optimum)


@pytest.mark.parametrize(
    ("regularizer", "name"), list(zip(REGULARIZERS, cycle(["circular", "downsample"])))
)
def test_joint_channels_and_a_map_of_weights(name, regularizer):
    (A, matrix), weight = OPERATORS[name], 0.01 + 0.03 * KEPT
    data = np.stack([measure(matrix, A.out_shape, t) for t in (TRUTH, TRUTH[::-1] ** 2)])
    options = dict(joint_channels=True, regularizer=regularizer, tol=1e-6)
    _, result = restore_with_result(np.moveaxis(data, 0, -1), A, weight, channel_axis=-1, **options)
    optimum = known.restoration_optimum(matrix, data, weight, SHAPE, regularizer=regularizer)
    assert_optimal(result, optimum)


@pytest.mark.parametrize("coils", [None, COILS])
def test_complex_image(coils):
    A = ops.Fourier(KEPT, coils, complex_image=True)
    matrix = known.fourier(KEPT, 1 if coils is None else coils, complex_image=True)
    data = measure(matrix, A.out_shape, np.stack([TRUTH, TRUTH[::-1]]))
    image, result = restore_with_result(data @ [1, 1j], A, 0.02, tol=1e-6)
    assert (image.shape, image.dtype) == (SHAPE, np.complex128)
    np.testing.assert_array_equal([image.real, image.imag], result.x)
    assert_optimal(result, known.complex_optimum(matrix, data, 0.02, SHAPE))


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
@pytest.mark.parametrize("shape", [(48,), (3, 4, 4)])
def test_signals_and_volumes_with_missing_data(shape, regularizer):
    kernel = np.full((2,) * len(shape), 0.5 ** len(shape))
    matrix, kept = known.convolution(kernel, shape, "reflect"), KEPT.reshape(shape)
    data, model = measure(matrix, shape), dict(fidelity="poisson", regularizer=regularizer)
    _, result = restore_with_result(
        np.where(kept, data, np.nan),
        ops.Convolution(kernel, shape),
        0.05,
        mask=kept,
        tol=1e-6,
        **model,
    )
    rows = kept.ravel()
    optimum = known.restoration_optimum(matrix[rows], data[kept], 0.05, shape, **model)
    assert_optimal(result, optimum)


@pytest.mark.parametrize("fidelity", FIDELITIES)
@pytest.mark.parametrize(
    ("name", "bounds"), [("mask", (0.05, 1)), ("replicate", (0.05, 1)), ("zeros", (None, None))]
)
def test_the_gap_is_finite_and_valid_at_every_iterate(name, bounds, fidelity):
    (A, matrix), weight = OPERATORS[name], FIDELITIES[fidelity]
    data, model = np.float32(measure(matrix, SHAPE)), dict(fidelity=fidelity, bounds=bounds)
    rows = matrix.any(axis=1)
    optimum = known.restoration_optimum(matrix[rows], data.ravel()[rows], weight, SHAPE, **model)
    for iterations in 0, 1, 10, 100:
        result = solve(problems.restoration(data, A, weight, **model), tol=0, max_iter=iterations)
        assert result.gap.isfinite()
        assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-5)
        assert optimum <= result.objective * (1 + 1e-5)
