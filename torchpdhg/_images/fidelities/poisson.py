"""φ = fit − data + data·log(data/fit), for photon counts."""

import math

from torch import Tensor

from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg._tensors import Parameter
from torchpdhg.functions import Function, Poisson

# What a fit of zero counts as, in smallest normal numbers. The kernels' logarithm goes no lower.
LEAST_FIT = 4


class PoissonFidelity(Fidelity):
    default_weight = 0.2
    takes_counts = True

    def function(self, weight: Parameter, data: Tensor) -> Function:
        return Poisson().with_parameters(weight=weight, counts=data)

    def derivative(self, fit: Tensor, data: Tensor) -> Tensor:
        return 1 - (data / fit).nan_to_num(0.0, 0.0)

    def inverse_derivative(self, slope: Tensor, data: Tensor) -> Tensor:
        unbounded = slope.where(slope.isinf(), math.inf)
        return (data / (1 - slope)).where((slope < 1) & slope.isfinite(), unbounded)

    def noise_derivative(self, noise: Tensor, level: Parameter) -> Tensor:
        return noise / level
