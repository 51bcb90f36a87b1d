"""An operator's dual metric shortens the way to the optimum, and does not move the optimum."""

import numpy as np
import pytest
import torch
from scipy import fft

from tests import imaging_reference as known
from tests.reference import camera
from torchpdhg import operators as ops
from torchpdhg import problems, restore, solve
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators._metric import DualMetric

SHAPE, rng = (8, 8), np.random.default_rng(0)
TRUTH = camera(16)[2:10, 4:12]
GAINS = np.geomspace(1, 300, 8)[:, None]
COSINES = fft.dct(np.eye(8), axis=0, norm="ortho")
MIXING = np.linalg.qr(rng.normal(size=(8, 8)))[0]
ROWS = {None: GAINS**-0.5 * MIXING, -2: COSINES.T @ (GAINS**-0.5 * COSINES)}


class Uneven(ops.LinearOperator):
    """Multiplies each column by a matrix that the metric makes orthogonal."""

    def __init__(self, axis, offers=True):
        super().__init__(SHAPE, SHAPE)
        self.rows, self.matrix = ROWS[axis], np.kron(ROWS[axis], np.eye(8))
        self.metric = DualMetric(torch.tensor(GAINS), 1.0, axis) if offers else None

    def _apply(self, x):
        return x.new_tensor(self.rows) @ x

    def _adjoint(self, y):
        return y.new_tensor(self.rows).T @ y

    def _dual_metric(self):
        return self.metric


def measured(axis):
    return ROWS[axis] @ TRUTH + 0.002 * np.random.default_rng(1).normal(size=SHAPE)


@pytest.mark.parametrize("axis", ROWS)
def test_a_measured_norm_is_safe_and_near(axis):
    assert 3 <= DualMetric.measured(3 * Uneven(axis), torch.tensor(GAINS), axis).norm <= 3.4


@pytest.mark.parametrize("axis", ROWS)
def test_the_start_inverts_the_operator_and_the_solve_is_shorter(axis):
    start = restore(-2 * ROWS[axis] @ TRUTH, -2 * Uneven(axis), 1e-4, tol=0, max_iter=0)
    np.testing.assert_allclose(start, TRUTH, atol=1e-12)
    fast, slow = (
        restore_with_result(measured(axis), Uneven(axis, offers), 1e-5, tol=1e-6)[1]
        for offers in (True, False)
    )
    assert fast.converged
    assert 2 * fast.iterations <= slow.iterations


@pytest.mark.parametrize("axis", ROWS)
@pytest.mark.parametrize(
    ("fidelity", "weight"), [("l2", 1e-3), ("l1", 0.05), ("huber", 0.01), ("poisson", 1e-3)]
)
def test_the_optimum_is_clarabels(axis, fidelity, weight):
    K, data = Uneven(axis), np.abs(measured(axis))
    _, result = restore_with_result(data, K, weight, fidelity=fidelity)
    optimum = known.restoration_optimum(K.matrix, data, weight, SHAPE, fidelity)
    assert result.converged
    assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-6) <= result.objective


@pytest.mark.parametrize("axis", ROWS)
@pytest.mark.parametrize("mask", [None, rng.random(SHAPE) * (rng.random(SHAPE) < 0.9)])
def test_the_back_ends_agree_and_a_sample_goes_as_alone(axis, mask, device):
    data = torch.tensor(np.stack([measured(axis), 3 * measured(axis).T]))
    options = dict(mask=mask, tol=0, max_iter=13)
    plain = restore(data, Uneven(axis), 1e-3, backend="torch", **options)
    torch.testing.assert_close(restore(data[1], Uneven(axis), 1e-3, **options), plain[1])
    if mask is not None:  # One kind of kernel is enough for the interpreter.
        tiles = restore(data.to(device), Uneven(axis), 1e-3, backend="triton", **options)
        torch.testing.assert_close(tiles.cpu(), plain)


@pytest.mark.parametrize("method", ["halpern", "rapdhg"])
def test_other_methods_take_the_usual_steps(method):
    problem = problems.restoration(measured(-2), Uneven(-2), 1e-3)
    own, other = solve(problem), solve(problem, method=method)
    assert other.converged
    assert float(other.objective / own.objective) == pytest.approx(1, rel=1e-4)
