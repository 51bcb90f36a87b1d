"""φ = |fit − data|, for impulse noise."""

import math

from torch import Tensor

from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg._tensors import Parameter
from torchpdhg.functions import L1, Function


class L1Fidelity(Fidelity):
    is_piecewise_linear = ignores_outliers = True

    def function(self, weight: Parameter, data: Tensor) -> Function:
        return L1().with_parameters(weight=weight, offset=data)

    def derivative(self, fit: Tensor, data: Tensor) -> Tensor:
        return (fit - data).sign()

    def inverse_derivative(self, slope: Tensor, data: Tensor) -> Tensor:
        return data.where(slope.abs() <= 1, slope * math.inf)
