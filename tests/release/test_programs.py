"""Code and networks written against release 0.1.0 give the answers that they gave."""

import pickle

import pytest
import torch

import torchpdhg
from torchpdhg import functions as F
from torchpdhg import operators as ops

IMAGE = (torch.arange(48.0, dtype=torch.float64).reshape(6, 8) ** 2 % 17 + 1) / 18
BLUR = ops.Convolution(ops.gaussian_kernel(0.5), (6, 8))


class Doubled(ops.LinearOperator):
    def __init__(self):
        super().__init__(in_shape=3, out_shape=3)

    def _apply(self, x):
        return 2 * x

    def _adjoint(self, y):
        return 2 * y

    def _norm(self):
        return 2.5


class HalfSquare(F.Function):
    elementwise = True
    lipschitz = 1.0

    def __init__(self):
        self.called = set()

    def value(self, x):
        return x.square().sum(-1) / 2

    def prox(self, x, step):
        return x / (1 + step)

    def conjugate(self, y):
        return self.value(y)

    def conjugate_prox(self, y, step):
        self.called.add("conjugate_prox")
        return self.prox(y, step)


def test_the_hooks_of_a_subclass_are_used():
    # min ½‖x − b‖² + ½‖x‖² + ½‖2x‖² is at b/6.
    b, g = torch.tensor([6.0, -12.0, 3.0], dtype=torch.float64), HalfSquare()
    problem = torchpdhg.Problem(F.SquaredL2(offset=b), g, Doubled(), f2=HalfSquare())
    result = torchpdhg.solve(problem, tol=1e-10)
    torch.testing.assert_close(result.x, b / 6, rtol=1e-4, atol=0)
    assert (problem.A.norm(), g.called, bool(result.gap <= 1e-10)) == (
        2.5,
        {"conjugate_prox"},
        True,
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (dict(), 13.73604114211),
        (dict(weight=0.1, fidelity="l2", regularizer="anisotropic_tv"), 14.71950582860),
        (dict(lam=3.0, fidelity="huber", regularizer="huber_tv", mask=IMAGE > 0.1), 17.07358932517),
        (
            dict(weight=0.1, fidelity="poisson", regularizer="tgv", bounds=(0.2, 0.8)),
            15.32230645732,
        ),
        (dict(weight=0.05, operator=BLUR), 16.75985695341),
        (dict(weight=0.05, operator=BLUR, fidelity="l1", regularizer="tgv"), 22.25845603688),
    ],
)
def test_unrolled_iterations_are_the_function_that_a_network_was_trained_with(options, expected):
    """Unlike a solution, they depend on the start and the steps. The values are the release's."""
    call = torchpdhg.restore if "operator" in options else torchpdhg.denoise
    found = (call(IMAGE, unroll=7, **options) * IMAGE).sum()
    assert float(found) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("solver._result", "History Result Status"),
        ("imaging._result", "ImageResult"),
        ("nn._denoise", "TVDenoise"),
        ("transforms._denoise", "TVDenoise"),
        ("operators._algebra", "Identity Product Scaled Stack Sum Transposed"),
        ("functions._calculus", "Conjugate Scaled Tilted Translated"),
        ("linear_model._regressors", "ElasticNet Lasso QuantileRegressor Ridge"),
        ("linear_model._svc", "SparseSVC"),
    ],
)
def test_pickled_results_and_models_find_their_classes(module, names):
    for name in names.split():
        assert pickle.loads(f"ctorchpdhg.{module}\n{name}\n.".encode()).__name__ == name


def test_a_tensor_subclass_survives_a_differentiated_call():
    class Tagged(torch.Tensor):
        pass

    assert type(torchpdhg.denoise(IMAGE.as_subclass(Tagged).requires_grad_(), 0.3)) is Tagged
