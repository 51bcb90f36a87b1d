"""What every operator promises. A new operator is one row of `CASES`."""

import math
from functools import partial
from itertools import chain

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from tests import imaging_reference as known
from tests.reference import difference_matrices
from torchpdhg import operators as ops
from torchpdhg.regularizers import Grid, Wavelet
from torchpdhg.regularizers._tgv import SecondOrder

rng = np.random.default_rng(0)
M, N = rng.normal(size=(5, 7)), rng.normal(size=(7, 7))
S = sparse.random_array((90, 70), density=0.05, rng=rng)
COILS = rng.normal(size=(3, 5, 7)) + 1j * rng.normal(size=(3, 5, 7))
POINTS = np.random.default_rng(1).uniform(-0.5, 0.5, (4, 6, 3))  # in cycles per pixel
ANGLES = [0.0, 17.0, 45.0, 90.0, 160.0]


def gradient_matrix(shape, spacing=None):
    return sparse.vstack(difference_matrices(shape, spacing)).toarray()


# name: (a builder of the operator, its matrix from elsewhere, how far its norm may be too high)
CASES = {
    "identity": (lambda: ops.Identity((2, 3)), np.eye(6), 1),
    "gradient 1d": (lambda: ops.Gradient((9,), 0.1), gradient_matrix((9,), [0.1]), 1),
    "gradient 2d": (lambda: ops.Gradient((4, 5)), gradient_matrix((4, 5)), 1),
    "gradient thin": (lambda: ops.Gradient((1, 5)), gradient_matrix((1, 5)), 1),
    "gradient 3d": (
        lambda: ops.Gradient((2, 3, 4), (2, 1, 0.5)),
        gradient_matrix((2, 3, 4), (2, 1, 0.5)),
        1,
    ),
    "gradient of channels": (
        lambda: ops.Gradient((2, 3, 4), spatial_dims=2),
        np.kron(np.eye(2), gradient_matrix((3, 4))),
        1,
    ),
    "dense": (lambda: ops.Matrix(M), M, 1),
    "scipy": (lambda: ops.Matrix(S), S.toarray(), 1.021),
    "torch coo": (lambda: ops.Matrix(torch.tensor(M).to_sparse()), M, 1),
    "torch csr": (lambda: ops.Matrix(ops.Matrix(S).matrix), S.toarray(), 1.021),
    "zero": (lambda: ops.Matrix(sparse.csr_array((80, 70))), np.zeros((80, 70)), 1),
    "product": (lambda: ops.Matrix(M) @ ops.Matrix(N), M @ N, 2),
    "sum": (lambda: ops.Matrix(N) - 2 * ops.Identity(7), N - 2 * np.eye(7), 2),
    "transpose": (lambda: np.float64(-3) * ops.Matrix(M).T, -3 * M.T, 1),
    "stack": (
        lambda: ops.Stack([ops.Matrix(M), ops.Gradient(7)]),
        np.vstack([M, gradient_matrix((7,))]),
        1.5,
    ),
    "callable": (lambda: ops.Custom(lambda x: x.cumsum(0), 80), np.tri(80), 1.021),
    "callable with adjoint": (
        lambda: ops.Custom(
            lambda x: torch.tensor(M) @ x, 7, adjoint=lambda y: torch.tensor(M.T) @ y
        ),
        M,
        1,
    ),
    "scipy operator": (lambda: ops.Custom(aslinearoperator(S), (7, 10)), S.toarray(), 1.021),
    "mask": (lambda: ops.Mask(M > 0, (2, 5, 7)), np.diag(np.tile(M.ravel() > 0, 2) * 1.0), 1),
    "area": (
        lambda: ops.Downsample((6, 4), (3, 2), filter="area"),
        known.area((6, 4), (3, 2)),
        1.001,
    ),
    "bicubic": (lambda: ops.Downsample((8, 6), 2), known.bicubic((8, 6), 2), 1.001),
    "bicubic by 3": (lambda: ops.Downsample((3, 12), 3), known.bicubic((3, 12), 3), 1.001),
    "fourier": (lambda: ops.Fourier(M > -1), known.fourier(M > -1), 1),
    "fourier of coils": (
        lambda: ops.Fourier(M > -1, COILS, centered=False, complex_image=True),
        known.fourier(M > -1, COILS, centered=False, complex_image=True),
        1.2,
    ),
    "nonuniform": (
        lambda: ops.NonuniformFourier(POINTS * (3, 4, 2), (3, 4, 2), complex_image=True),
        known.nonuniform_fourier(POINTS * (3, 4, 2), (3, 4, 2), complex_image=True),
        1.021,
    ),
    "nonuniform of coils": (
        lambda: ops.NonuniformFourier(POINTS[..., :2] * (5, 7), (5, 7), COILS),
        known.nonuniform_fourier(POINTS[..., :2] * (5, 7), (5, 7), COILS),
        2,
    ),
    "wavelet": (
        lambda: Wavelet("db3", 3).operator(Grid(ops.Gradient((5, 18)))),
        known.wavelet((5, 18), "db3", 3),
        1,
    ),
    "radon": (lambda: ops.Radon((8, 8), ANGLES), known.radon((8, 8), ANGLES), 1.01),
    "radon cropped": (lambda: ops.Radon((6, 9), ANGLES), known.radon((6, 9), ANGLES), 1.01),
    "radon padded": (
        lambda: ops.Radon((7, 4), ANGLES, circle=False),
        known.radon((7, 4), ANGLES, circle=False),
        1.01,
    ),
    "radon off centre": (
        lambda: ops.Radon((5, 5), ANGLES, 1.3, detectors=7),
        known.rays((5, 5), ANGLES, 1.3, 7),
        1.01,
    ),
    "fan beam": (
        lambda: ops.FanBeam(
            (4, 5),
            ANGLES,
            4.4,
            source_distance=6,
            detector_distance=6,
            detector_spacing=1,
            detectors=9,
        ),
        known.rays((4, 5), ANGLES, 4.4, 9, distance=6, spacing=0.5),
        1.01,
    ),
    "second order": (
        lambda: SecondOrder(ops.Gradient((3, 4, 2), (2, 1, 0.5)), 2.0),
        sparse.vstack(list(chain(*known.second_order((3, 4, 2), (2, 1, 0.5))))).toarray(),
        1.2,
    ),
}
KERNELS = {
    "signed": (rng.normal(size=(4, 3)), (6, 7), 1.3),
    "positive": (rng.random((3, 6)), (5, 6), 1.5),
    "gaussian": (ops.gaussian_kernel([0.5, 0.8]).numpy(), (8, 9), 1.25),
    "volume": (rng.random((2, 3, 3)), (3, 4, 5), 1.6),
}
CASES |= {
    f"{name} convolution, {boundary}, {method}": (
        partial(ops.Convolution, kernel, shape, boundary, method=method),
        known.convolution(kernel, shape, boundary),
        excess if boundary == "zeros" else 1.05,
    )
    for name, (kernel, shape, excess) in KERNELS.items()
    for boundary in ("reflect", "replicate", "circular", "zeros")
    for method in ("direct", "fft")
}
every_operator = pytest.mark.parametrize("name", CASES)


@every_operator
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_products_match_the_matrix(name, dtype, batch):
    build, matrix, _ = CASES[name]
    A, generator = build(), torch.Generator().manual_seed(0)
    directions = (
        (A.apply, A.in_shape, A.out_shape, matrix.T),
        (A.adjoint, A.out_shape, A.in_shape, matrix),
    )
    for product, shape, result_shape, transposed in directions:
        x = torch.randn(batch + shape, dtype=dtype, generator=generator)
        before, result = x.clone(), product(x)
        assert (result.shape, result.dtype) == (batch + result_shape, dtype)
        assert torch.equal(x, before)
        expected = x.reshape(math.prod(batch), -1).numpy() @ transposed
        tolerance = 100 * torch.finfo(dtype).eps * np.abs(expected).max()
        np.testing.assert_allclose(result.reshape(expected.shape), expected, rtol=0, atol=tolerance)


@every_operator
def test_norm_is_safe_and_tight(name):
    build, matrix, excess = CASES[name]
    exact = np.linalg.norm(matrix, 2)
    assert exact * (1 - 1e-12) <= build().norm() <= exact * excess * (1 + 1e-9)


@every_operator
def test_dot_test_passes(name):
    assert ops.dot_test(CASES[name][0]()) < 1e-5


@every_operator
def test_autograd_gives_the_adjoint(name):
    A, generator = CASES[name][0](), torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(s, dtype=torch.float64, generator=generator) for s in (A.in_shape, A.out_shape)
    )
    torch.testing.assert_close(torch.autograd.functional.vjp(A.apply, x, y)[1], A.adjoint(y))
    torch.testing.assert_close(torch.autograd.functional.vjp(A.adjoint, y, x)[1], A.apply(x))
