"""Restoration as a layer."""

from typing import Any

from torch import Tensor

from torchpdhg.imaging import restore
from torchpdhg.imaging._preset import check_preset
from torchpdhg.nn._layer import Layer
from torchpdhg.operators._dot_test import verified_operator


class TVRestore(Layer):
    """data ↦ argmin_x fidelity(operator(x), data) + weight·regulariser(x), as `torchpdhg.restore`.

    It is differentiable in the data, in the weight and in the operator. The parameters and modules
    within the operator and the regulariser become the layer's own, under `parts`, so an optimiser
    and the state dict see them.

    Args:
        operator: A `LinearOperator`. Without it, each call brings its own.
        weight: A number, or a tensor that broadcasts against the images. Without it, each call
            brings its own.
        fidelity: "l2" for Gaussian noise, or another of `restore`.
        learnable: Make the weight's logarithm a parameter, so that the weight stays positive.
        **options: Any other argument of `torchpdhg.restore`, such as `gradient` or `bounds`.

    Attributes:
        log_weight: The weight's logarithm: a parameter if it is learnable, else a buffer or None.

    Example:
        >>> import torch
        >>> from torchpdhg.operators import Convolution, gaussian_kernel
        >>> kernel = torch.nn.Parameter(gaussian_kernel(1.0).float())
        >>> layer = TVRestore(Convolution(kernel, (16, 16)), 0.01, gradient="fast")
        >>> layer(torch.eye(16)).square().sum().backward()
        >>> [parameter.grad.shape == kernel.shape for parameter in layer.parameters()]
        [True]
    """

    def __init__(
        self,
        operator: Any = None,
        weight: Any = None,
        fidelity: str = "l2",
        learnable: bool = False,
        **options: Any,
    ) -> None:
        # One pixel of denoising can try the options, except for those that follow the operator.
        general = {name: options[name] for name in options.keys() - {"spatial_dims", "spacing"}}
        check_preset(1.0, dict(general, fidelity=fidelity))
        super().__init__(weight, fidelity, learnable, options)
        self.operator = operator

    @property
    def operator(self) -> Any:
        """The layer's own operator, or None if it has none."""
        return self._operator

    @operator.setter
    def operator(self, operator: Any) -> None:
        self._operator = None if operator is None else verified_operator(operator)
        self._adopt(self._operator)

    def forward(self, observed: Tensor, weight: Any = None, operator: Any = None) -> Tensor:
        """Restore data of shape (..., *operator.out_shape), keeping the dtype.

        Args:
            observed: The data; it must hold floats or complex numbers to carry a gradient.
            weight: Replaces the layer's own: a number, one per sample, or a map over the pixels.
            operator: Replaces the layer's own, such as a blur whose kernel a network has predicted.
        """
        operator = self.operator if operator is None else operator
        if operator is None:
            raise TypeError("the layer has no operator; give it one, or pass one with the data")
        return self._run(restore, observed, weight, operator)
