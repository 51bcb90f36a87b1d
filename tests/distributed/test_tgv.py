"""TGV in slabs, whose proof is its own."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.distributed.cases import MASK, VOLUME
from tests.imaging_reference import restoration_optimum, second_order
from torchpdhg import distributed
from torchpdhg._images.reading import read_denoising
from torchpdhg._images.slabs import tgv_bound, tiles
from torchpdhg._images.solving import build
from torchpdhg.regularizers import TGV

PICTURE = VOLUME[:, 0]


def solve(image, weight=0.3, regularizer="tgv", **arguments):
    out = np.zeros_like(image)
    return out, distributed.denoise(image, out, weight, regularizer=regularizer, **arguments)


@pytest.mark.parametrize(
    ("image", "model", "arguments"),
    [
        (VOLUME[:5, :4, :6], dict(fidelity="l2"), dict(spatial_dims=3)),
        (PICTURE, dict(fidelity="l1"), {}),
        (PICTURE, dict(fidelity="huber", bounds=(0.5, None)), dict(backend="torch")),
        (np.round(PICTURE), dict(fidelity="poisson"), {}),
        (VOLUME[:2, :7], dict(fidelity="l2"), dict(joint_channels=True)),
        (PICTURE.ravel(), dict(fidelity="l2"), dict(spatial_dims=1)),
    ],
    ids=["volume", "l1", "bounded", "counts", "joint", "signal"],
)
def test_the_gap_covers_the_error_that_clarabel_finds(image, model, arguments, visit):
    shape = image.shape[-arguments.get("spatial_dims", 2) :]
    K = np.eye(math.prod(shape))
    optimum = restoration_optimum(K, image, 0.3, shape, regularizer="tgv", **model)
    visit(20, 3) if image.ndim == 1 else visit(4, 3)
    for limit, widest in (40, 0.5), (5000, 1e-4):
        result = solve(image, max_iter=limit, **model, **arguments)[1]
        assert -1e-7 <= 1 - optimum / result.objective <= result.gap + 1e-7
        assert result.gap <= widest
    assert result.converged


@pytest.mark.parametrize("bounds", [(None, None), (0, 3)])
def test_a_mask_leaves_a_gap_only_within_bounds(bounds):
    mask, model = MASK[:, 0], dict(fidelity="l2", bounds=bounds)
    K = np.eye(mask.size)[mask.ravel()]
    optimum = restoration_optimum(K, PICTURE[mask], 0.3, mask.shape, regularizer="tgv", **model)
    result = solve(PICTURE, mask=mask, **model)[1]
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.gap.isinf() if bounds[0] is None else result.gap <= 1e-4


@pytest.mark.parametrize("shape", [(7,), (5, 6), (2, 4), (4, 1), (3, 4, 5), (3, 1, 2)])
def test_any_q_is_completed_to_meet_the_equations(shape):
    dims, spacing = len(shape), (0.5, 2.0, 3.0)[: len(shape)]
    options = dict(regularizer=TGV(1.5), spatial_dims=dims, spacing=spacing)
    problem = build(read_denoising(np.zeros(shape), 1.0, **options))
    y = torch.from_numpy(np.random.default_rng(0).normal(size=problem.dual_shape))
    box = [range(length) for length in shape]
    z = tgv_bound._completed(tiles.Tile(problem, y, box, box, shape), y).z
    first, second = second_order(shape, spacing, 1.5)
    image, *fields = (sparse.vstack(first + second).T @ y.numpy().ravel()).reshape(-1, *shape)
    assert z.abs().max() > 0.1
    np.testing.assert_allclose(image, -z, atol=1e-12)
    np.testing.assert_allclose(fields, 0, atol=1e-12)


@pytest.mark.parametrize(("layout", "edge"), [((1, 1), 4), ((7, 2), 3)])
def test_any_windows_and_tiles_give_the_same_iterates_and_gap(layout, edge, visit, monkeypatch):
    arguments = dict(spatial_dims=3, spacing=(2, 1, 0.7), fidelity="l2", tol=0, max_iter=10)
    whole = solve(VOLUME, 0.1, **arguments)[1]
    visit(*layout)
    monkeypatch.setattr(tiles, "_SMALLEST", 1)
    monkeypatch.setattr(tiles, "_SHORTEST_EDGE", edge)
    visited = solve(VOLUME, 0.1, **arguments)[1]
    assert torch.equal(visited.x, whole.x)
    assert torch.equal(visited.y, whole.y)
    assert whole.gap < 1
    for measure in "objective", "gap", "residual":
        assert getattr(visited, measure) == pytest.approx(float(getattr(whole, measure)), rel=1e-9)


def test_a_sample_stops_where_it_would_alone():
    batch = np.stack([PICTURE, PICTURE / 20])[:, None]
    out, result = solve(batch, fidelity="l2")
    assert result.iterations[0] != result.iterations[1]
    for image, together in zip(batch, out, strict=True):
        np.testing.assert_array_equal(solve(image, fidelity="l2")[0], together)


def test_a_ramp_is_kept_although_its_optimum_is_zero():
    ramp = np.float32(np.add.outer(np.arange(12), np.arange(15)) / 25)
    out, result = solve(ramp, 0.1, fidelity="l2", max_iter=5000)
    assert result.converged
    np.testing.assert_allclose(out, ramp, atol=1e-5)
