"""The check of a user's function finds the usual slips. The contract test runs it on ours."""

import math

import pytest
import torch

from torchpdhg import functions as F


def absolute(x):
    return x.abs().sum()


def shrink(x, step):
    return x - x.clamp(-step, step)


def ball(radius):
    return lambda x: torch.where(x.norm() <= radius * (1 + 1e-6), 0.0, math.inf)


def project(x, step):
    return x / x.norm().clamp(min=1)


class WrongDual(F.L1):
    def conjugate_prox(self, y, step):
        return y.clamp(-step, step)


SLIPS = {
    "no step": (F.Custom(absolute, lambda x, _: shrink(x, 1.0)), "does not minimise"),
    "5% too far": (F.Custom(absolute, lambda x, s: shrink(x, 1.05 * s)), "does not minimise"),
    "no half": (F.Custom(lambda x: x.square().sum(), lambda x, s: x / (1 + s)), "not minimise"),
    "hard threshold": (F.Custom(absolute, lambda x, s: x * (x.abs() > s)), "does not minimise"),
    "another norm": (F.Custom(torch.norm, shrink), "does not minimise"),
    "small ball": (F.Custom(ball(1.1), project), "does not minimise"),
    "large ball": (F.Custom(ball(0.9), project), "not finite"),
    "in place": (F.Custom(absolute, lambda x, s: x.sub_(x.clamp(-s, s))), "changes its argument"),
    "conjugate": (F.Custom(ball(1), project, conjugate=absolute), "Fenchel"),
    "conjugate prox": (WrongDual(), "Moreau"),
}


@pytest.mark.parametrize("name", SLIPS)
@pytest.mark.parametrize("size", [5, 1000])
def test_slips_are_found(name, size):
    h, words = SLIPS[name]
    with pytest.raises(ValueError, match=words):
        F.prox_test(h, torch.ones(size, dtype=torch.float64))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_right_functions_pass(dtype):
    for h in F.Custom(absolute, shrink), F.Custom(ball(1), project, conjugate=torch.norm):
        assert F.prox_test(h, torch.ones(20, dtype=dtype)) < 100 * torch.finfo(dtype).eps
