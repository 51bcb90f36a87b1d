"""The data term whose prox is a filter."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, Shape, like, widest_dtype
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.operators._imaging import Spectrum


class LeastSquares(Function):
    """½‖Kx − data‖², for a K whose KᵀK a fast transform diagonalises.

    Its conjugate is left out: if K nearly loses a frequency, it is too large to prove anything.
    """

    def __init__(self, operator: LinearOperator, spectrum: Spectrum, data: Tensor) -> None:
        self.operator, self.data = operator, data
        eigenvalues = spectrum.eigenvalues.to(data.dtype, copy=True).to(data.device)
        self.spectrum = spectrum._replace(eigenvalues=eigenvalues)
        self._source: tuple[Tensor, Tensor] | None = None

    def terms(self, x: Tensor) -> Tensor:
        K, misfit = self.operator, self.operator.apply(x) - like(self.data, x)
        total = misfit.square().flatten(-len(K.out_shape)).sum(-1) / 2
        return total.reshape(total.shape + (1,) * len(K.in_shape))

    def value(self, x: Tensor) -> Tensor:
        return self.terms(x).sum()

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self.filter(step)(x)

    def filter(self, step: Parameter) -> Callable[[Tensor], Tensor]:
        """Return the prox for one step, x ↦ (I + step·KᵀK)⁻¹(x + step·Kᵀdata)."""
        (eigenvalues, analyse, synthesise), source = self.spectrum, self._transformed_source()
        if isinstance(step, Tensor) and step.ndim:  # A transform may have joined two planes.
            step = step.reshape(step.shape[: source.ndim])
        gain = (1 / (1 + step * eigenvalues)).to(source.dtype)
        constant = step * gain * source
        return lambda x: synthesise(torch.addcmul(constant, analyse(x), gain))

    def check_shape(self, shape: Shape) -> None:
        """The builder has checked the shapes."""

    def _transformed_source(self) -> Tensor:
        """Return the spectrum of Kᵀdata, which is kept unless a gradient must reach the data."""

        def transform() -> Tensor:
            # Each step would add up the rounding at the frequencies that K loses, wholly or nearly.
            (eigenvalues, analyse, _), data = self.spectrum, self.data
            source = analyse(self.operator.adjoint(data.to(widest_dtype(data.device))))
            narrow = data.dtype.to_complex() if source.is_complex() else data.dtype
            return source.to(narrow) * (eigenvalues > 0)

        if self.data.requires_grad and torch.is_grad_enabled():
            return transform()
        if self._source is None or self._source[0] is not self.data:
            self._source = self.data, transform()
        return self._source[1]
