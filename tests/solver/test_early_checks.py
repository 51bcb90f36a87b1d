"""Stops between two checks, where the gap's trend promises one."""

import numpy as np
import pytest
import torch

from tests.reference import assert_certified, denoising_optimum
from torchpdhg import problems, solve
from torchpdhg._images.denoising.rules import DenoisingRules

IMAGES = np.random.default_rng(0).random((6, 1, 12, 14)) ** np.arange(1, 7).reshape(-1, 1, 1, 1)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_sample_stops_sooner_and_as_it_would_alone(backend, monkeypatch):
    together = solve(problems.denoising(IMAGES, lam=1.0), backend=backend)
    for image, x, iterations in zip(IMAGES, together.x, together.iterations, strict=True):
        alone = solve(problems.denoising(image, lam=1.0), backend=backend)
        assert alone.iterations == iterations
        assert torch.equal(alone.x, x)

    monkeypatch.setattr(DenoisingRules, "gap_order", None)
    regular = solve(problems.denoising(IMAGES, lam=1.0), backend=backend)
    is_sooner = together.iterations < regular.iterations
    assert 0 < is_sooner.sum() < len(IMAGES)
    assert torch.equal(together.x[~is_sooner], regular.x[~is_sooner])
    image = IMAGES[is_sooner.numpy()][0, 0]
    monkeypatch.undo()
    early = solve(problems.denoising(image, lam=1.0), backend=backend)
    assert_certified(early, denoising_optimum(image[None], "l1"), 1e-4)


def test_a_given_spacing_is_kept():
    result = solve(problems.denoising(IMAGES, lam=1.0), check_every=100)
    assert not (result.iterations % 100).any()
