"""The fused adjoint iteration against the plain one, whose proxes come from autograd."""

import numpy as np
import pytest
import torch

from torchpdhg import solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._images.gradient.linearisation import Linearisation
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reading import read_restoration
from torchpdhg._images.selection import accelerate
from torchpdhg._images.solving import build
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg.operators import Convolution, Downsample, Identity, gaussian_kernel, motion_kernel
from torchpdhg.regularizers import NuclearTV


def adjoint_of(shape, weight, precision=torch.float64, operator=None, fidelity="l2", **options):
    generator = torch.Generator().manual_seed(0)
    image, cotangent = torch.rand(2, *shape, generator=generator, dtype=torch.float64)
    operator = operator or Identity(shape[2:])
    call = read_restoration(
        operator(image), operator, weight, channel_axis=1, fidelity=fidelity, **options
    )
    result = solve(build(call), tol=0, max_iter=30, backend="torch")
    problem, steps = ImageProblem(build(call).task), (result.tau, result.sigma)
    around = Linearisation(problem, Point(result.x, result.y), *(s.numpy().ravel() for s in steps))
    cotangent = problem.variable.with_zero_fields(cotangent.to(precision))
    return Adjoint(around, cotangent, None, (1.0, 1.0)), around.steps


SIZE = (6, 18)
MOTION = Convolution(motion_kernel(3, 30), SIZE)


@pytest.mark.parametrize(
    ("shape", "weight", "options"),
    [
        ((2, 2, 5, 37), 0.2, dict(fidelity="l2")),
        ((2, 1, 6, 32), 0.6, dict(fidelity="l1", precision=torch.float32)),
        ((2, 1, 1, 1), 0.2, dict(fidelity="l2")),
        (
            (2, 3, 4, 17),
            torch.arange(68).reshape(4, 17) % 3 * 1.5,
            dict(fidelity="l1", joint_channels=True),
        ),
        ((2, 2, 3, 4, 19), 0.2, dict(fidelity="huber", spatial_dims=3, spacing=(2, 1, 0.5))),
        ((2, 2, 3, 4, 16), 0.2, dict(fidelity="l2", spatial_dims=3, joint_channels=True)),
        ((2, 1, *SIZE), 0.1, dict(fidelity="l2", regularizer="anisotropic_tv", bounds=(0.3, 0.7))),
        ((2, 1, *SIZE), 0.2, dict(fidelity="poisson", regularizer="huber_tv")),
        ((2, 1, *SIZE), 0.1, dict(fidelity="l2", regularizer="tgv")),
        ((2, 1, *SIZE), 0.01, dict(operator=Convolution(gaussian_kernel(0.5), SIZE))),
        ((2, 1, *SIZE), 0.01, dict(operator=MOTION, regularizer="tgv")),
        ((2, 1, *SIZE), 0.05, dict(operator=MOTION, fidelity="l1", bounds=(0.3, 0.7))),
        ((2, 1, *SIZE), 0.01, dict(operator=Downsample(SIZE, 2), fidelity="poisson")),
    ],
)
def test_iterates_and_sums_equal_the_plain_ones(shape, weight, options):
    structure, steps = adjoint_of(shape, weight, **options)
    problem, size = structure.problem, structure.batch.size
    active = np.arange(size) > 0
    block = Block(steps, active, np.array([1.8, 1.8, 1.0, 1.5]), np.zeros(size, np.int64))
    found = []
    for backend in TorchBackend(structure), accelerate(structure, "auto"):
        z = structure.start()
        backend.advance(z, block)
        backend.advance(z, block)
        found.append((backend.sums(z, steps, active)[1:].to(problem.dtype), *z))
    assert found[0][1].any()
    torch.testing.assert_close(*found)


def test_other_regularisers_are_left_to_torch():
    assert accelerate(adjoint_of((1, 2, 5, 5), 0.1, regularizer=NuclearTV())[0], "auto") is None
