"""What every regulariser promises, against Clarabel. A new one is one row of `CASES`."""

import copy
import functools
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests import imaging_reference as known
from tests.reference import camera, difference_matrices, minimum
from torchpdhg import denoise, nn, problems, restore, solve
from torchpdhg import functions as F
from torchpdhg import operators as ops
from torchpdhg import regularizers as R
from torchpdhg.imaging import denoise_with_result, restore_with_result

SIZE, CHANNELS = (4, 5), 3
PIXELS, rng = math.prod(SIZE), np.random.default_rng(0)
IMAGE = 0.2 + 0.5 * camera(16)[3:7, 5:10] + 0.15 * rng.random((CHANNELS, *SIZE))
MAP, KEPT = rng.uniform(0.5, 1.5, SIZE) * (rng.random(SIZE) > 0.15), rng.random(SIZE) > 0.2
KERNEL, LAPLACIAN = rng.random((2, 3)) / 3, np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])
GUIDE = rng.random((2, *SIZE))
D = [matrix.toarray() for matrix in difference_matrices(SIZE)]


def norms(planes):
    """Each plane is (channels, pixels). Add up each channel's Euclidean norm over the planes."""
    return sum(cp.norm(cp.vstack([p[c] for p in planes]), 2, axis=0) for c in range(CHANNELS))


def differences(x):
    return [x @ matrix.T for matrix in D]


def tv(x):
    return norms(differences(x))


def huber_tv(x, delta):
    lengths = (cp.norm(cp.vstack(differences(x[c])), 2, axis=0) for c in range(CHANNELS))
    return sum(cp.huber(length, delta) / (2 * delta) for length in lengths)


def tgv(x, ratio):
    both = cp.hstack([x, cp.Variable((CHANNELS, 2 * PIXELS))])
    orders = known.second_order(SIZE, ratio=ratio)
    return sum(norms([both @ matrix.T for matrix in order]) for order in orders)


def nuclear_tv(x):
    down, across = differences(x)
    return cp.hstack([cp.normNuc(cp.vstack([down[:, i], across[:, i]])) for i in range(PIXELS)])


def directional_tv(x, guide, eta, gamma):
    edges = np.stack(differences(guide.reshape(-1, PIXELS)))
    squares = (edges**2).sum((0, 1))
    xi = edges / np.sqrt(squares + eta**2 * squares.max())
    P, Dx = np.eye(2)[..., None] - gamma * np.einsum("jcp,kcp->jkp", xi, xi), differences(x)
    return norms([sum(cp.multiply(P[j, k][None], Dx[k]) for k in (0, 1)) for j in (0, 1)])


class LargestDifference(R.Regularizer):
    """A user's own, from a function that knows nothing of weights: Σ max(|∂₁x|, |∂₂x|)."""

    class Function(F.Function):
        def value(self, x):
            return x.abs().amax(-3, keepdim=True)

        def conjugate(self, y):
            return torch.where(y.abs().sum(-3, keepdim=True) <= 1 + 1e-6, 0.0, torch.inf)

        def conjugate_prox(self, y, step):
            size = y.abs()
            both, one = (size.sum(-3, keepdim=True) - 1) / 2, size.amax(-3, keepdim=True) - 1
            threshold = torch.maximum(both, one).clamp(min=0)
            return y - y.clamp(-threshold, threshold)

        def prox(self, x, step):
            return x - step * self.conjugate_prox(x / step, 1 / step)

    def function(self, grid):
        return self.Function()


class SmoothTV(R.TV):
    """A subclass that is not what its base is, which no kernel and no certificate may assume."""

    def function(self, grid):
        return F.SquaredL2(8.0)


# name: (the regulariser, x of shape (channels, pixels) ↦ its terms at each pixel, for CVXPY)
CASES = {
    "tv": (R.TV(), tv),
    "anisotropic": (R.AnisotropicTV(), lambda x: sum(norms([d]) for d in differences(x))),
    "huber": (R.HuberTV(0.05), lambda x: huber_tv(x, 0.05)),
    "tgv": (R.TGV(1.1), lambda x: tgv(x, 1.1)),
    "nuclear": (R.NuclearTV(), nuclear_tv),
    "directional": (R.DirectionalTV(GUIDE, 0.2, 0.8), lambda x: directional_tv(x, GUIDE, 0.2, 0.8)),
    "wavelet": (R.Wavelet("db2", 2), lambda x: norms([x @ known.wavelet(SIZE, "db2", 2).T])),
    "custom": (
        R.Custom(F.L1(0.5), ops.Convolution(LAPLACIAN, SIZE)),
        lambda x: 0.5 * norms([x @ known.convolution(LAPLACIAN, SIZE, "reflect").T]),
    ),
    "custom of the pixels": (R.Custom(F.L1().translated(0.4)), lambda x: norms([x - 0.4])),
    "custom across channels": (
        R.Custom(F.L21(dim=-3), ops.Custom(lambda x: x.diff(dim=0), (CHANNELS, *SIZE))),
        lambda x: cp.norm(x[1:] - x[:-1], 2, axis=0),
    ),
    "multiple": (0.5 * R.TV(), lambda x: 0.5 * tv(x)),
    "sum": (R.TV() * 0.3 + R.HuberTV(0.1), lambda x: 0.3 * tv(x) + huber_tv(x, 0.1)),
    "sum with fields": (
        0.5 * (R.TV() + R.TGV(1.5)),
        lambda x: 0.5 * (tv(x) + tgv(x, 1.5)),
    ),
    "own": (
        LargestDifference(),
        lambda x: cp.sum(cp.maximum(*map(cp.abs, differences(x))), axis=0),
    ),
    "subclass": (SmoothTV(), lambda x: 4 * cp.sum(sum(map(cp.square, differences(x))), axis=0)),
}
MISFITS = {
    "l2": lambda fit, data: cp.square(fit - data) / 2,
    "l1": lambda fit, data: cp.abs(fit - data),
    "huber": lambda fit, data: cp.huber(fit - data, 0.05) / 0.1,
    "poisson": lambda fit, data: cp.kl_div(data, fit),
}
WEIGHTS = {"l2": 0.03, "l1": 0.45, "huber": 0.3, "poisson": 0.08}
BLUR = ops.Convolution(KERNEL, SIZE, "circular")
BLUR_MATRIX = known.convolution(KERNEL, SIZE, "circular")
every_case = pytest.mark.parametrize("name", CASES)


def optimum(name, weight, fidelity="l2", K=None, mask=True, bounds=(None, None)):
    """Return the least objective, and the image that has it."""
    x, data = cp.Variable((CHANNELS, PIXELS)), IMAGE.reshape(CHANNELS, -1)
    counted = np.broadcast_to(mask, SIZE).ravel().nonzero()[0]
    fit = x if K is None else x @ K.T
    misfit = cp.sum(MISFITS[fidelity](fit[:, counted], data[:, counted]))
    penalty = cp.sum(cp.multiply(np.broadcast_to(weight, SIZE).ravel(), CASES[name][1](x)))
    limits = [] if bounds[0] is None else [x >= bounds[0]]
    limits += [] if bounds[1] is None else [x <= bounds[1]]
    return minimum(misfit + penalty, limits), x.value.reshape(IMAGE.shape)


@functools.cache
def denoised_optimum(name, fidelity):
    return optimum(name, WEIGHTS[fidelity], fidelity)


@functools.cache
def deblurred_optimum(name, bounds):
    return optimum(name, 0.02, K=BLUR_MATRIX, bounds=bounds)


def rof(name):
    return denoised_optimum(name, "l2")[1]


def assert_optimal(result, least, tol=1e-6):
    """Clarabel is good to about 1e-6 of the objective on these cones."""
    objective, gap = float(result.objective), float(result.gap)
    assert result.converged
    assert objective == pytest.approx(least, rel=max(tol, 1e-5))
    assert objective * (1 - gap) <= least * (1 + 2e-6)
    assert gap <= tol


@every_case
def test_the_value_is_its_formula(name):
    regularizer, formula = CASES[name]
    x = cp.Variable((CHANNELS, PIXELS))
    expected = minimum(cp.sum(formula(x)), [x == IMAGE.reshape(CHANNELS, -1)])
    batch = torch.tensor(np.stack([IMAGE, IMAGE[::-1].copy()]))
    within = 1e-3 if "TGV" in repr(regularizer) else 1e-6
    assert regularizer(batch).shape == (2,)
    assert float(regularizer(batch)[0]) == pytest.approx(expected, rel=within)
    channels_last = regularizer(np.moveaxis(IMAGE, 0, -1), channel_axis=-1)
    assert channels_last == pytest.approx(expected, rel=within)


@every_case
def test_the_value_is_a_loss_with_a_subgradient_also_where_the_image_is_flat(name):
    regularizer, flat = CASES[name][0], np.full_like(IMAGE, 0.4)
    for image in IMAGE, np.where(KEPT, 0.4, IMAGE), flat:
        x = torch.tensor(image, requires_grad=True)
        (gradient,) = torch.autograd.grad(value := regularizer(x), x)
        moves = torch.tensor(np.stack([flat - image, image - flat, IMAGE[::-1] - image])) / 4
        gains = regularizer(x.detach() + moves) - value.detach()
        assert ((moves * gradient).sum((1, 2, 3)) <= gains + 2e-3 * value.detach() + 1e-9).all()


@every_case
@pytest.mark.parametrize("fidelity", MISFITS)
def test_denoise(name, fidelity):
    model = dict(fidelity=fidelity, regularizer=CASES[name][0], tol=1e-6)
    _, result = denoise_with_result(IMAGE, WEIGHTS[fidelity], **model)
    assert_optimal(result, denoised_optimum(name, fidelity)[0])


@every_case
def test_denoise_in_float32_with_a_map_of_weights_and_one_bound(name):
    model = dict(fidelity="huber", bounds=(0.45, None))
    image, weight = np.float32(IMAGE), 0.3 * MAP
    _, result = denoise_with_result(image, weight, regularizer=CASES[name][0], **model)
    if name == "wavelet":  # A coefficient's weight is the map's mean around it.
        weight = (
            CASES[name][0].operator(R.Grid(ops.Gradient(SIZE))).local_means(torch.tensor(weight))
        )
    assert_optimal(result, optimum(name, weight, **model)[0], tol=1e-4)


@every_case
def test_denoise_with_holes(name):
    regularizer = CASES[name][0]
    options = dict(fidelity="l2", regularizer=regularizer, mask=KEPT, tol=1e-6)
    _, result = denoise_with_result(np.where(KEPT, IMAGE, np.nan), 0.03, **options)
    assert_optimal(result, optimum(name, 0.03, mask=KEPT)[0])


@every_case
@pytest.mark.parametrize("bounds", [(None, None), (0.4, 0.8)])
def test_restore(name, bounds):
    options = dict(regularizer=CASES[name][0], bounds=bounds, tol=1e-6)
    _, result = restore_with_result(IMAGE, BLUR, 0.02, **options)
    assert_optimal(result, deblurred_optimum(name, bounds)[0])


@every_case
@pytest.mark.parametrize("fidelity", ["l1", "l2"])
def test_no_gap_is_ever_below_the_true_error(name, fidelity):
    model, weight = dict(fidelity=fidelity, regularizer=CASES[name][0]), 2 * WEIGHTS[fidelity]
    problem = problems.denoising(np.float32(IMAGE), weight, **model)
    history = solve(problem, tol=0, max_iter=90, check_every=3).history
    bounds = history.objective * (1 - history.gap)
    assert (bounds <= optimum(name, weight, fidelity)[0] * (1 + 2e-6)).all()


@every_case
def test_a_constant_image_is_taken_for_the_solution_only_if_it_is(name):
    x, data = cp.Variable((CHANNELS, PIXELS)), np.full(IMAGE.shape, 0.7)
    minimum(cp.sum_squares(x - 0.7) / 2 + 0.03 * cp.sum(CASES[name][1](x)))
    found = denoise(data, 0.03, fidelity="l2", regularizer=CASES[name][0])
    np.testing.assert_allclose(found.reshape(x.shape), x.value, atol=2e-3)


@every_case
@pytest.mark.parametrize("unroll", [None, 20])
def test_the_layer_and_its_gradients(name, unroll, device):
    options = dict(regularizer=CASES[name][0], unroll=unroll, tol=1e-6)
    layer = nn.TVDenoise(torch.tensor(WEIGHTS["l2"]).double(), "l2", True, **options).to(device)
    if name == "custom across channels" and device.type != "cpu":
        pytest.skip("its operator was made for the CPU")
    image = torch.tensor(IMAGE, device=device, requires_grad=True)
    denoised = layer(image)
    if unroll is None:
        np.testing.assert_allclose(denoised.detach().cpu(), rof(name), atol=1e-3)

    # The loss's change as image and weight move together, from a solve that needs no gradient.
    cotangent, direction = torch.tensor(np.random.default_rng(1).normal(size=(2, *IMAGE.shape)))
    in_image, in_log = torch.autograd.grad(
        denoised, [image, layer.log_weight], cotangent.to(device)
    )
    slope = float((in_image.cpu() * direction).sum() + 20 * in_log)
    steps = 1e-5, -1e-5
    ends = denoise(
        torch.stack([torch.tensor(IMAGE) + step * direction for step in steps]),
        [WEIGHTS["l2"] * math.exp(20 * step) for step in steps],
        fidelity="l2",
        **options | dict(tol=1e-11),
    )
    assert slope == pytest.approx(float(((ends[0] - ends[1]) * cotangent).sum() / 2e-5), rel=0.02)


@every_case
def test_the_unrolled_layer_approaches_the_optimum(name):
    layer = nn.TVDenoise(WEIGHTS["l2"], "l2", regularizer=CASES[name][0], unroll=250)
    np.testing.assert_allclose(layer(torch.tensor(IMAGE)), rof(name), atol=1e-3)


@every_case
def test_unrolled_restoration_approaches_the_optimum(name):
    options = dict(regularizer=CASES[name][0], bounds=(0.4, 0.8))
    expected = deblurred_optimum(name, options["bounds"])[1]
    np.testing.assert_allclose(
        restore(IMAGE, BLUR, 0.02, unroll=200, **options), expected, atol=0.01
    )


@every_case
def test_samples_are_independent(name):
    images, options = np.stack([IMAGE, IMAGE**2]), dict(fidelity="l2", regularizer=CASES[name][0])
    together = denoise(images, [0.01, 0.05], **options)
    np.testing.assert_allclose(together[1], denoise(images[1], 0.05, **options), atol=1e-9)


@every_case
def test_the_kernels_give_the_plain_iterates_or_decline(name):
    problem = problems.restoration(IMAGE, BLUR, 0.02, regularizer=CASES[name][0])
    plain, chosen = (solve(problem, tol=0, max_iter=15, backend=b) for b in ("torch", "auto"))
    torch.testing.assert_close(chosen.x, plain.x, rtol=0, atol=1e-10)
    assert (chosen.backend == "numba") == (
        name in ("tv", "anisotropic", "huber", "tgv", "multiple")
    )


@every_case
def test_it_can_be_copied_and_sent_to_a_worker(name):
    regularizer = CASES[name][0]
    twin = copy.deepcopy(regularizer)
    if name not in ("custom across channels", "own", "subclass"):  # Those are local to this file.
        twin = pickle.loads(pickle.dumps(twin))
    assert twin(IMAGE) == regularizer(IMAGE)
