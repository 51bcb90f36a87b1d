"""The fused adjoint iteration against the plain one, whose proxes come from autograd."""

import numpy as np
import pytest
import torch

from torchpdhg import solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.gradient.adjoint import Linearisation
from torchpdhg._images.gradient.cpu import accelerate
from torchpdhg._solve import structure_of
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import zeros
from torchpdhg.problems import denoising


def adjoint_of(shape, weight, dtype=torch.float64, **options):
    generator = torch.Generator().manual_seed(0)
    image, cotangent = torch.rand(2, *shape, generator=generator, dtype=torch.float64)
    problem = denoising(image, weight, channel_axis=1, **options)
    result = solve(problem, tol=0, max_iter=30, backend="torch")
    steps = Steps(problem._batch, result.tau.numpy().ravel(), result.sigma.numpy().ravel())
    linearisation = Linearisation(problem, Point(result.x, result.y), steps, cotangent)
    tuning = structure_of(problem).tuning(precondition=True)
    return linearisation.adjoint(tuning, 1.0, dtype, None), steps


@pytest.mark.parametrize(
    ("shape", "weight", "options"),
    [
        ((2, 2, 5, 37), 0.2, dict(fidelity="l2")),
        ((2, 1, 6, 32), 0.6, dict(fidelity="l1", dtype=torch.float32)),
        ((2, 1, 1, 1), 0.2, dict(fidelity="l2")),
        ((2, 3, 4, 17), torch.arange(68).reshape(4, 17) % 3 * 1.5, dict(joint_channels=True)),
        ((2, 2, 3, 4, 19), 0.2, dict(fidelity="huber", spatial_dims=3, spacing=(2, 1, 0.5))),
        ((2, 2, 3, 4, 16), 0.2, dict(fidelity="l2", spatial_dims=3, joint_channels=True)),
    ],
)
def test_iterates_and_sums_equal_the_plain_ones(shape, weight, options):
    structure, steps = adjoint_of(shape, weight, **options)
    problem, size = structure.problem, structure.batch.size
    active = np.arange(size) > 0
    block = Block(steps, active, np.array([1.8, 1.8, 1.0, 1.5]), np.zeros(size, np.int64))
    found = []
    for backend in TorchBackend(structure), accelerate(structure):
        shapes = problem.primal_shape, problem.dual_shape
        z = Point(*(zeros(shape, problem.dtype, problem.device) for shape in shapes))
        backend.advance(z, block)
        backend.advance(z, block)
        found.append((backend.sums(z, steps, active)[1:].to(problem.dtype), *z))
    assert found[0][1].any()
    torch.testing.assert_close(*found)


def test_other_regularisers_are_left_to_torch():
    for regularizer in "anisotropic_tv", "huber_tv":
        options = dict(regularizer=regularizer, joint_channels=True)
        assert accelerate(adjoint_of((1, 2, 5, 5), 0.1, **options)[0]) is None
