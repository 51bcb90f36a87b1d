"""A fidelity is one class, which no other module needs to know."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests import imaging_reference as known
from tests.reference import assert_certified, difference_matrices, minimum
from torchpdhg import operators as ops
from torchpdhg import restore
from torchpdhg._images import reading
from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg.functions import Huber
from torchpdhg.imaging import restore_with_result

SIZE, rng = (5, 6), np.random.default_rng(0)
DATA, KERNEL = rng.random(SIZE), rng.random((2, 2)) / 2


class Gentle(Fidelity):
    """Half of Huber's function with delta = 0.2."""

    ignores_outliers = True

    def function(self, weight, data):
        return Huber(delta=0.2).with_parameters(weight=weight / 2, offset=data)

    def derivative(self, fit, data):
        return ((fit - data) / 0.2).clamp(-1, 1) / 2

    def inverse_derivative(self, slope, data):
        return (data + 0.4 * slope).where(slope.abs() <= 0.5, slope * math.inf)


@pytest.mark.parametrize("kernel", [None, KERNEL])
def test_one_that_the_kernels_do_not_know_is_solved_and_proven(kernel, monkeypatch):
    monkeypatch.setattr(reading, "fidelity_named", lambda *_: Gentle())
    A = ops.Identity(SIZE) if kernel is None else ops.Convolution(kernel, SIZE)
    K = np.eye(DATA.size) if kernel is None else known.convolution(kernel, SIZE, "reflect")
    x = cp.Variable(DATA.size)
    variation = cp.sum(cp.norm(cp.vstack([D @ x for D in difference_matrices(SIZE)]), 2, axis=0))
    misfit = cp.sum(cp.huber(K @ x - DATA.ravel(), 0.2)) / 0.8
    optimum = minimum(misfit + 0.1 * variation, [x >= 0, x <= 1])

    _, result = restore_with_result(DATA, A, 0.1, bounds=(0, 1), tol=1e-6)
    assert result.backend == "torch"
    assert_certified(result, optimum, 1e-6)
    unrolled = restore(torch.tensor(DATA), A, 0.1, bounds=(0, 1), unroll=1000)
    np.testing.assert_allclose(unrolled.ravel(), x.value, atol=2e-3)
