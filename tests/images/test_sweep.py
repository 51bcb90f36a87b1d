"""The CPU sweep and its sums against the plain torch back end."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.pretend import vector_bytes
from tests.reference import camera
from torchpdhg import problems, solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.sweep import launch as tv
from torchpdhg._llvm import stages
from torchpdhg._solve import structure_of
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.options import Options
from torchpdhg._solver.plan import Plan
from torchpdhg.regularizers import TGV, TV


@pytest.fixture
def threads(monkeypatch):
    """Sets how many threads the kernels believe they have, and has them split any work."""
    monkeypatch.setattr(stages, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(tv, "_MIN_BAND", 1)
    monkeypatch.setattr(tv, "_HALO_SHARE", 1)
    return lambda count: monkeypatch.setattr(torch, "get_num_threads", lambda: count)


def random_case(rng, spatial_shape, dtype, fidelity, joint, masked, mapped, channels=3, **model):
    shape, dims = (2, channels, *spatial_shape), len(spatial_shape)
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
        **model,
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
FIDELITIES, REGULARIZERS = ("l2", "huber", "poisson"), ("anisotropic_tv", "huber_tv", "tgv")
# Each is a kernel of its own. A number is the bytes in a vector, if not those of this CPU.
VARIANTS = [
    "",
    "l2 32",
    "double signal masked",
    "volume bounded 16",
    "joint anchored",
    "l2 mapped averaged anisotropic_tv",
    "double volume joint averaged huber huber_tv",
    "double l2 masked mapped anchored huber_tv bounded 32",
    "many joint masked mapped anchored averaged anisotropic_tv",
    "volume poisson masked bounded anisotropic_tv",
    "double signal poisson joint mapped",
    "huber masked tgv 32",
    "double volume l2 mapped anchored tgv",
    "double signal joint bounded averaged tgv",
]
widths = st.sampled_from([1, 2, 3, 4, 7, 8, 9, 15, 16, 17, 32, 35, 49, 131])  # around whole vectors


@pytest.mark.parametrize("variant", VARIANTS)
@settings(max_examples=20)
@given(st.integers(1, 24), widths, st.integers(0, 2**31))
def test_kernels_match_plain_torch(variant, slices, width, seed):
    rng, has = np.random.default_rng(seed), variant.split()
    shape = (slices % 6 + 1, rng.integers(1, 5), width) if "volume" in has else (slices, width)
    dtype = torch.float64 if "double" in has else torch.float32
    switches, iterations = [name in has for name in SWITCHES], rng.integers(1, 15)
    structure, steps, points = random_case(
        rng,
        shape[-1:] if "signal" in has else shape,
        dtype,
        next((name for name in FIDELITIES if name in has), "l1"),
        *switches[:3],
        channels=7 if "many" in has else 2,
        regularizer=next((name for name in REGULARIZERS if name in has), "tv"),
        bounds=(0.125, 0.75) if "bounded" in has else None,
    )
    if "tgv" in has:  # Its norm is a bound, which an image of one pixel does not come near.
        steps = Plan(structure, Options()).steps
    active = rng.random(structure.batch.size) < 0.8
    relaxation = rng.choice([1.0, 1.8], iterations)
    with vector_bytes(next((int(word) for word in has if word.isdigit()), None)):
        plain, fused = (select_backend(structure, name) for name in ("torch", "numba"))
        expected, actual = (
            run(b, points, steps, active, relaxation, *switches[3:]) for b in (plain, fused)
        )
        torch.testing.assert_close(actual, expected, rtol=0, atol=1000 * torch.finfo(dtype).eps)

        f, g, (x, y) = structure.problem.f, structure.problem.g, points[0]
        point = Point(f.prox(x, 0.5), g.conjugate_prox(y, 1.0))
        expected, actual = (b.sums(point, steps, active)[active] for b in (plain, fused))
    # The plain sums of TGV are in the iterates' precision.
    tolerance = 1e-5 if "tgv" in has and "double" not in has else 1e-10
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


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
    monkeypatch.setattr(tv, "_CACHE_SHARE", 0)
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
        assert max(counts, default=1) == allowed


def test_a_back_end_without_a_kernel_says_so():
    with pytest.raises(ValueError, match="numba back end has no kernel"):
        solve(problems.denoising(np.eye(5), regularizer=TV() + TGV()), backend="numba")
