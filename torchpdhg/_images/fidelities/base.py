"""What the image code asks of a data term."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchpdhg._tensors import Parameter
from torchpdhg.functions import Function


class Fidelity(ABC):
    """Σ weight·φ(fit, data), where φ is convex in the fit and is least, at zero, on the data.

    Attributes:
        default_weight: That of the regulariser in `denoise`; None if the default is a `lam`.
        is_quadratic: φ = ½(fit − data)², whose prox through a blur is a filter.
        is_piecewise_linear: φ has a corner and no curvature, so nothing damps the iterates.
        ignores_outliers: φ grows linearly, so outliers need not be fitted.
        takes_counts: Neither data nor fit is negative, and the noise's variance follows the mean.
    """

    default_weight: float | None = None
    is_quadratic = is_piecewise_linear = ignores_outliers = takes_counts = False

    @abstractmethod
    def function(self, weight: Parameter, data: Tensor) -> Function:
        """State the sum. It must not read the values, so that no device is waited for."""

    @abstractmethod
    def derivative(self, fit: Tensor, data: Tensor) -> Tensor:
        """Return a subgradient of φ in the fit."""

    @abstractmethod
    def inverse_derivative(self, slope: Tensor, data: Tensor) -> Tensor:
        """Return the fit that maximises slope·fit − φ, which may be infinite."""

    def noise_derivative(self, noise: Tensor, level: Parameter) -> Tensor:
        """Return the derivative that this noise causes, in data of about that level."""
        return self.derivative(noise, noise.new_zeros(()))
