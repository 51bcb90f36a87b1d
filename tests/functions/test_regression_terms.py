"""The pinball loss and the elastic net, against values worked out on paper."""

import math

import pytest
import torch

from torchpdhg.functions import ElasticNet, Pinball


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_pinball():
    h = Pinball(4.0, offset=1.0, quantile=0.75)  # slopes −3 and 1
    assert h.terms(vector(-1, 1, 4)).tolist() == [6, 0, 3]
    assert h.prox(vector(-5, -1, 1.5, 4), 1.0).tolist() == [-2, 1, 1, 3]
    assert h.conjugate_terms(vector(-4, -3, 0.5, 2)).tolist() == [math.inf, -3, 0.5, math.inf]
    with pytest.raises(ValueError, match="quantile"):
        Pinball(quantile=1.5)


def test_elastic_net():
    h = ElasticNet(1.0, vector(2, 2, 0, 0))
    assert h.terms(vector(-3, 0, 2, 0)).tolist() == [12, 0, 2, 0]
    assert h.prox(vector(-7, 0.5, 3, -1), 1.0).tolist() == [-2, 0, 2, 0]
    assert h.conjugate_terms(vector(-5, 1, 1, 2)).tolist() == [4, 0, 0, math.inf]


@pytest.mark.parametrize(
    "h", [Pinball(2.0, 0.5, quantile=0.3), ElasticNet(0.7, 1.5), ElasticNet(0.7, 0.0)]
)
def test_moreaus_identity_and_fenchels_equality(h):
    v = torch.linspace(-4, 4, 33, dtype=torch.float64)
    x, y = h.prox(v, 0.5), h.conjugate_prox(2 * v, 2.0)
    torch.testing.assert_close(x + y / 2, v)
    torch.testing.assert_close(h.terms(x) + h.conjugate_terms(y), x * y)
