"""The fused regulariser and Fourier filter against the plain torch iteration."""

import numpy as np
import pytest
import torch

from torchpdhg import operators as ops
from torchpdhg import problems, solve
from torchpdhg.backends._cpu.restoration.filters import FusedLeastSquares
from torchpdhg.backends._select import select_backend

rng = np.random.default_rng(0)
KERNEL = rng.random((4, 5)) / 10


def assert_same_iterates(problem, **options):
    plain, fused = (
        solve(problem, tol=0, max_iter=23, backend=b, **options) for b in ("torch", "numba")
    )
    tolerance = 1e-10 if problem.dtype == torch.float64 else 1e-3
    for name in "x", "y", "objective", "gap", "residual":
        expected = getattr(plain, name)
        torch.testing.assert_close(getattr(fused, name), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("regularizer", ["tv", "anisotropic_tv", "huber_tv", "tgv"])
@pytest.mark.parametrize("size", [(37,), (1, 16), (5, 1), (6, 33), (3, 4, 17)])
@pytest.mark.parametrize("joint", [False, True])
def test_regularisers(regularizer, size, joint):
    dims = len(size)
    problem = problems.denoising(
        rng.random((2, 2, *size)),
        0.1 + rng.random(size) if joint else [0.1, 0.4],
        fidelity="huber",
        regularizer=regularizer,
        channel_axis=1,
        joint_channels=joint,
        spatial_dims=dims,
        spacing=[0.5, 1, 2][:dims],
    )
    assert_same_iterates(problem)


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_channels_that_only_the_operator_couples(regularizer):
    A = ops.Custom(lambda x: x.cumsum(0), (3, 5, 18))
    data, weights = rng.random((2, 3, 5, 18)), rng.random((2, 3))
    assert_same_iterates(problems.restoration(data, A, weights, regularizer=regularizer))


@pytest.mark.parametrize(
    ("size", "boundary", "dtype"),
    [
        ((64, 64), "circular", np.float32),
        ((75, 90), "circular", np.float64),
        ((160, 27), "circular", np.float64),
        ((67, 71), "circular", np.float64),
        ((67, 71), "reflect", np.float64),
        ((61, 97), "zeros", np.float32),
    ],
)
@pytest.mark.parametrize("bounds", [None, (0.2, 0.9)])
def test_filters(size, boundary, dtype, bounds):
    A, data = ops.Convolution(KERNEL, size, boundary), rng.random((2, 1, *size)).astype(dtype)
    assert_same_iterates(problems.restoration(data, A, [0.01, 0.1], bounds=bounds))


@pytest.mark.parametrize("method", ["pdhg", "apdhg", "rapdhg", "halpern"])
@pytest.mark.parametrize("precondition", [False, True])
def test_methods(method, precondition):
    A, data = ops.Downsample((6, 20), 2), rng.random((2, 1, 3, 10))
    problem = problems.restoration(data, A, [0.01, 0.1], regularizer="tgv")
    assert_same_iterates(problem, method=method, precondition=precondition)


def test_the_fused_filter_serves_mri():
    A = ops.Fourier(rng.random((72, 60)) < 0.4)
    problem = problems.restoration(A(torch.tensor(rng.random((72, 60)))), A, 0.05)
    backend = select_backend(problem._structure(problem), "auto")
    assert isinstance(backend._parts.on_image, FusedLeastSquares)
    assert_same_iterates(problem)
