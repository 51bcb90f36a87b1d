"""φ = |fit − data|, made quadratic below delta, for Gaussian noise with outliers."""

import math

from torch import Tensor

from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg._tensors import Parameter
from torchpdhg.functions import Function, Huber

DEFAULT_DELTA = 0.05


class HuberFidelity(Fidelity):
    ignores_outliers = True

    def __init__(self, delta: float) -> None:
        self.delta = delta

    def function(self, weight: Parameter, data: Tensor) -> Function:
        return Huber(delta=self.delta).with_parameters(weight=weight, offset=data)

    def derivative(self, fit: Tensor, data: Tensor) -> Tensor:
        return ((fit - data) / self.delta).clamp(-1, 1)

    def inverse_derivative(self, slope: Tensor, data: Tensor) -> Tensor:
        return (data + self.delta * slope).where(slope.abs() <= 1, slope * math.inf)
