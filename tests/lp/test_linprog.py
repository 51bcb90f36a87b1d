import time

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from torchpdhg import ConvergenceWarning, linprog
from torchpdhg._numba import cache

FREE = (None, None)
FIELDS = ("ineqlin", "eqlin", "lower", "upper")


def generic_program(seed=0):
    """A program with one solution, and every kind of row and bound."""
    rng = np.random.default_rng(seed)
    inside = rng.uniform(0.2, 0.8, 8)
    A_ub, A_eq = rng.normal(size=(12, 8)), rng.normal(size=(2, 8))
    return dict(
        c=rng.normal(size=8),
        A_ub=A_ub,
        b_ub=A_ub @ inside + rng.random(12),
        A_eq=A_eq,
        b_eq=A_eq @ inside,
        bounds=[(0, 1)] * 5 + [(None, None), (None, 1), (0, None)],
    )


@pytest.mark.parametrize("seed", range(3))
def test_every_field_matches_scipy(seed):
    arguments = generic_program(seed)
    ours, theirs = linprog(**arguments, tol=1e-9), optimize.linprog(**arguments)
    assert (ours.status, ours.success) == (0, True)
    assert isinstance(ours.fun, float)
    for name in "x", "fun", "slack", "con":
        assert_allclose(ours[name], theirs[name], atol=1e-6)
    for name in FIELDS:
        assert_allclose(ours[name].residual, theirs[name].residual, atol=1e-6)
        assert_allclose(ours[name].marginals, theirs[name].marginals, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_small_programs_in_any_units_end_as_in_highs(seed):
    rng = np.random.default_rng(seed)
    n, m, k = rng.integers((1, 0, 0), (8, 7, 3))
    c, A, b, E, e = (
        rng.integers(-3, 4, shape) * (rng.random(shape) < 0.7)
        for shape in (n, (m, n), m, (k, n), k)
    )
    kinds = np.array([(0, np.inf), (-np.inf, np.inf), (-2, 3), (-np.inf, 1), (1, 1)])
    bounds = kinds[rng.integers(0, 5, n)]
    theirs = optimize.linprog(c, A, b + 1, E, e, bounds, options={"presolve": False})

    columns, rows = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m)
    money = 10 ** rng.uniform(-8, 8)
    ours = linprog(
        c * columns * money,
        A * columns * rows[:, None],
        (b + 1) * rows,
        E * columns,
        e,
        bounds / columns[:, None],
    )
    assert ours.status == theirs.status
    if theirs.success:
        assert ours.fun / money == pytest.approx(theirs.fun, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse.csc_array, np.ndarray.tolist])
def test_matrices_in_any_form(form):
    arguments = generic_program()
    expected = linprog(**arguments).x
    arguments.update(A_ub=form(arguments["A_ub"]), A_eq=form(arguments["A_eq"]))
    assert_allclose(linprog(**arguments).x, expected)


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensors_come_back_as_tensors(layout, dtype, device):
    c = torch.tensor([-1, -2], dtype=dtype, device=device, requires_grad=True)
    result = linprog(c, layout(c.new_ones(1, 2)), c.new_tensor([4]), bounds=(0, 3))
    torch.testing.assert_close(result.x, c.new_tensor([1, 3]), atol=1e-4, rtol=0)
    assert result.ineqlin.marginals.dtype == dtype


def test_inputs_are_left_as_they_are():
    repeated = sparse.csr_array(([0.5, 0.5, 0.0, 1.0], [1, 1, 0, 0], [0, 4]), shape=(1, 2))
    assert linprog([-1, -2], repeated, [4]).fun == pytest.approx(-8, rel=1e-5)
    assert repeated.data.tolist() == [0.5, 0.5, 0.0, 1.0]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, [0, 0]),
        ((-1, None), [-1, -1]),
        ([(2, 5)], [2, 2]),
        ([(1, 2), (3, 1e30)], [1, 3]),
        (optimize.Bounds([1, 2], 7), [1, 2]),
        (torch.tensor([[1, 2], [3, 4]]), [1, 3]),
    ],
)
def test_a_program_without_rows_and_each_form_of_bounds(bounds, expected):
    assert linprog([1, 1e-9], bounds=bounds).x.tolist() == expected


def test_zero_rows_zero_columns_and_infinite_sides():
    assert linprog([1, -1], np.zeros((2, 2)), [0, 1], bounds=(-1, 2)).fun == -3
    result = linprog([-1, 0], [[1, 0], [0, 0], [5, 0]], [2, 0, np.inf])
    assert_allclose(result.x, [2, 0], atol=1e-5)
    assert linprog([1], [[0]], [-1]).status == 2


def test_an_infeasible_program_comes_with_farkas_multipliers():
    A, b = np.array([[1.0, 1.0], [-2.0, -1.0], [0.0, 1.0]]), np.array([1.0, -3.0, 9.0])
    result = linprog([1, 1], A, b)
    assert (result.status, result.success, result.x, result.fun) == (2, False, None, None)
    y = result.certificate
    assert min(*y, *(y @ A)) > -1e-8
    assert y @ b < -0.01


@pytest.mark.parametrize("bounds", [[(0, 1), (3, 2)], (np.inf, None), (None, -np.inf)])
def test_crossed_bounds_are_infeasible_with_the_fields_of_scipy(bounds):
    ours, theirs = linprog([1, 1], bounds=bounds), optimize.linprog([1, 1], bounds=bounds)
    assert ours.status == 2
    assert "bounds of variable" in ours.message
    for name in theirs.keys() - {"message", "crossover_nit"}:
        assert ours[name] == theirs[name], name


@pytest.mark.parametrize(
    "arguments",
    [
        dict(A_ub=np.zeros((0, 2)), b_ub=[]),
        dict(A_eq=sparse.csr_array((0, 2)), b_eq=[]),
        dict(bounds=[], integrality=[]),
    ],
)
def test_empty_inputs_mean_what_they_do_in_scipy(arguments):
    ours, theirs = linprog([1, 2], **arguments), optimize.linprog([1, 2], **arguments)
    assert theirs.keys() <= ours.keys()
    for name in "status", "x", "fun", "slack", "con":
        np.testing.assert_array_equal(ours[name], theirs[name])


@pytest.mark.parametrize("large", [1e6, 1e12])
def test_a_large_side_hides_no_violated_row(large):
    assert linprog([1, -1], [[-1, 0], [1, 0], [0, 1]], [-1, 0, large], bounds=FREE).status == 2
    assert_allclose(linprog([1, -1], [[-1, 0], [0, 1]], [-1, large]).x, [1, large], rtol=1e-5)


def test_large_terms_that_cancel_hide_no_violated_row():
    assert linprog([1, 1], [[1, -1], [-1, 1]], [-1, 0], bounds=(1e7, None)).status == 2


def test_a_large_cost_hides_no_unbounded_column():
    assert linprog([-1e9, 1, -2], [[1, 0, 0], [0, -1, 1]], [1, 0]).status == 3


def test_an_unbounded_program_comes_with_a_ray():
    c, A = np.array([-1.0, 0.5]), np.array([[1.0, -1.0]])
    result = linprog(c, A, [1])
    assert (result.status, result.x, result.fun) == (3, None, None)
    ray = result.certificate
    assert min(*ray, *(-A @ ray)) > -1e-8
    assert c @ ray < -0.01


def test_an_improving_ray_without_a_feasible_point_is_infeasible():
    assert linprog([-1, -1], [[1, -1], [-1, 1]], [-1, -1]).status == 2


@pytest.mark.filterwarnings("ignore::torchpdhg.ConvergenceWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_solution_is_not_taken_for_none(sign):
    def chain(growth, **options):
        eye = sign * np.eye(10)
        return linprog(eye[-1], sign * growth * np.eye(10, k=-1) - eye, -eye[0], **options)

    assert chain(3).fun == pytest.approx(sign * 3**9, rel=1e-5)
    assert chain(10, max_iter=20_000).status in (0, 1)


@pytest.mark.parametrize(
    ("limit", "advice"), [({"maxiter": 5}, "max_iter"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_is_status_one_and_a_warning(limit, advice):
    with pytest.warns(ConvergenceWarning, match=advice):
        result = linprog(**generic_program(), options=limit)
    assert (result.status, result.success, result.x.shape) == (1, False, (8,))


def test_time_spent_compiling_does_not_count_towards_the_limit(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(cache, "_process", cache._Compilation())

    def work(_):
        clock[0] += 100

    def compile_kernel(_):
        with cache._timed():
            work(_)

    limited = dict(generic_program(), options={"time_limit": 50})
    assert linprog(**limited, callback=compile_kernel).status == 0
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        assert linprog(**limited, callback=work).status == 1


def test_a_tolerance_below_rounding_is_status_four():
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        assert linprog(**generic_program(), tol=1e-20).status == 4


def test_a_call_written_for_scipy():
    seen = []
    with pytest.warns(optimize.OptimizeWarning, match="presolve"):
        result = linprog(
            [1], [[-1]], [-2], None, None, (0, None), "highs", seen.append, {"presolve": 0}, [5], 0
        )
    assert result.fun == pytest.approx(2, rel=1e-5)
    assert (seen[-1].nit, seen[-1].fun) == (result.nit, result.fun)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(bounds=[(0, 1)] * 3), "pair or 2 of them"),
        (dict(A_ub=[[1, 2, 3]], b_ub=[1]), "A_ub must be a matrix with a column for each"),
        (dict(A_eq=[[1, 2]]), "A_eq has 1 rows, but b_eq has 0"),
        (dict(A_ub=[[1, 2], [1]], b_ub=[1, 1]), "rows of one length"),
        (dict(A_ub=[[1, np.nan]], b_ub=[1]), "A_ub holds NaN"),
        (dict(A_ub=[[1, 1]], b_ub=[None]), "b_ub holds NaN"),
        (dict(c=[]), "c is empty"),
        (dict(c=np.eye(2)), "c must be a vector"),
        (dict(integrality=[0, 1]), "no integer variables"),
        (dict(method="newton"), "method must be one of"),
        (dict(options={"time_limit": "1"}), "time_limit must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        linprog(**{"c": [1, 1], **arguments})
