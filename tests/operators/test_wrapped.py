"""Operators in the states that a training loop leaves them in."""

import copy

import pytest
import torch
from scipy.sparse.linalg import LinearOperator

from torchpdhg import operators

SHAPE = (1, 5, 6)


def draw(shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def convolution():
    module = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)
    module.load_state_dict({"weight": draw((1, 1, 3, 3))})
    return module


@pytest.mark.parametrize("in_place", [True, False])
def test_a_wrapped_module_may_be_trained_between_uses(in_place):
    module, y = convolution(), draw(SHAPE)
    A = 2 * operators.Custom(module, SHAPE)
    norm, pulled = A.norm(), A.adjoint(y)
    if in_place:
        module.load_state_dict({"weight": 3 * module.weight.detach()})
    else:
        module.weight.data = 3 * module.weight.data
    assert A.norm() == pytest.approx(3 * norm, rel=1e-5)
    torch.testing.assert_close(A.adjoint(y), 3 * pulled)
    torch.testing.assert_close(copy.deepcopy(A).adjoint(y), 3 * pulled)


@pytest.mark.parametrize(
    "A", [operators.Custom(convolution(), SHAPE), operators.Radon((6, 6), [0.0, 50.0])]
)
def test_autocast_changes_no_product(A):
    x = draw(A.in_shape)
    with torch.autocast("cpu"):
        operators.dot_test(A)
        inside = A(x)
    assert torch.equal(inside, A(x))


@pytest.mark.parametrize("convert", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_a_tensor_is_a_matrix(convert):
    matrix, x = draw((4, 30)), draw(SHAPE)
    A = operators.Custom(convert(matrix), SHAPE)
    torch.testing.assert_close(A(x), matrix @ x.flatten())
    torch.testing.assert_close(A.adjoint(matrix[:, 0]), (matrix[:, 0] @ matrix).reshape(SHAPE))


def test_an_adjoint_may_be_given_beside_a_scipy_operator():
    double = LinearOperator((3, 3), matvec=lambda x: 2 * x)
    assert operators.Custom(double, 3, adjoint=lambda y: 2 * y).norm() == pytest.approx(2)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="wrap a matrix"):
        operators.Stack([torch.eye(2)])
    with pytest.raises(TypeError, match="use @"):
        operators.Identity(2) * operators.Identity(2)
    with pytest.raises(ValueError, match="channels, height, width"):
        operators.Custom(convolution(), (5, 6))
    with pytest.raises(TypeError, match="NumPy"):
        operators.Custom(lambda x: x.numpy(), SHAPE)
    blur = operators.Convolution(torch.ones(3, 3), (5, 6))
    with pytest.raises(TypeError, match="floats, not"):
        blur(torch.ones(5, 6, dtype=torch.uint8))
    with pytest.raises(ValueError, match="no gradient"):
        blur * torch.ones((), requires_grad=True)
