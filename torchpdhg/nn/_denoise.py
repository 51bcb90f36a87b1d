"""Total-variation denoising as a layer."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.gradient import ops as ops  # An exported layer needs them registered.
from torchpdhg._tensors import as_parameter, value_range
from torchpdhg.imaging import denoise
from torchpdhg.imaging._preset import check_preset, describe

_LOG_LIMIT = 40.0  # A learnt weight, and its square, stay positive and finite in float32.


class TVDenoise(torch.nn.Module):
    """image ↦ argmin_x fidelity(x) + weight·TV(x), differentiable in the image and the weight.

    The state dict has one entry, `log_weight`, whether or not the weight is learnt.

    Args:
        weight: A number, or a tensor that broadcasts against the images, such as (C, 1, 1) for one
            weight per channel. Without it, a call brings its own or gets the default of `denoise`.
        fidelity: "l1" for impulse noise, "l2" for Gaussian noise, or another of `denoise`.
        learnable: Make the weight's logarithm a parameter, so that the weight stays positive.
        **options: Any other argument of `torchpdhg.denoise`, such as `tol` or `unroll`.

    Attributes:
        log_weight: The weight's logarithm: a parameter if it is learnable, else a buffer or None.

    Example:
        >>> layer = TVDenoise(0.1, fidelity="l2", learnable=True)
        >>> step = torch.tensor([[0.0, 1.0]])  # Each side moves by the weight.
        >>> layer(step)[0, 0].backward()
        >>> round(float(layer.log_weight.grad), 3)
        0.1
    """

    _version = 1  # of the state dict, which torch stores in its metadata
    log_weight: Tensor | None

    def __init__(
        self, weight: Any = None, fidelity: str = "l1", learnable: bool = False, **options: Any
    ) -> None:
        super().__init__()
        if isinstance(weight, str | tuple):
            raise TypeError(
                f"the layer stores a number, a list or a tensor as its weight, not {weight!r}; "
                "transforms.TVDenoise takes 'auto' and a range (low, high)"
            )
        check_preset(None if weight is None else 1.0, dict(options, fidelity=fidelity))
        self.fidelity, self.learnable, self.options = fidelity, learnable, options
        if weight is not None:
            weight = as_parameter(weight, "weight", nonnegative=True)
        if learnable and (weight is None or value_range(weight)[0] == 0):
            raise ValueError("a learnable weight must start from a positive value, such as 0.1")
        logarithm = None if weight is None else _logarithm(weight)
        if learnable and logarithm is not None:
            self.log_weight = torch.nn.Parameter(logarithm)
        else:
            self.register_buffer("log_weight", logarithm)

    @property
    def weight(self) -> Tensor | None:
        """The layer's own weight, or None if it has none."""
        if self.log_weight is None:
            return None
        logarithm = self.log_weight.to(torch.promote_types(self.log_weight.dtype, torch.float32))
        return (logarithm.clamp(-_LOG_LIMIT, _LOG_LIMIT) if self.learnable else logarithm).exp()

    def forward(self, image: Tensor, weight: Any = None) -> Tensor:
        """Denoise (H, W) or (..., C, H, W), keeping the dtype and the memory format.

        Args:
            image: The images; they must hold floats to carry a gradient.
            weight: Replaces the layer's own: a number, one per sample, or a map over the pixels.
        """
        if not isinstance(image, Tensor):
            raise TypeError(f"the layer takes a tensor, not a {type(image).__name__}; see denoise")
        weight = self.weight if weight is None else weight
        denoised = denoise(image, weight, fidelity=self.fidelity, **self.options)
        layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(image.ndim)
        if layout is not None and image.is_contiguous(memory_format=layout):
            return denoised.contiguous(memory_format=layout)
        return denoised

    def extra_repr(self) -> str:
        return describe(fidelity=self.fidelity, learnable=self.learnable, **self.options)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: dict[str, Any], *rest: Any, **named: Any
    ) -> None:
        if (version := local_metadata.get("version", 1)) > self._version:
            raise ValueError(
                f"the state of TVDenoise has format {version}, but this release reads up to "
                f"{self._version}; upgrade torchpdhg"
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest, **named)


def _logarithm(weight: float | Tensor) -> Tensor:
    values = torch.as_tensor(weight).detach()
    return (values if values.is_floating_point() else values.float()).log()
