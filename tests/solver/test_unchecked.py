"""Iterations without checks are those of the loop."""

import numpy as np
import pytest
import torch

from tests.reference import camera
from torchpdhg import problems, solve
from torchpdhg._solve import structure_of
from torchpdhg._solver.unchecked import run_unchecked


@pytest.mark.parametrize(
    ("offset", "model"), [(0, {}), (50, dict(fidelity="l2")), (0, dict(regularizer="tgv"))]
)
def test_it_ends_where_one_block_of_the_loop_does(offset, model):
    problem = problems.denoising(np.float32(camera(32) + offset), 0.7, **model)
    structure = structure_of(problem)
    assert offset == 0 or structure.recentred() is not None
    x, y = run_unchecked(structure, 25, structure.start())
    expected = solve(problem, tol=0, max_iter=25, check_every=25, stop="kkt")
    assert torch.equal(x, expected.x)
    assert torch.equal(y, expected.y)
