"""The fused CPU kernels against the plain torch back end."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reference import camera
from torchpdhg import problems, solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.sweep import launch as tv
from torchpdhg._llvm import stages
from torchpdhg._solve import structure_of
from torchpdhg._solver.iteration import select_backend
from torchpdhg.regularizers import TGV, TV


@pytest.fixture
def threads(monkeypatch):
    """Sets how many threads the kernels believe they have, and has them split any work."""
    monkeypatch.setattr(stages, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(tv, "_MIN_BAND", 1)
    monkeypatch.setattr(tv, "_HALO_SHARE", 1)
    return lambda count: monkeypatch.setattr(torch, "get_num_threads", lambda: count)


def random_case(rng, spatial_shape, dtype, fidelity, joint, masked, mapped):
    shape, dims = (2, 3, *spatial_shape), len(spatial_shape)
    mask = rng.random(shape) * (rng.random(shape) > 0.3)
    mask[(..., *[0] * dims)] = 1
    problem = problems.denoising(
        torch.tensor(rng.random(shape), dtype=dtype),
        rng.random((2, 1, *spatial_shape)).round(1) if mapped else [0.2, 0.7],
        fidelity=fidelity,
        mask=mask if masked else None,
        channel_axis=1,
        joint_channels=joint,
        spatial_dims=dims,
        spacing=rng.uniform(0.5, 2, dims),
        dtype=dtype,
    )
    size, norm = problem._batch.size, problem.A.norm() or 1
    tau = rng.uniform(0.05, 0.5, size)
    points = [
        Point(
            *(
                torch.tensor(rng.random(s) - 0.3, dtype=dtype)
                for s in (problem.primal_shape, problem.dual_shape)
            )
        )
        for _ in range(3)
    ]
    return structure_of(problem), Steps(problem._batch, tau, 0.99 / (tau * norm**2)), points


def run(backend, points, steps, active, relaxation, anchored, averaged):
    z, anchor, mean = (point.copy() for point in points)
    age = np.arange(len(active))
    backend.enter(z, steps, active)
    backend.advance(
        z,
        Block(
            steps, active, relaxation, age, anchor if anchored else None, mean if averaged else None
        ),
    )
    return [*z, *mean]


SWITCHES = ("joint", "masked", "mapped", "anchored", "averaged")
# Each is a kernel of its own. Together they hold every pair of features.
VARIANTS = [
    "",
    "quadratic",
    "double",
    "volume",
    "masked",
    "joint anchored",
    "quadratic mapped averaged",
    "double volume joint averaged",
    "double quadratic masked mapped anchored",
    "joint masked mapped anchored averaged",
    "volume quadratic joint masked mapped anchored averaged",
]
# Around one chunk of lanes, and around the chunks that a row looks ahead.
widths = st.sampled_from([1, 2, 3, 15, 16, 17, 32, 35, 48, 49, 64, 65, 81, 131])


@pytest.mark.parametrize("variant", VARIANTS)
@settings(max_examples=40)
@given(st.integers(1, 24), widths, st.integers(0, 2**31))
def test_kernels_match_plain_torch(variant, slices, width, seed):
    rng = np.random.default_rng(seed)
    shape = (slices % 6 + 1, rng.integers(1, 5), width) if "volume" in variant else (slices, width)
    dtype = torch.float64 if "double" in variant else torch.float32
    fidelity = "l2" if "quadratic" in variant else "l1"
    switches, iterations = [name in variant for name in SWITCHES], rng.integers(1, 15)
    structure, steps, points = random_case(rng, shape, dtype, fidelity, *switches[:3])
    active = rng.random(structure.batch.size) < 0.8
    relaxation = rng.choice([1.0, 1.8], iterations)
    plain, fused = (select_backend(structure, name) for name in ("torch", "numba"))
    expected, actual = (
        run(b, points, steps, active, relaxation, *switches[3:]) for b in (plain, fused)
    )
    torch.testing.assert_close(actual, expected, rtol=0, atol=1000 * torch.finfo(dtype).eps)

    point = Point(points[0].x, structure.problem.g.conjugate_prox(points[0].y, 1.0))
    expected, actual = (backend.sums(point, steps, active)[active] for backend in (plain, fused))
    torch.testing.assert_close(actual, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("shape", [(37, 19), (21, 131), (11, 3, 18), (2, 40)])
@pytest.mark.parametrize("general", [False, True])
def test_any_number_of_threads_gives_the_same_bits(threads, shape, general):
    rng = np.random.default_rng(0)
    structure, steps, points = random_case(rng, shape, torch.float32, "l1", *[general] * 3)
    backend, active = select_backend(structure, "numba"), np.ones(structure.batch.size, bool)
    active[1:2] = general
    outcomes = []
    for count in 1, 2, 3, 7, 16:
        threads(count)
        state = run(backend, points, steps, active, np.full(23, 1.8), general, general)
        outcomes.append([*state, backend.sums(Point(*state[:2]), steps, active)])
    for outcome in outcomes[1:]:
        assert all(map(torch.equal, outcome, outcomes[0]))


@pytest.mark.parametrize("general", [False, True])
def test_strips_of_rows_give_the_bits_of_whole_slices(threads, monkeypatch, general):
    rng = np.random.default_rng(1)
    structure, steps, points = random_case(rng, (9, 23, 18), torch.float32, "l1", *[general] * 3)
    backend, active = select_backend(structure, "numba"), np.ones(structure.batch.size, bool)
    arguments = backend, points, steps, active, np.full(13, 1.8), general, general
    whole = run(*arguments)
    monkeypatch.setattr(tv, "_CACHE_BYTES", 0)
    for count in 1, 4:
        threads(count)
        assert all(map(torch.equal, run(*arguments), whole))


def test_the_iterations_in_flight_do_not_change_the_bits(monkeypatch):
    rng = np.random.default_rng(2)
    structure, steps, points = random_case(rng, (29, 40), torch.float32, "l1", *[False] * 3)
    backend, active = select_backend(structure, "numba"), np.ones(structure.batch.size, bool)
    arguments = backend, points, steps, active, np.full(23, 1.8), False, False
    as_if_small = run(*arguments)
    monkeypatch.setattr(tv, "_SMALL_BYTES", 0)
    assert all(map(torch.equal, run(*arguments), as_if_small))


@pytest.mark.parametrize(
    "method",
    [{"method": m} for m in ("auto", "pdhg", "apdhg", "rapdhg", "halpern")]
    + [{"restart_every": 7}],
    ids=str,
)
def test_every_method_runs_on_the_fused_kernel(method):
    problem = problems.denoising(np.stack([camera(16), camera(16).T]))
    plain, fused = (
        solve(problem, tol=0, max_iter=45, backend=b, **method) for b in ("torch", "numba")
    )
    assert (plain.backend, fused.backend) == ("torch", "numba")
    torch.testing.assert_close((fused.x, fused.y), (plain.x, plain.y), rtol=0, atol=1e-9)


def test_no_more_threads_run_than_torch_allows(threads, monkeypatch):
    counts = []
    monkeypatch.setattr(
        stages, "run_together", lambda tasks: [counts.append(len(tasks)), *(t() for t in tasks)]
    )
    for allowed in 1, 3:
        threads(allowed)
        counts.clear()
        solve(problems.denoising(camera(32)))
        assert set(counts) == {allowed}


def test_a_back_end_without_a_kernel_says_so():
    with pytest.raises(ValueError, match="numba back end has no kernel"):
        solve(problems.denoising(np.eye(5), regularizer=TV() + TGV()), backend="numba")
