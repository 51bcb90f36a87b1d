import multiprocessing

import numpy as np
import pytest
import torch
from scipy import sparse

from torchpdhg import Problem, solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Structure
from torchpdhg._solver.backends import select_backend
from torchpdhg._sparse import accelerate
from torchpdhg.functions import L1, L21, Box, Equality, Hinge, Linear, SquaredL2, Zero
from torchpdhg.functions._elastic_net import ElasticNet
from torchpdhg.functions._pinball import Pinball
from torchpdhg.operators import Matrix

FUNCTIONS = {
    "zero": lambda u, v: Zero(),
    "l1": lambda u, v: L1(u, v),
    "squared": lambda u, v: SquaredL2(u * (v > 0), v),
    "elastic net": lambda u, v: ElasticNet(u, 0.5),
    "hinge": lambda u, v: Hinge(u, v.sign()),
    "pinball": lambda u, v: Pinball(u, v, quantile=0.3),
    "equality": lambda u, v: Equality(v),
    "cost on a box": lambda u, v: Linear(v) + Box(-u, torch.where(v > 0, u, torch.inf)),
    "derived": lambda u, v: 3 * (SquaredL2(u, 1.0) + Linear(v)).translated(u),
    "moved box": lambda u, v: Box(0.0, 1.0).translated(v),
}


def random_problem(f, g, dtype=torch.float64, shape=(37, 21), dense=False, shifted=False):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array(shape, density=0.3, format="csr", random_state=rng)
    A = Matrix(matrix.toarray() if dense else matrix)
    if shifted:
        A.shift = torch.from_numpy(-0.3 * rng.random(shape[1]))
    f, g = (
        FUNCTIONS[name](torch.from_numpy(rng.random(n)), torch.from_numpy(rng.normal(size=n)))
        for name, n in zip((f, g), shape[::-1], strict=True)
    )
    return Problem(f, g, A, dtype=dtype)


def advanced(problem, backend, scaled=True, anchored=True, averaged=True):
    generator = torch.Generator().manual_seed(0)

    def draw():
        shapes = problem.primal_shape, problem.dual_shape
        return Point(*(torch.rand(s, generator=generator, dtype=problem.dtype) for s in shapes))

    z, anchor, mean, scales = draw(), draw(), draw(), draw()
    step = np.array([1 / problem.A.norm()])
    steps = Steps(problem._batch, 2 * step, step / 2, *(scales if scaled else ()))
    relaxation = np.array([1.0, 2.0, 1.5, 2.0, 1.0])
    block = Block(
        steps,
        np.ones(1, bool),
        relaxation,
        np.array([3]),
        anchor if anchored else None,
        mean if averaged else None,
    )
    select_backend(Structure(problem, accelerate), backend).advance(z, block)
    return [*z, *mean]


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_function_matches_the_plain_back_end(name, dtype):
    tolerance = 100 * torch.finfo(dtype).eps
    for problem in random_problem(name, "l1", dtype), random_problem("l1", name, dtype):
        fused, plain = advanced(problem, "numba"), advanced(problem, "torch")
        torch.testing.assert_close(fused, plain, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (16, 16), (700, 300)])
@pytest.mark.parametrize("layout", [{}, {"dense": True}, {"shifted": True}])
def test_each_shape_and_option_matches_the_plain_back_end(shape, layout):
    problem = random_problem("elastic net", "hinge", shape=shape, **layout)
    problem.A.__dict__["_known_norm"] = float(max(shape))
    for options in np.eye(3, dtype=bool):
        fused, plain = advanced(problem, "numba", *options), advanced(problem, "torch", *options)
        torch.testing.assert_close(fused, plain, atol=1e-12, rtol=1e-12)


def test_many_short_rows_match_the_plain_back_end():
    for shape in (5000, 20), (20, 5000):
        problem = random_problem("l1", "squared", shape=shape, shifted=True)
        torch.testing.assert_close(advanced(problem, "numba"), advanced(problem, "torch"))


def test_a_matrix_that_streams_from_memory_matches_the_plain_back_end():
    rng = np.random.default_rng(0)
    A = Matrix(sparse.csr_array(rng.normal(size=(1100, 1000))))
    A.norm = lambda: 70.0
    problem = Problem(L1(), SquaredL2(), A)
    torch.testing.assert_close(advanced(problem, "numba"), advanced(problem, "torch"))


def test_threads_do_not_change_the_bits(threads):
    problem = random_problem("l1", "pinball", shape=(2000, 500), shifted=True)
    problem.A.norm()
    results = []
    for count in 1, 2, 5:
        threads(count)
        results.append(torch.cat(advanced(problem, "numba")))
    assert torch.equal(results[0], results[1])
    assert torch.equal(results[0], results[2])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_gets_the_same_answer(threads):
    threads(2)
    problem = random_problem("l1", "pinball", shape=(2000, 500))
    expected = torch.cat(advanced(problem, "numba"))

    def check():
        assert torch.equal(torch.cat(advanced(problem, "numba")), expected)

    child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_other_problems_go_to_the_plain_back_end():
    class Doubled(L1):
        def prox(self, x, step):
            return super().prox(x, 2 * step)

    class Halved(Matrix):
        def _apply(self, x):
            return super()._apply(x) / 2

        def _adjoint(self, y):
            return super()._adjoint(y) / 2

    A = torch.eye(3)
    for problem in (
        Problem(L1(), SquaredL2(), Halved(A)),
        Problem(Doubled(), SquaredL2(), A),
        Problem(L21(dim=-1), SquaredL2(), A),
        Problem(L1(), SquaredL2(), A, f2=SquaredL2()),
        Problem(L1(), SquaredL2(), A, batch_shape=2),
    ):
        assert solve(problem, max_iter=1).backend == "torch"
    assert solve(Problem(L1(), SquaredL2(), A), max_iter=1).backend == "numba"
