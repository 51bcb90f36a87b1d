"""`backend="compile"`, against the plain iteration."""

from functools import cache, partial

import pytest
import torch

from torchpdhg import Problem, functions, operators, problems, solve
from torchpdhg._solver import compiled

IMAGES = torch.rand(2, 9, 11, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


class Absolute(functions.Function):
    def value(self, x):
        return x.abs().sum()

    def prox(self, x, step):
        return x - x.clamp(-step, step)


def own(image):
    return Problem(functions.SquaredL2(8.0, image), Absolute(), operators.Gradient((9, 11), (1, 2)))


def deblurring(operator):
    return problems.restoration(IMAGES, operator, 0.01)


@pytest.fixture
def graphs(monkeypatch):
    """Trace as usual, but run each graph as it is, which needs no C++ compiler."""
    found = []
    torch.compiler.reset()
    trace = partial(torch.compile, backend=lambda graph, _: found.append(graph) or graph)
    monkeypatch.setattr(compiled, "_compiled", cache(trace))
    return found


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        *((own(IMAGES[0]), method) for method in ("auto", "halpern", "rapdhg")),
        (deblurring(operators.Convolution(operators.motion_kernel(3, 30), (9, 11))), "auto"),
        (deblurring(operators.Convolution(operators.gaussian_kernel(0.5), (9, 11))), "auto"),
        (deblurring(operators.Custom(lambda x: x + x.roll(1, 0), (9, 11))), "auto"),
    ],
)
def test_it_gives_the_plain_iterates(graphs, problem, method):
    run = partial(solve, problem, method=method, tol=0, max_iter=60)
    found, expected = run(backend="compile"), run(backend="torch")
    assert graphs
    assert found.backend == "compile"
    torch.testing.assert_close((found.x, found.y), (expected.x, expected.y))
    torch.testing.assert_close(found.history.objective, expected.history.objective)


def test_other_steps_and_other_data_need_no_new_compilation(graphs):
    for image, tau in zip(IMAGES[[0, 1, 0]], (None, 0.1, 0.02), strict=True):
        solve(own(image), tau=tau, backend="compile", tol=0, max_iter=60)
    assert len(graphs) == 2  # the iteration and the check
