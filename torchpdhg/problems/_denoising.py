"""Total-variation denoising as a `Problem`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import resolve_device
from torchpdhg._images.impulse_mode import impulse_mode
from torchpdhg._images.observation import FAINTEST, FAINTEST_UNCENTRED, image_weight, observe
from torchpdhg._images.problem import (
    FIDELITY_DELTA,
    REGULARIZER_DELTA,
    TGV_RATIO,
    ImageProblem,
    Model,
)
from torchpdhg._images.weighting import with_weight
from torchpdhg._layout import read_layout
from torchpdhg._tensors import Parameter, computable, value_range

DEFAULT_LAM = 1.9
DEFAULT_WEIGHTS = {"l2": 0.1, "poisson": 0.2}


def denoising(
    image: Any,
    weight: Any = None,
    *,
    lam: Any = None,
    fidelity: str = "l1",
    regularizer: str = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
    impulse: bool = False,
    channel_axis: int | None = None,
    joint_channels: bool = False,
    spatial_dims: int = 2,
    spacing: float | Sequence[float] | None = None,
    fidelity_delta: float = FIDELITY_DELTA,
    regularizer_delta: float = REGULARIZER_DELTA,
    tgv_ratio: float = TGV_RATIO,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> ImageProblem:
    """Build min_x fidelity(x) + weight·TV(x), or min_x lam·fidelity(x) + TV(x).

    The arguments are those of `torchpdhg.denoise`. x has the image's shape, with the channels
    moved before the spatial axes, and y has an axis of directions after the channels. For uint8
    and uint16 images x is in [0, 1]. With "tgv", x has such an axis too, and the image is its
    first entry.

    Example:
        >>> from torchpdhg import solve
        >>> spike = torch.zeros(5, 5).index_put((torch.tensor(2), torch.tensor(2)), torch.ones(()))
        >>> round(float(solve(denoising(spike, lam=1.9)).objective), 2)
        1.9
    """
    if impulse:
        axes: dict[str, Any] = dict(channel_axis=channel_axis, spatial_dims=spatial_dims)
        changed = impulse_mode(image, weight, lam=lam, mask=mask, spacing=spacing, **axes).arguments
        mask, lam = changed["mask"], changed.get("lam", lam)
        fidelity = changed.get("fidelity", fidelity)
    model = Model(
        fidelity=fidelity,
        regularizer=regularizer,
        bounds=bounds,
        fidelity_delta=fidelity_delta,
        regularizer_delta=regularizer_delta,
        tgv_ratio=tgv_ratio,
        joint_channels=joint_channels,
        spacing=spacing,
    )
    if weight is not None and lam is not None:
        raise ValueError("give either weight or lam, not both: weight is 1/lam")
    if weight is None and lam is None:
        weight = DEFAULT_WEIGHTS.get(fidelity)
        lam = DEFAULT_LAM if weight is None else None

    pixels, layout = read_layout(image, channel_axis, spatial_dims)
    model.check_units(pixels)
    device = resolve_device(device, pixels.device)
    faintest = FAINTEST if model.is_plain else FAINTEST_UNCENTRED
    data, weights = observe(pixels, layout, mask, dtype, device, faintest)
    trust = 1.0 if lam is None else image_weight(lam, "lam", layout, pixels, data)
    if value_range(trust)[0] == 0:
        raise ValueError("lam must be positive, since zero ignores the image; a mask hides pixels")
    if weights is not None:
        trust = _product(weights, trust)
    # Separate channels are solved as separate problems, each with its own steps and stop.
    batch_shape = layout.sample_shape if joint_channels else layout.leading_shape

    def assemble(values: Tensor, radius: Parameter) -> ImageProblem:
        return model.assemble(values, trust, None, radius, layout, batch_shape)

    return with_weight(assemble, 1.0 if weight is None else weight, layout, pixels, data)


def _product(weights: Tensor, factor: Parameter) -> Tensor:
    factor = computable(factor) if isinstance(factor, Tensor) else factor
    return torch.as_tensor(computable(weights) * factor)
