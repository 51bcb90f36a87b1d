"""The CUDA kernels for a matrix. Without a GPU they run in Triton's interpreter."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, sparse

from tests.cuda.watch import DEVICE, Launch, addresses, one_iteration, watching
from tests.pretend import PretendDevice
from torchpdhg import Problem, _sparse, problems, solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Steps
from torchpdhg._solve import structure_of
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.comparison import find_differences
from torchpdhg._sparse.cuda import backend, kernels, trial
from torchpdhg._sparse.cuda.schedule import CUT, LANES, PIECE, STEPS, WIDTHS, make_schedule
from torchpdhg._sparse.parts import as_parts
from torchpdhg._triton import check
from torchpdhg._triton import kernel as tracer
from torchpdhg.functions import L1, Hinge, SquaredL2
from torchpdhg.operators import Matrix
from torchpdhg.operators._matrix import csr_tensor

pytest.importorskip("triton")
interpreted = pytest.mark.skipif(DEVICE.type != "cpu", reason="watches Triton's interpreter")


def with_lengths(lengths, width):
    rng = np.random.default_rng(0)
    columns = np.hstack([np.sort(rng.choice(width, n, replace=False)) for n in lengths])
    parts = rng.normal(size=len(columns)) / 30, columns, np.append(0, np.cumsum(lengths))
    return sparse.csr_array(parts, shape=(len(lengths), width))


def fused(problem):
    """Return the structure and its kernels, which have not had the check at first use."""
    structure = structure_of(problem)
    return structure, backend.TritonSparse(structure, *as_parts(problem))


def steps_for(structure):
    return Steps(structure.batch, np.array([0.4]), np.array([0.6]))


X = with_lengths([3, 0, 5, 1, 4, 2, 2, 5], 5) * 30
LABELS = np.array([1.0, -1, -1, 1, 1, -1, 1, -1])
TALL = with_lengths([2] * (PIECE + 1), 2)  # Both of its columns are cut into pieces.
BUILDERS = {
    "svm": partial(problems.sparse_svm, X, LABELS, 0.3),
    "lasso": partial(problems.lasso, X.tocsc(), LABELS, 0.1, fit_intercept=True),
    "quantile": partial(problems.quantile_regression, TALL, TALL @ [1, 2], fit_intercept=True),
    "dense": partial(problems.elastic_net, X.toarray(), LABELS, 0.1, fit_intercept=True),
    "program": partial(problems.linear_program, np.ones(5), X * (X > 0), LABELS + 2),
}


@pytest.mark.parametrize(
    ("name", "count"), [("svm", 2), ("lasso", 4), ("quantile", 4), ("dense", 4), ("program", 2)]
)
def test_each_model_agrees_with_plain_torch_in_at_most_four_operations(name, count):
    structure, engine = fused(BUILDERS[name](device=DEVICE))
    assert find_differences(engine, structure, steps_for(structure)) == []
    if DEVICE.type == "cpu":
        assert one_iteration(structure, engine, anchored=True)[0] == count


@pytest.mark.parametrize("entries", [0, 1])
def test_a_matrix_may_be_empty_and_parameters_may_be_numbers(entries):
    A = Matrix(csr_tensor(with_lengths([0, entries], 3)).to(DEVICE))
    problem = Problem(L1(0.1, torch.tensor(0.2)), Hinge(2.0), A, dtype=torch.float32)
    structure, engine = fused(problem)
    assert find_differences(engine, structure, steps_for(structure)) == []


def test_a_program_is_solved_as_highs_solves_it():
    c, A, b = [-3.0, -2.0, -1.0], sparse.csr_array([[1.0, 1, 0], [2, 0, 0], [0, 0, 1]]), [4, 3, 1]
    result = solve(
        problems.linear_program(c, A, b, device=DEVICE), backend="triton", tol=1e-3, check_every=5
    )
    assert (result.backend, bool(result.converged)) == ("triton", True)
    assert float(result.objective) == pytest.approx(optimize.linprog(c, A, b).fun, rel=1e-3)


@interpreted
def test_a_solve_on_a_device_takes_the_kernels_and_waits_once_per_block(monkeypatch):
    options = dict(tol=0, max_iter=3, check_every=1)
    expected, marks = solve(BUILDERS["lasso"](), **options), []
    monkeypatch.setattr(_sparse, "passes", lambda *_: True)
    with PretendDevice("cuda") as gpu:
        problem = BUILDERS["lasso"](device=gpu.device)
        result = solve(problem, callback=lambda _: marks.append(len(gpu.waits)), **options)
    assert (result.backend, np.diff(marks).tolist()) == ("triton", [1, 1])
    torch.testing.assert_close(result.x, expected.x)


@interpreted
def test_programs_keep_to_their_own_rows_and_share_the_entries():
    lengths = [5 * PIECE + 1, PIECE + 1, PIECE, 257, 256, 33, 32, *[0, 1, 5] * 100]
    A = Matrix(with_lengths(lengths, STEPS * LANES + 2 * PIECE))
    A.shift = torch.linspace(0, 1e-3, A.in_shape[0], dtype=torch.float64)
    structure, engine = fused(Problem(L1(), SquaredL2(offset=1.0), A))
    z, steps = structure.start(), steps_for(structure)
    z.x.copy_(torch.linspace(-1, 1, len(z.x)))
    expected = (z.y + 0.6 * (A(z.x) - 1)) / 1.6
    engine._columns.update = lambda *_: None  # It is the same kernel, on many short rows.
    block = Block(steps, np.ones(1, bool), np.ones(1), np.ones(1, int), None, z.copy())
    with watching() as log:
        engine.advance(z, block)
    torch.testing.assert_close(z.y, expected, rtol=1e-12, atol=1e-12)

    entries, shares = set(addresses(A.matrix.values()).tolist()), []
    for launch in (each for each in log if isinstance(each, Launch)):
        launch.assert_is_safe()
        shares += [len(entries & own.keys()) for own in launch.reads.values()]
    assert sum(shares) == len(entries)
    assert max(shares) <= STEPS * LANES < lengths[0]


@pytest.mark.parametrize("exponent", [1.3, 2.0])
def test_few_lanes_are_idle_on_a_power_law_with_a_full_row(exponent):
    lengths = np.random.default_rng(0).zipf(exponent, 100_000).clip(max=10**6) + 3
    lengths[7] = 10**7
    programs, rows, pieces = make_schedule(np.append(0, lengths.cumsum()))
    groups, steps = programs[0], programs[3]
    assert sorted(rows[0]) == list(range(len(lengths)))
    assert steps[groups != CUT].max() <= STEPS
    assert steps.max() <= 3 * STEPS
    assert steps.sum() * LANES + pieces.shape[1] * PIECE < 1.25 * lengths.sum()


@interpreted
def test_offsets_have_64_bits(monkeypatch):
    """The entries lie beyond 2³², and the kernel is handed pointers that are so much lower."""
    matrix, far = with_lengths([3, PIECE + 2], PIECE + 2), 2**32
    A = Matrix(matrix)
    A.row_starts = lambda: [starts.astype(np.int64) + far for starts in Matrix.row_starts(A)]
    structure, engine = fused(Problem(L1(), SquaredL2(), A))
    moved = [t.data_ptr() for M in (A.matrix, A.transpose) for t in (M.values(), M.col_indices())]

    class Lowered:
        def __init__(self, tensor):
            self.dtype, self.data_ptr = (
                tensor.dtype,
                lambda: tensor.data_ptr() - far * tensor.itemsize,
            )

    from triton.runtime import interpreter

    def converted(value, convert=interpreter._implicit_cvt):
        is_moved = isinstance(value, torch.Tensor) and value.data_ptr() in moved
        return convert(Lowered(value) if is_moved else value)

    monkeypatch.setattr(interpreter, "_implicit_cvt", converted)
    assert find_differences(engine, structure, steps_for(structure)) == []


@pytest.mark.parametrize("index", [torch.int64, None])
def test_the_check_at_first_use_runs_the_builds_that_a_solve_does(index, monkeypatch):
    A = Matrix(csr_tensor(X).to(DEVICE) if index else torch.tensor(X.toarray(), device=DEVICE))
    if index:
        A.matrix, A.transpose = (csr_tensor(M.tocsr(), np.int64).to(DEVICE) for M in (X, X.T))
        A.shift = torch.ones(5, dtype=torch.float64, device=DEVICE) / 9
    structure = structure_of(Problem(L1(), SquaredL2(), A, dtype=torch.float32))
    builds = []

    def launch(function, *arguments, original=tracer.launch):
        builds.append(function)
        original(function, *arguments)

    monkeypatch.setattr(tracer, "launch", launch)
    monkeypatch.setattr(check, "verdicts", {})
    engine = select_backend(structure, "triton")
    checked = set(builds)
    builds.clear()
    find_differences(engine, structure, steps_for(structure))
    assert set(builds) == checked


def test_the_check_has_rows_and_columns_of_every_group():
    structure, _ = next(trial.trials(trial.Kind(torch.float64, torch.int32), DEVICE))
    for starts in structure.problem.A.row_starts():
        assert set(make_schedule(starts).programs[0]) == set(range(len(WIDTHS)))


@interpreted
def test_a_wrong_kernel_gives_way_to_plain_torch(monkeypatch):
    def slightly_wrong(programs, dtype, product, *rest, right=kernels.update_dense):
        right(programs, dtype, 1.0001 * product, *rest)

    monkeypatch.setattr(kernels, "update_dense", slightly_wrong)
    monkeypatch.setattr(check, "verdicts", {})
    with PretendDevice("cuda") as gpu, pytest.warns(RuntimeWarning, match="differ from plain"):
        assert solve(BUILDERS["dense"](device=gpu.device), max_iter=1).backend == "torch"
