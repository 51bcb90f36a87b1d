"""φ = ½(fit − data)², for Gaussian noise."""

from torch import Tensor

from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg._tensors import Parameter
from torchpdhg.functions import Function, SquaredL2


class L2Fidelity(Fidelity):
    default_weight = 0.1
    is_quadratic = True

    def function(self, weight: Parameter, data: Tensor) -> Function:
        return SquaredL2().with_parameters(weight=weight, offset=data)

    def derivative(self, fit: Tensor, data: Tensor) -> Tensor:
        return fit - data

    def inverse_derivative(self, slope: Tensor, data: Tensor) -> Tensor:
        return data + slope
