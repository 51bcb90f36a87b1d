"""The proof of a restoration: what it rests on, the inputs that once fooled it, and its limits."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize, sparse

from scripts.sweeps import images as sweep
from tests import imaging_reference as known
from tests.reference import assert_certified, camera, difference_matrices, minimum
from torchpdhg import ConvergenceWarning, problems, restore, solve
from torchpdhg import functions as F
from torchpdhg import operators as ops
from torchpdhg import regularizers as R
from torchpdhg._images.restoration.proof import projection
from torchpdhg._images.restoration.proof.dual import Dual
from torchpdhg.imaging import denoise_with_result, restore_with_result

SHAPE, rng = (12, 12), np.random.default_rng(0)
TRUTH, NOISE = camera(24)[2:14, 6:18], rng.normal(size=SHAPE)
KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16
BLUR, BLUR_MATRIX = ops.Convolution(KERNEL, SHAPE), known.convolution(KERNEL, SHAPE, "reflect")
BLURRED = (BLUR_MATRIX @ TRUTH.ravel()).reshape(SHAPE) + 0.02 * NOISE
KEPT, ANGLES = rng.random(SHAPE) < 0.5, np.linspace(0, 180, 8, endpoint=False)
SCANNER, SCAN_MATRIX = ops.Radon(SHAPE, ANGLES, circle=False), known.radon(SHAPE, ANGLES, False)
PHANTOM = np.pad(np.array([[1.0, 0.3], [0.3, 0.6]]).repeat(3, 0).repeat(3, 1), 3)


@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize(
    ("shape", "spacing"), [((9,), None), ((7, 9), (1.0, 0.5)), ((4, 1, 3), None), ((3, 4, 5), 2.0)]
)
@pytest.mark.parametrize("name", ["tv", "tgv", "directional"])
def test_an_inverse_is_exact_and_its_null_space_is_whole(name, shape, spacing, channels):
    generator = torch.Generator().manual_seed(0)
    guided = R.DirectionalTV(torch.rand(shape, generator=generator), spatial_dims=len(shape))
    regularizer = {"tv": R.TV(), "tgv": R.TGV(0.7), "directional": guided}[name]
    grid = R.Grid(ops.Gradient(channels + shape, spacing, spatial_dims=len(shape)), (2,))
    variable, (term,) = regularizer.terms(grid, 1.0)
    r = torch.randn(2, *variable.shape, generator=generator, dtype=torch.float64)
    null = term.inverse.null_part(r)
    assert term.operator(null).abs().max() < 1e-14
    reached = term.operator.adjoint(term.inverse.solve(r - null))
    torch.testing.assert_close(reached, r - null, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "regularizer", [R.TV(), R.TGV() + R.TV(), R.Custom(F.L1(), ops.Convolution([[1.0, -1]], SHAPE))]
)
@pytest.mark.parametrize("bounds", [None, (0.3, None)])
def test_every_bound_comes_from_a_feasible_point(regularizer, bounds, monkeypatch):

    residuals, value = [], Dual.value

    def recording(dual, y):
        if y[0].dtype == torch.float64:  # Only the projections work in float64 here.
            residuals.append(float(dual.adjoint(y).abs().max()))
        return value(dual, y)

    monkeypatch.setattr(Dual, "value", recording)
    model = dict(regularizer=regularizer, bounds=bounds, dtype=torch.float32, tol=1e-3)
    assert restore_with_result(BLURRED, BLUR, 0.01, **model)[1].gap <= 1e-3
    assert max(residuals) < 1e-13


OPERATORS = {
    "blur": (BLUR, BLUR_MATRIX),
    "fourier": (ops.Fourier(KEPT), known.fourier(KEPT)),
    "zoom": (ops.Downsample(SHAPE, 2), known.bicubic(SHAPE, 2)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_l1_with_a_small_weight_ends_within_the_tolerance(name):
    A, matrix = OPERATORS[name]
    data = matrix @ (TRUTH + 0.02 * NOISE).ravel()
    _, result = restore_with_result(data.reshape(A.out_shape), A, 0.003, fidelity="l1")
    assert_certified(result, known.restoration_optimum(matrix, data, 0.003, SHAPE, "l1"), 1e-4)


def test_a_scan_without_noise_ends_no_higher_than_the_phantom():
    data = (SCAN_MATRIX @ PHANTOM.ravel()).reshape(SCANNER.out_shape)
    _, result = restore_with_result(data, SCANNER, 0.01, fidelity="l1")
    assert result.converged
    assert result.objective * (1 - 1e-4) <= 0.01 * R.TV()(PHANTOM)


@pytest.mark.parametrize("bounds", [None, (-1e6, 1e6)])
def test_counts_of_zero_end_on_a_feasible_image_within_the_tolerance(bounds):
    counts = np.random.default_rng(1).poisson(3 * SCAN_MATRIX @ PHANTOM.ravel()).astype(float)
    assert (counts == 0).mean() > 0.3
    observed = counts.reshape(SCANNER.out_shape)
    image, result = restore_with_result(observed, SCANNER, 1.0, fidelity="poisson", bounds=bounds)
    assert (SCAN_MATRIX @ image.ravel()).min() > -1e-12
    x, seen = cp.Variable(PHANTOM.size), counts > 0
    fit, D = SCAN_MATRIX @ x, difference_matrices(SHAPE)
    misfit = cp.sum(cp.kl_div(counts[seen], fit[seen])) + cp.sum(fit[~seen])
    variation = cp.sum(cp.norm(cp.vstack([d @ x for d in D]), 2, axis=0))
    assert_certified(result, minimum(misfit + variation, [fit >= 0]), 1e-4)


def test_the_gap_agrees_with_a_linear_program():
    """With ℓ1 terms alone, HiGHS finds the optimum to the last digits."""
    D = sparse.vstack(difference_matrices(SHAPE))
    A, b = sparse.vstack([BLUR_MATRIX, 0.2 * D]), np.r_[BLURRED.ravel(), np.zeros(D.shape[0])]
    optimum = -optimize.linprog(b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun
    problem = problems.restoration(BLURRED, BLUR, 0.2, fidelity="l1", regularizer="anisotropic_tv")
    for iterations in 3, 30, 300:
        result = solve(problem, tol=0, max_iter=iterations)
        assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-12) < result.objective
    assert result.gap < 0.02


@pytest.mark.parametrize("bounds", [(0, None), (-1e9, 1e9)])
def test_an_operator_that_loses_constants_and_bounds_that_say_nothing(bounds):
    kept = KEPT & (np.add.outer(*[abs(np.arange(12) - 6)] * 2) > 0)
    A, matrix = ops.Fourier(kept), known.fourier(kept)
    data = matrix @ (TRUTH + 0.02 * NOISE).ravel()
    _, result = restore_with_result(data.reshape(A.out_shape), A, 0.01, bounds=bounds)
    assert_certified(result, known.restoration_optimum(matrix, data, 0.01, SHAPE), 1e-4)


def test_each_sample_is_proven_as_it_would_be_alone():
    data, weights = np.stack([BLURRED, BLURRED.T**2, 0 * BLURRED])[:, None], [0.002, 0.05, 0.01]
    images, together = restore_with_result(data, BLUR, weights, mask=KEPT, bounds=(0.2, None))
    assert len(set(together.iterations.tolist())) == 3
    for k, weight in enumerate(weights):
        image, alone = restore_with_result(data[k], BLUR, weight, mask=KEPT, bounds=(0.2, None))
        assert alone.iterations == together.iterations[k]
        assert float(alone.gap) == pytest.approx(float(together.gap[k]), rel=1e-6, abs=1e-12)
        np.testing.assert_allclose(images[k], image, atol=1e-12)


def test_an_optimum_of_zero_stops_the_solve():
    ramp = np.add.outer(np.arange(12), 0.3 * np.arange(12)) / 20
    image, result = denoise_with_result(ramp, 0.1, fidelity="l2", regularizer="tgv")
    assert result.converged
    np.testing.assert_allclose(image, ramp, atol=1e-5)

    A, matrix = OPERATORS["zoom"]
    image, result = restore_with_result(A(torch.tensor(TRUTH)), A, 0.0)
    assert result.converged
    np.testing.assert_allclose(matrix @ image.numpy().ravel(), matrix @ TRUTH.ravel(), atol=1e-5)


def test_a_faint_image_on_a_large_offset_does_not_pass_for_an_optimum_of_zero():
    data = np.float32(300 + 0.01 * BLURRED)
    model = dict(fidelity="l1", dtype=torch.float32, max_iter=600)
    _, result = restore_with_result(data, BLUR, 1.5, **model)
    assert result.gap <= 1e-4 or not result.converged


def test_a_problem_too_ill_conditioned_for_a_proof_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(projection, "_MOST_UNAIDED", 3)
    weight = 0.01 * np.pad(np.zeros((4, 4)), 4, constant_values=1)
    _, result = restore_with_result(BLURRED, BLUR, weight, tol=1e-3)
    assert (result.status, bool(result.converged), float(result.gap)) == ("unproven", False, 1)
    with pytest.warns(ConvergenceWarning, match="positive weight everywhere"):
        restore(BLURRED, BLUR, weight, tol=1e-3)


def test_a_function_without_its_conjugate_has_no_gap():
    l1 = F.Custom(lambda x: x.abs().sum(), lambda x, step: x - x.clamp(-step, step))
    _, result = restore_with_result(BLURRED, BLUR, 0.01, regularizer=R.Custom(l1))
    assert result.converged
    assert result.gap == math.inf
    assert result.residual <= 1e-4


@pytest.mark.parametrize("seed", range(24))
def test_a_slice_of_the_sweep(seed, monkeypatch):
    monkeypatch.setattr(sweep, "MAX_ITER", 400)
    verdict = sweep.check(seed)
    assert verdict.fault is None, verdict.problem
