"""The kernels of restoration against the plain torch iteration."""

import numpy as np
import pytest
import torch
from scipy import fft, ndimage

from tests.pretend import vector_bytes
from torchpdhg import operators as ops
from torchpdhg import problems, solve
from torchpdhg._images.least_squares import LeastSquares
from torchpdhg._images.restoration.cpu.least_squares import fuse_least_squares
from torchpdhg._images.restoration.cpu.operators import FusedOperator, fuse_operator
from torchpdhg._images.restoration.cpu.transforms import FusedTransforms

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


@pytest.mark.parametrize(
    ("regularizer", "size"),
    [("anisotropic_tv", (37,)), ("tgv", (1, 16)), ("tgv", (5, 1)), ("huber_tv", (3, 4, 17))],
)
def test_joint_channels_with_a_map(regularizer, size):
    dims = len(size)
    problem = problems.restoration(
        rng.random((2, 2, *size)),
        ops.Custom(lambda x: x.cumsum(-1), size),
        0.1 + rng.random(size),
        fidelity="huber",
        regularizer=regularizer,
        joint_channels=True,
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
    assert fuse_least_squares(problem.f).fused_prox(1.0)
    assert_same_iterates(problem)


@pytest.mark.parametrize("fidelity", ["l1", "l2", "huber", "poisson"])
@pytest.mark.parametrize("bounds", [None, (0.2, 0.9)])
@pytest.mark.parametrize("name", ["blur", "radon"])
def test_fidelities_with_weights_and_holes(name, bounds, fidelity):
    size = (7, 19)
    A = dict(
        blur=ops.Convolution(KERNEL, size),
        radon=ops.Radon(size, [0, 50, 100], circle=False),
    )[name]
    data, mask = rng.random((2, 2, *A.out_shape)), rng.integers(0, 3, A.out_shape) / 2
    model = dict(fidelity=fidelity, regularizer="huber_tv", bounds=bounds, mask=mask)
    assert_same_iterates(problems.restoration(data, A, [0.05, 0.3], **model))


def test_counts_on_rays_that_miss_the_image_cost_the_same():
    A = ops.Radon((7, 19), [0, 50, 100], circle=False)
    data = np.random.default_rng(0).random((8, 2, *A.out_shape))
    model = dict(fidelity="poisson", regularizer="huber_tv", mask=np.full(A.out_shape, 0.5))
    assert_same_iterates(problems.restoration(data, A, np.geomspace(0.01, 0.3, 8), **model))


def assert_same_operator(A, expected=None):
    fused, x = fuse_operator(A), torch.tensor(rng.random((2, *A.in_shape)))
    y = torch.tensor(rng.random((2, *A.out_shape)))
    assert isinstance(fused, FusedOperator)
    torch.testing.assert_close(fused(x), (expected or A)(x), rtol=0, atol=1e-12)
    torch.testing.assert_close(fused.adjoint(y), A.adjoint(y), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("boundary", "mode"),
    [("reflect", "reflect"), ("replicate", "nearest"), ("circular", "wrap"), ("zeros", "constant")],
)
@pytest.mark.parametrize(
    ("kernel", "size"),
    [
        (np.ones((1, 1)), (1, 1)),
        (KERNEL, (4, 5)),
        (np.eye(6)[:, 1:] - np.eye(6)[::-1, 1:], (9, 131)),
        (np.outer([1, 0, -2, 3], [0, 1, 2]), (17, 64)),
        (rng.random((11, 12)), (64, 72)),  # too many taps for the stencil
        (rng.random((12, 11)), (67, 71)),
    ],
)
def test_convolutions_are_scipys(kernel, size, boundary, mode):
    assert_same_operator(
        ops.Convolution(kernel, size, boundary),
        lambda x: torch.tensor(ndimage.convolve(x.numpy(), kernel[None], mode=mode)),
    )


@pytest.mark.parametrize("filter", ["bicubic", "area"])
@pytest.mark.parametrize(("size", "factor"), [((4, 4), 4), ((9, 140), (3, 2)), ((6, 5), (2, 1))])
def test_downsampling(size, factor, filter):
    assert_same_operator(ops.Downsample(size, factor, filter=filter))


def test_narrower_vectors():
    with vector_bytes(32):
        assert_same_operator(ops.Convolution(KERNEL, (67, 71)))
        assert_exact_prox(ops.Convolution(np.ones((3, 3)) / 9, (75, 64)), torch.float64, 1e-12)


@pytest.mark.parametrize("size", [(64, 64), (81, 125), (1, 4096), (2, 2, 3, 90, 50)])
def test_the_proofs_division_of_cosines_is_scipys(size):
    x, eigenvalues = rng.random(size), 1 + rng.random(size[-3:])
    expected = fft.idctn(fft.dctn(x, axes=(-2, -1)) / eigenvalues, axes=(-2, -1))
    divide = FusedTransforms(ops.Identity(size)).divider(torch.tensor(eigenvalues), 2)
    np.testing.assert_allclose(divide(torch.tensor(x)), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
@pytest.mark.parametrize("boundary", ["reflect", "circular"])
@pytest.mark.parametrize(
    "kernel", [ops.gaussian_kernel([0.6, 1.1]), np.ones((3, 3)) / 9, np.ones((1, 3)) / 3]
)
def test_an_extended_image_has_the_exact_prox(kernel, boundary, dtype, tolerance):
    assert_exact_prox(ops.Convolution(kernel, (180, 211), boundary), dtype, tolerance)


def assert_exact_prox(A, dtype, tolerance):
    x, data = torch.tensor(rng.random((2, 2, *A.in_shape))).to(dtype)
    plain = LeastSquares(A, A.spectrum(), data)
    fused = fuse_least_squares(plain)
    for longest in 0.1, 3.0:  # The second needs a wider grid.
        step = torch.tensor([0.05, longest], dtype=dtype).reshape(2, 1, 1)
        assert fused.fused_prox(step)
        expected = plain.prox(x, step)
        torch.testing.assert_close(fused.prox(x, step), expected, rtol=0, atol=tolerance)


def test_too_long_a_response_is_left_to_torch():
    A = ops.Convolution(np.ones((5, 5)) / 25, (64, 67))
    problem = problems.restoration(rng.random((64, 67)), A, 1e-4)
    assert fuse_least_squares(problem.f).fused_prox(1e3) is None
    assert_same_iterates(problem, tau=1e3)


@pytest.mark.parametrize("model", [{}, dict(bounds=(0, 1)), dict(regularizer="tgv")])
def test_threads_give_the_same_bits(model):
    A = ops.Convolution(ops.gaussian_kernel(0.8), (200, 203))
    problem = problems.restoration(rng.random((3, 200, 203), np.float32), A, 0.05, **model)
    before, results = torch.get_num_threads(), []
    try:
        for threads in 1, 2, 5:
            torch.set_num_threads(threads)
            results.append(solve(problem, tol=0, max_iter=5, tau=0.3))
    finally:
        torch.set_num_threads(before)
    for result in results[1:]:
        assert torch.equal(result.y, results[0].y)
        assert result.objective == results[0].objective
