"""Total-variation denoising as a layer."""

from typing import Any

from torch import Tensor

from torchpdhg.imaging import denoise
from torchpdhg.imaging._preset import check_preset
from torchpdhg.nn._layer import Layer


class TVDenoise(Layer):
    """image ↦ argmin_x fidelity(x) + weight·TV(x), differentiable in the image and the weight.

    The state dict has one entry, `log_weight`, whether or not the weight is learnt. Parameters and
    modules within the regulariser join it, under `parts`.

    Args:
        weight: A number, or a tensor that broadcasts against the images, such as (C, 1, 1) for one
            weight per channel. Without it, a call brings its own or gets the default of `denoise`.
        fidelity: "l1" for impulse noise, "l2" for Gaussian noise, or another of `denoise`.
        learnable: Make the weight's logarithm a parameter, so that the weight stays positive.
        **options: Any other argument of `torchpdhg.denoise`, such as `gradient`, `tol` or
            `unroll`.

    Attributes:
        log_weight: The weight's logarithm: a parameter if it is learnable, else a buffer or None.

    Example:
        >>> import torch
        >>> layer = TVDenoise(0.1, fidelity="l2", learnable=True)
        >>> step = torch.tensor([[0.0, 1.0]])  # Each side moves by the weight.
        >>> layer(step)[0, 0].backward()
        >>> round(float(layer.log_weight.grad), 3)
        0.1
    """

    def __init__(
        self, weight: Any = None, fidelity: str = "l1", learnable: bool = False, **options: Any
    ) -> None:
        check_preset(None if weight is None else 1.0, dict(options, fidelity=fidelity))
        super().__init__(weight, fidelity, learnable, options)

    def forward(self, image: Tensor, weight: Any = None) -> Tensor:
        """Denoise (H, W) or (..., C, H, W), keeping the dtype and the memory format.

        Args:
            image: The images; they must hold floats to carry a gradient.
            weight: Replaces the layer's own: a number, one per sample, or a map over the pixels.
        """
        return self._run(denoise, image, weight)
