import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from torchpdhg import Problem, solve
from torchpdhg._programs.program import Program
from torchpdhg.io import read_mps

AFIRO = -464.75314286


def changed(program, **changes):
    return Program(replace(program.model, **changes), program.device)


def worst_row(model, x):
    nearest = (model.A @ x).clip(model.row_lower, model.row_upper)
    return (abs(model.A @ x - nearest) / (1 + abs(nearest) + 1e-3 * abs(model.A) @ abs(x))).max()


@pytest.fixture
def afiro(shared_data):
    return read_mps(shared_data / "netlib" / "afiro.mps")


def test_published_optima_in_fewer_iterations_than_pdlp(shared_data):
    folder, iterations = shared_data / "netlib", []
    for row in csv.DictReader((folder / "optimal_values.csv").read_text().splitlines()):
        result = solve(program := read_mps(folder / f"{row['name']}.mps"), tol=1e-6)
        assert worst_row(program.model, result.x.numpy()) < 2e-6, row["name"]
        optimum = float(row["netlib_readme_optimum"]) + 7.113 * (row["name"] == "e226")
        assert result.converged, row["name"]
        assert float(result.objective) == pytest.approx(optimum, rel=1e-5), row["name"]
        iterations.append(int(result.iterations))
    assert len(iterations) == 17
    assert np.exp(np.log(iterations).mean()) < 10_800


@pytest.mark.parametrize("name", ["forest6", "galenet", "itest2", "woodinfe"])
def test_infeasible_programs(shared_data, name):
    result = solve(read_mps(shared_data / "netlib-infeasible" / f"{name}.mps"), tol=1e-6)
    assert (result.status, bool(result.converged)) == ("infeasible", False)
    assert result.objective.isnan()


def test_a_ray_that_the_iterates_never_sharpen_is_polished(shared_data):
    program = read_mps(shared_data / "netlib-hard" / "vol1.mps")
    model, result = program.model, solve(program, tol=1e-6, max_iter=100_000)
    assert result.status == "infeasible"
    y = result.certificate.numpy()
    multipliers = np.append(-model.A.T @ y, y)
    upper, lower = np.append(model.upper, model.row_upper), np.append(model.lower, model.row_lower)
    bounds = np.where(multipliers > 0, upper, lower)
    present = np.isfinite(bounds)
    assert multipliers[present] @ bounds[present] < -1e8 * abs(multipliers[~present]).sum()


def test_rounding_does_not_drive_the_primal_weight_away(shared_data):
    program = read_mps(shared_data / "netlib-hard" / "modszk1.mps")
    result = solve(program, tol=0, max_iter=60_000)  # With tol=0 nothing is polished.
    assert result.residual < 1e-6
    assert float(result.objective) == pytest.approx(320.61972906, rel=1e-6)


def test_a_variable_resting_at_a_huge_bound_does_not_steer_the_primal_weight(shared_data):
    program = read_mps(shared_data / "netlib" / "adlittle.mps")
    model = program.model
    idle = changed(
        program,
        A=sparse.hstack([model.A, sparse.csr_array((model.A.shape[0], 1))], format="csr"),
        c=np.append(model.c, -1e-6),
        lower=np.append(model.lower, 0),
        upper=np.append(model.upper, 2e11),
    )
    result = solve(idle, tol=1e-6, max_iter=10_000)
    assert result.converged
    assert float(result.objective) == pytest.approx(225494.96316 - 2e5, rel=1e-5)


@pytest.mark.parametrize("money", [0, 1e-9, 1, 1e9])
@pytest.mark.parametrize("amount", [1e-6, 1e6])
def test_units_change_neither_the_answer_nor_the_effort(afiro, money, amount):
    model, rng = afiro.model, np.random.default_rng(0)
    rows, columns = (10 ** rng.uniform(-3, 3, size) for size in model.A.shape)
    rescaled = changed(
        afiro,
        A=(model.A * rows[:, None] * columns).tocsr(),
        c=model.c * columns * money,
        row_lower=model.row_lower * rows * amount,
        row_upper=model.row_upper * rows * amount,
    )
    result = solve(rescaled, tol=1e-6, max_iter=1000)
    assert result.converged
    assert float(result.objective) == pytest.approx(AFIRO * money * amount, rel=1e-5)
    assert bool(result.y.any()) == bool(money)


@pytest.mark.parametrize("money", [1e-8, 1e8])
def test_the_general_kkt_error_is_not_fooled_by_first_steps_far_off(afiro, money):
    parts = changed(afiro, c=afiro.model.c * money)
    result = solve(Problem(parts.f, parts.g, parts.A), tol=1e-6)
    assert float(result.objective) / money == pytest.approx(AFIRO, rel=1e-4)


def test_rounding_noise_in_the_matrix_does_not_set_the_units(afiro):
    A = afiro.model.A
    noise = 1e-16 * (np.random.default_rng(0).random(A.shape) < 0.05)
    result = solve(changed(afiro, A=sparse.csr_array(A + noise)), tol=1e-6, max_iter=1000)
    assert float(result.objective) == pytest.approx(AFIRO, rel=1e-5)


@pytest.mark.parametrize("big", ["bound", "penalty"])
def test_a_big_m_neither_ends_the_solve_early_nor_keeps_it_going(shared_data, big):
    program = read_mps(shared_data / "netlib" / "blend.mps")
    model = program.model
    changes = dict(upper=np.minimum(model.upper, 1e12))
    if big == "penalty":
        changes = dict(
            A=sparse.hstack([model.A, sparse.eye_array(model.A.shape[0], 1)], format="csr"),
            c=np.append(model.c, 1e10),
            lower=np.append(model.lower, 0),
            upper=np.append(model.upper, np.inf),
        )
    result = solve(changed(program, **changes), tol=1e-6, max_iter=20_000)
    assert result.converged
    assert float(result.objective) == pytest.approx(-30.812149846, rel=1e-5)
