import math

import numpy as np
import pytest
import torch

from torchpdhg import functions as F


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: F.L1(-1), ValueError, "weight must not be negative"),
        (lambda: F.L21(torch.tensor([1.0, math.nan])), ValueError, "weight holds NaN"),
        (lambda: F.SquaredL2(offset=np.array([math.inf])), ValueError, "offset holds NaN"),
        (lambda: F.L1(offset=np.array([1j])), TypeError, "complex"),
        (lambda: F.Linear("one"), TypeError, "must hold numbers"),
        (lambda: F.Hinge(labels=[0, 1]), ValueError, "-1 or 1"),
        (lambda: (2 * F.L21()).check_shape((3, 2, 8, 8)), ValueError, "dim=-3 with images"),
        (lambda: F.Box(1, 0), ValueError, "box is empty"),
        (lambda: F.Box(lower=math.inf), ValueError, "box is empty"),
        (lambda: -1 * F.L1(), ValueError, "must be positive"),
        (lambda: F.Custom(sum, lambda x, _: x[0]).prox(torch.ones(2), 1), TypeError, "shape"),
        (lambda: F.L1() + F.L21(), TypeError, "has no prox"),
        (lambda: F.SeparableSum([F.L1()], [2, 3]), ValueError, "one shape for each"),
        (lambda: F.L21(torch.ones(2, 3)).check_shape((2, 3)), ValueError, "one weight per group"),
        (lambda: F.L21(dim=2).check_shape((2, 3)), ValueError, "dim="),
        (lambda: F.Huber(dim=2).check_shape((2, 3)), ValueError, "Huber has dim="),
        (lambda: F.Equality([1, 2]).check_shape((3,)), ValueError, "offset of Equality"),
        (lambda: F.Pinball([1, 2]).check_shape((3,)), ValueError, "weight of Pinball"),
        (lambda: F.Poisson(counts=[1, 2]).check_shape((3,)), ValueError, "counts of Poisson"),
        (lambda: F.L1() * torch.ones(2), TypeError, "one number"),
        (lambda: F.Conjugate(abs), TypeError, "functions.Custom"),
        (lambda: F.Custom(3.0), TypeError, "callables"),
        (
            lambda: F.SeparableSum([F.Custom(torch.sum)], [3]).terms(torch.ones(2, 3)),
            ValueError,
            "one value per sample",
        ),
    ],
)
def test_bad_parameters_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_values_outside_the_domain_are_infinite():
    assert F.Box(0, 1)(torch.tensor([0.5, 1.001])) == math.inf
    assert F.L1(2.0).conjugate(torch.tensor([2.001])) == math.inf
    assert F.Hinge().conjugate(torch.tensor([0.001])) == math.inf
    assert F.Box(lower=0).conjugate(torch.tensor([1e-9])) == math.inf


def test_a_far_offset_costs_the_l1_prox_no_precision():
    x = torch.tensor([0.1234567])
    assert F.L1(offset=1e6).prox(x, 0.25) == x + 0.25
