"""Total-variation denoising as a `Problem`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import check_choice, resolve_device
from torchpdhg._saddle.problem import Problem
from torchpdhg._tensors import Parameter, computable, value_range
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.operators import Gradient
from torchpdhg.problems._layout import read_layout
from torchpdhg.problems._observation import image_weight, observe

_FIDELITIES = {"l1": L1, "l2": SquaredL2}
_DEFAULT_LAM_L1, _DEFAULT_WEIGHT_L2 = 1.9, 0.1


def denoising(
    image: Any,
    weight: Any = None,
    *,
    lam: Any = None,
    fidelity: str = "l1",
    regularizer: str = "tv",
    mask: Any = None,
    channel_axis: int | None = None,
    joint_channels: bool = False,
    spatial_dims: int = 2,
    spacing: float | Sequence[float] | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Problem:
    """Build min_x fidelity(x) + weight·TV(x), or min_x lam·fidelity(x) + TV(x).

    The arguments are those of `torchpdhg.denoise`. x has the image's shape, with the channels
    moved before the spatial axes, and y has an axis of directions after the channels. For uint8
    and uint16 images x is in [0, 1].

    Example:
        >>> from torchpdhg import solve
        >>> spike = torch.zeros(5, 5).index_put((torch.tensor(2), torch.tensor(2)), torch.ones(()))
        >>> round(float(solve(denoising(spike, lam=1.9)).objective), 2)
        1.9
    """
    check_choice("fidelity", fidelity, tuple(_FIDELITIES))
    check_choice("regularizer", regularizer, ("tv",))
    if weight is not None and lam is not None:
        raise ValueError("give either weight or lam, not both: weight is 1/lam")
    if weight is None and lam is None:
        weight, lam = (None, _DEFAULT_LAM_L1) if fidelity == "l1" else (_DEFAULT_WEIGHT_L2, None)

    pixels, layout = read_layout(image, channel_axis, spatial_dims)
    data, weights = observe(pixels, layout, mask, dtype, resolve_device(device, pixels.device))
    trust = 1.0 if lam is None else image_weight(lam, "lam", layout, pixels, data)
    radius = 1.0 if weight is None else image_weight(weight, "weight", layout, pixels, data)
    if value_range(trust)[0] == 0:
        raise ValueError("lam must be positive, since zero ignores the image; a mask hides pixels")
    if weights is not None:
        trust = _product(weights, trust)

    # Separate channels are solved as separate problems, each with its own steps and stop.
    coupled = joint_channels and bool(layout.leading_shape)
    batch_shape = layout.sample_shape if coupled else layout.leading_shape
    direction = -spatial_dims - 1
    if isinstance(radius, Tensor):
        if coupled and radius.ndim > spatial_dims and radius.shape[direction] > 1:
            raise ValueError("with joint_channels, all channels share one weight; give it once")
        radius = radius.unsqueeze(direction)
    problem = Problem(
        _FIDELITIES[fidelity](trust, offset=data),
        L21(radius, dim=(direction - 1, direction) if coupled else direction),
        Gradient(layout.shape[len(batch_shape) :], spacing, spatial_dims=spatial_dims),
        batch_shape=batch_shape,
    )
    problem._sample_shape = layout.sample_shape
    return problem


def _product(weights: Tensor, factor: Parameter) -> Tensor:
    factor = computable(factor) if isinstance(factor, Tensor) else factor
    return torch.as_tensor(computable(weights) * factor)
