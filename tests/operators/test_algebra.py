import numpy as np
import pytest
import torch

from torchpdhg import operators as ops


class Shift(ops.LinearOperator):
    def __init__(self, in_shape, out_shape, axis):
        super().__init__(in_shape, out_shape)
        self.axis = axis

    def _apply(self, x):
        return x.roll(1, self.axis)

    def _adjoint(self, y):
        return y.roll(-1, self.axis)


def test_a_subclass_needs_only_its_two_products():
    A = Shift(4, 4, axis=-1)
    assert ops.dot_test(A) < 1e-12
    assert A.norm() == pytest.approx(1)


@pytest.mark.parametrize("size", [2, 300])
def test_estimated_norms_are_safe_for_every_rotation(size):
    singular_values = torch.full((size,), 0.9, dtype=torch.float64)
    singular_values[0] = 1
    for seed in range(200 if size == 2 else 20):
        axis = torch.randn(size, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        axis /= axis.norm()
        A = ops.Custom(lambda x, u=axis: singular_values * (x - 2 * u * (u @ x)), size)
        assert 1 <= A.norm() <= 1.021


def test_nothing_draws_from_the_global_generator():
    state = torch.get_rng_state()
    A = ops.Custom(lambda x: x.cumsum(0), 100)
    A.norm()
    ops.dot_test(A)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("size", [4, 100_000])
def test_dot_test_catches_an_adjoint_that_is_one_percent_off(size):
    with pytest.raises(ValueError, match="fails the dot test"):
        ops.dot_test(ops.Custom(lambda x: x, size, adjoint=lambda y: 1.01 * y))


def test_a_module_keeps_its_precision_and_works_in_inference_mode():
    layer = torch.nn.Linear(3, 2, bias=False)
    A, y = ops.Custom(layer, 3), torch.ones(2, dtype=torch.float64)
    with torch.inference_mode():
        torch.testing.assert_close(A.adjoint(y.clone()), layer.weight.sum(0).double())
    assert layer.weight.grad is None


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ops.Gradient((4, 4))(torch.ones(4, 5)), r"end in \(4, 4\), not \(4, 5\)"),
        (lambda: ops.Gradient((4, 4), spacing=(1, 0)), "spacing must be"),
        (lambda: ops.Gradient((2, 2, 2, 2)), "spatial_dims must be"),
        (lambda: ops.Identity(3) @ ops.Identity(4), "shapes do not meet"),
        (lambda: ops.Identity(3) + ops.Identity(4), "shapes differ"),
        (lambda: ops.Stack([ops.Identity(3), ops.Identity(4)]), "one input shape"),
        (lambda: ops.Matrix(np.ones(3)), "two axes"),
        (lambda: ops.Matrix(np.array([[np.nan]])), "NaN"),
        (lambda: ops.Custom(lambda x: x + 1, 3), "not linear"),
        (lambda: ops.Custom(torch.square, 3), "not linear"),
        (lambda: ops.Custom(torch.tanh, 300), "not linear"),
        (lambda: ops.dot_test(Shift(4, 4, axis=0)), "count its axes from the end"),
        (lambda: ops.dot_test(Shift(4, 5, axis=-1)), "shapes that it declares"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("shape", [(4.5, 4), -1, 2.5])
def test_a_shape_is_never_rounded(shape):
    with pytest.raises(ValueError, match="whole numbers"):
        ops.Identity(shape)
