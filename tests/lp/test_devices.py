"""On a GPU, the search for a proof of no solution shares the wait of its check."""

import numpy as np
import pytest
import torch

from tests.pretend import PretendDevice
from torchpdhg import problems, solve

A = [[1.0, 2.0], [-1.0, -1.0]]
PROGRAMS = {
    "max_iter": lambda d: problems.linear_program([-1, -3], A, [4, -1], device=d),
    "infeasible": lambda d: problems.linear_program([1, 1], A, [1, -3], device=d),
    "unbounded": lambda d: problems.quadratic_program(
        np.diag([1.0, 0.0]), [1, -1], A[1:], [-1], device=d
    ),
}


@pytest.mark.parametrize("status", PROGRAMS)
def test_a_search_adds_no_wait_and_finds_the_same(status):
    options = dict(
        backend="torch", tol=1e-12, check_every=5, max_iter=20 if status == "max_iter" else 500
    )
    expected, marks = solve(PROGRAMS[status]("cpu"), **options), []
    with PretendDevice("cuda") as gpu:
        program = PROGRAMS[status](gpu.device)
        found = solve(program, callback=lambda _: marks.append(len(gpu.waits)), **options)
    assert found.status == expected.status == status
    assert found.iterations == expected.iterations
    torch.testing.assert_close(found.certificate, expected.certificate)
    if status != "unbounded":  # That one goes on to a second solve, for a feasible point.
        assert set(np.diff(marks)) == {1}, gpu.waits[marks[0] :]
