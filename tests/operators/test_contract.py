"""What every operator promises. A new operator is one row of `CASES`."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.reference import difference_matrices
from torchpdhg import operators as ops

rng = np.random.default_rng(0)
M, N = rng.normal(size=(5, 7)), rng.normal(size=(7, 7))
S = sparse.random_array((90, 70), density=0.05, rng=rng)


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
        lambda: ops.Custom(lambda x: torch.tensor(M) @ x, 7, lambda y: torch.tensor(M.T) @ y),
        M,
        1,
    ),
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
