"""What every function promises. A new function is one row of `CASES`."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.reference import minimum
from torchpdhg import functions as F
from torchpdhg._images.bounded import Bounded
from torchpdhg._images.fidelities import fidelity_named

SHAPE = (2, 3)
rng = np.random.default_rng(0)
W, B = rng.uniform(0.5, 2, SHAPE), rng.normal(size=SHAPE)
SIGNS, HOLES = np.sign(B), W * (B > 0)
BOX = F.Box(0.1, 1.2)


def weighted(weights, terms):
    return cp.sum(cp.multiply(weights, terms))


def bounded(name, data):
    return Bounded(fidelity_named(name, 1.0), torch.tensor(HOLES), torch.tensor(data), BOX)


def within_box(x):
    return [x >= BOX.lower, x <= BOX.upper]


# name: (the function, x ↦ its value for CVXPY, or that and its constraints)
CASES = {
    "l1": (F.L1(0.7), lambda x: 0.7 * cp.sum(cp.abs(x))),
    "l1 weighted": (F.L1(HOLES, B), lambda x: weighted(HOLES, cp.abs(x - B))),
    "l21": (F.L21(0.8), lambda x: 0.8 * cp.sum(cp.norm(x, 2, axis=0))),
    "l21 weighted": (F.L21(W[:, :1], B, dim=-1), lambda x: W[:, 0] @ cp.norm(x - B, 2, axis=1)),
    "squared": (F.SquaredL2(W, B), lambda x: weighted(W / 2, cp.square(x - B))),
    "squared with holes": (F.SquaredL2(HOLES), lambda x: weighted(HOLES / 2, cp.square(x))),
    "huber": (F.Huber(HOLES, B, delta=0.7), lambda x: weighted(HOLES / 1.4, cp.huber(x - B, 0.7))),
    "huber of groups": (
        F.Huber(0.8, B, delta=2.0, dim=-1),
        lambda x: 0.2 * cp.sum(cp.huber(cp.norm(x - B, 2, axis=1), 2.0)),
    ),
    "poisson": (F.Poisson(2.0, W), lambda x: 2 * cp.sum(cp.kl_div(W, x))),
    "poisson of no counts": (F.Poisson(W, 0.0), lambda x: (weighted(W, x), [x >= 0])),
    "poisson with holes": (
        F.Poisson(HOLES, W),
        lambda x: weighted(W[B > 0], cp.kl_div(W[B > 0], x[B > 0])),
    ),
    "bounded l1": (
        bounded("l1", B),
        lambda x: (weighted(HOLES, cp.abs(x - B)), within_box(x)),
    ),
    "bounded squared": (
        bounded("l2", B),
        lambda x: (weighted(HOLES / 2, cp.square(x - B)), within_box(x)),
    ),
    "bounded huber": (
        bounded("huber", B),
        lambda x: (weighted(HOLES / 2, cp.huber(x - B)), within_box(x)),
    ),
    "bounded poisson": (
        bounded("poisson", W),
        lambda x: (weighted(HOLES, cp.kl_div(W, x)), within_box(x)),
    ),
    "hinge": (F.Hinge(W, SIGNS), lambda x: weighted(W, cp.pos(1 - cp.multiply(SIGNS, x)))),
    "elastic net": (
        F.ElasticNet(W, HOLES),
        lambda x: weighted(W, cp.abs(x)) + weighted(HOLES / 2, cp.square(x)),
    ),
    "smooth elastic net": (F.ElasticNet(0.0, W), lambda x: weighted(W / 2, cp.square(x))),
    "pinball": (
        F.Pinball(HOLES, B, quantile=0.3),
        lambda x: weighted(HOLES, cp.maximum(0.3 * (B - x), 0.7 * (x - B))),
    ),
    "box": (F.Box(B, B + W), lambda x: (0 * cp.sum(x), [x >= B, x <= B + W])),
    "half line": (F.Box(lower=0), lambda x: (0 * cp.sum(x), [x >= 0])),
    "equality": (F.Equality(B), lambda x: (0 * cp.sum(x), [x == B])),
    "linear": (F.Linear(B), lambda x: weighted(B, x)),
    "zero": (F.Zero(), lambda x: 0 * cp.sum(x)),
    "scaled": (3 * F.L21(offset=B), lambda x: 3 * cp.sum(cp.norm(x - B, 2, axis=0))),
    "translated": (F.Hinge().translated(B), lambda x: cp.sum(cp.pos(1 - x + B))),
    "translated box": (F.Box(upper=0).translated(B), lambda x: (0 * cp.sum(x), [x <= B])),
    "tilted": (F.Linear(B) + F.Box(lower=0), lambda x: (weighted(B, x), [x >= 0])),
    "conjugate": (F.Conjugate(F.L1(W)), lambda x: (0 * cp.sum(x), [cp.abs(x) <= W])),
    "separable sum": (
        F.SeparableSum([F.L21(dim=-1), F.SquaredL2(2.0)], [(2,), (1,)]),
        lambda x: cp.sum(cp.norm(x[:, :2], 2, axis=1)) + cp.sum_squares(x[:, 2]),
    ),
}
every_function = pytest.mark.parametrize("name", CASES)


def statement(name, x):
    stated = CASES[name][1](x)
    return stated if isinstance(stated, tuple) else (stated, [])


def draw(seed, dtype=torch.float64):
    return 2 * torch.randn(SHAPE, generator=torch.Generator().manual_seed(seed), dtype=dtype)


@every_function
def test_prox_and_value_match_clarabel(name):
    h, point, step = CASES[name][0], draw(1), 0.6
    x = cp.Variable(SHAPE)
    value, constraints = statement(name, x)
    optimum = minimum(value + cp.sum_squares(x - point.numpy()) / (2 * step), constraints)
    best = h.prox(point, step)
    assert h(best) + (best - point).square().sum() / (2 * step) == pytest.approx(optimum, abs=1e-6)
    np.testing.assert_allclose(best, x.value, atol=1e-3)


@every_function
def test_conjugate_matches_clarabel(name):
    h = CASES[name][0]
    y = h.conjugate_prox(draw(2), 0.9)
    x = cp.Variable(SHAPE)
    value, constraints = statement(name, x)
    supremum = -minimum(value - weighted(y.numpy(), x), constraints)
    assert h.conjugate(y) == pytest.approx(supremum, abs=1e-6)


@every_function
@given(st.integers(0, 2**31), st.floats(0.01, 100), st.sampled_from([torch.float32, torch.float64]))
def test_moreau_and_fenchel(name, seed, step, dtype):
    h, x = CASES[name][0], draw(seed, dtype)
    before, tolerance = x.clone(), 200 * torch.finfo(dtype).eps * max(step, 1 / step)
    primal, dual = h.prox(x, step), h.conjugate_prox(x / step, 1 / step)
    assert primal.dtype == dual.dtype == dtype
    assert torch.equal(x, before)
    torch.testing.assert_close(primal + step * dual, x, atol=tolerance, rtol=0)
    pairing = float((primal * dual).sum())
    assert float(h(primal) + h.conjugate(dual)) == pytest.approx(pairing, abs=10 * tolerance)


@every_function
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_prox_test_passes(name, dtype):
    for size in 0.0, 1.0, 50.0:
        F.prox_test(CASES[name][0], size * draw(8, dtype))


@pytest.mark.parametrize("name", [name for name, (h, _) in CASES.items() if h.elementwise])
def test_elementwise_functions_take_a_step_per_entry(name):
    h, x, steps = CASES[name][0], draw(3), torch.tensor(W)
    for prox in h.prox, h.conjugate_prox:
        together = prox(x, steps)
        for index in np.ndindex(SHAPE):
            assert together[index] == pytest.approx(float(prox(x, float(W[index]))[index]))


@every_function
def test_terms_keep_a_batch_axis(name):
    h = CASES[name][0]
    if 0 in getattr(getattr(h, "inner", h), "dim", ()):
        pytest.skip("its groups are counted from the first axis")
    batch = torch.stack([h.prox(draw(seed), 1.0) for seed in (4, 5)])
    expected = torch.stack([h(sample) for sample in batch])
    torch.testing.assert_close(h.terms(batch).flatten(1).sum(1), expected)


@pytest.mark.parametrize("name", [name for name, (h, _) in CASES.items() if h.lipschitz < np.inf])
def test_gradient_matches_autograd(name):
    h, x = CASES[name][0], draw(6)
    torch.testing.assert_close(h.gradient(x), F.Function.gradient(h, x))


@pytest.mark.parametrize("kind", [F.L1, F.Huber, F.Pinball])
def test_prox_of_no_weight_passes_the_whole_gradient(kind):
    x = draw(7).requires_grad_()
    kind(HOLES * 0, B).prox(x, 0.5).sum().backward()
    torch.testing.assert_close(x.grad, torch.ones_like(x))
